"""The libraries that carry runs to other processes."""

from types import ModuleType

from pennylane_icans.errors import MissingExtra, require

#: The environment of a worker, of which there is one for each core.
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("NUMBA", "OMP", "OPENBLAS", "MKL")}


def require_carrier(module: str, extra: str, purpose: str) -> ModuleType:
    """Import cloudpickle, or a library that sends functions to other processes with it."""
    carrier = require(module, extra, purpose)
    version = require("cloudpickle", extra, purpose).__version__
    if tuple(map(int, version.split(".")[:2])) < (3, 1):
        raise MissingExtra(
            f"{purpose} needs cloudpickle 3.1 or later, since {version} can crash this Python. "
            "Braket's SDK installs an old one. Run: pip install --upgrade cloudpickle"
        )
    return carrier
