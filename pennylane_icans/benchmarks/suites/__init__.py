"""The families of tasks, one in each file. A file is found here without being listed."""

import importlib
import pkgutil

from pennylane_icans.benchmarks.suite import Suite

SUITES: dict[str, Suite] = {
    found.name: importlib.import_module(f"{__name__}.{found.name}").SUITE
    for found in pkgutil.iter_modules(__path__)
}
TASKS = {name: task for suite in SUITES.values() for name, task in suite.tasks.items()}
