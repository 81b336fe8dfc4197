"""``python -m pennylane_icans`` is the ``icans`` command."""

import sys

from pennylane_icans.cli import main

if __name__ == "__main__":
    sys.exit(main())
