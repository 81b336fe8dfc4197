"""``icans bench --preset laws``, for a copy of this folder in a release that lacks the preset."""

import argparse
from pathlib import Path

from pennylane_icans.benchmarks.laws import command

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--workers", type=int)
    command.add_options(parser)
    raise SystemExit(command.bench(parser.parse_args()))
