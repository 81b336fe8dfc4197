"""The command line of the tables on growing circuits."""

import argparse
from collections.abc import Sequence

from pennylane_icans.benchmarks.chemistry import tables
from pennylane_icans.benchmarks.chemistry.systems import NAMES, UNTOUCHED


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table that the command line names."""
    parser = argparse.ArgumentParser(description="Measure icans.adapt on molecules.")
    parser.add_argument("table", choices=("growth", "textbook", "noise", "templates", "planning"))
    parser.add_argument("--molecules", nargs="+", choices=NAMES, help="only textbook takes several")
    parser.add_argument("--shots", nargs="+", type=float, default=[1e6])
    parser.add_argument("--max-gates", type=int)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--atoms", type=int, default=10)
    options = parser.parse_args(arguments)
    names = options.molecules
    name = names[0] if names else "h4"
    shots = options.shots[0]
    lines = {
        "growth": tables.growth(name, shots, options.max_gates, options.seeds),
        "textbook": tables.against_textbook(names or list(UNTOUCHED), options.shots, options.seeds),
        "noise": tables.under_noise(name if names else "h3+", shots, options.seeds),
        "templates": tables.templates(name, shots),
        "planning": tables.planning(options.atoms, shots, options.max_gates or 20),
    }
    for line in lines[options.table]:
        print(line, flush=True)


if __name__ == "__main__":
    main()
