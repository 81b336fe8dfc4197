"""Every change that this package makes to another library, each with its reason.

A patch stands only while some thread is in a step, and behaves as the original does in all other
threads.
"""

from pennylane_icans.patches.calls import intercepted
from pennylane_icans.patches.frameworks import (
    jit_disabled,
    qjit_error,
    torch_functions,
    watching_modules,
)
from pennylane_icans.patches.probe import check
from pennylane_icans.patches.queues import private_queue
from pennylane_icans.patches.standing import changed

__all__ = [
    "changed",
    "check",
    "intercepted",
    "jit_disabled",
    "private_queue",
    "qjit_error",
    "torch_functions",
    "watching_modules",
]
