"""Brings the optimizer states of earlier releases to today's format."""

from __future__ import annotations

from typing import Any

from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import WINDOW
from pennylane_icans.optimizers import codec
from pennylane_icans.planning.plan import NoiseMemory
from pennylane_icans.spending.ledger import Bill

#: For each field of AutoCANS's state that had another name, its part and that name in version 2.
_FORMER_NAMES = {
    ("metric", "total_shots"): ("metric", "spent"),
    ("start", "point"): ("average", "start"),
    ("start", "is_warm"): ("average", "is_warm"),
    ("start", "shrinks"): ("average", "holds_back"),
    ("shots", "wanted"): ("shots", "s"),
    ("shots", "unshifted_share"): ("shots", "share"),
}


def upgraded(stored: dict[str, Any], later_settings: dict[str, Any], plan: str) -> dict[str, Any]:
    """Return a state of any version as one of version 3.

    Args:
        later_settings: the settings that version 1 lacks, with the values to give them
        plan: that of the optimizer which loads it. AutoCANS's first rule goes on under it.
    """
    if stored["version"] == 3:
        return stored
    is_auto, progress = stored["optimizer"] == "AutoCANSOptimizer", stored["progress"]
    settings = {**later_settings, **stored["settings"]}
    if progress:
        memory = {**codec.encode(NoiseMemory()), **progress.get("variances", {})}
        last_step = {**progress["last_step"], "job_ids": []}
        progress = {**progress, "variances": memory, "method": "", "last_step": last_step}
    if is_auto:
        plan = stored["settings"].get("plan", "lean" if plan == "auto" else plan)
        settings.update(method="gradient", plan=plan)
    if is_auto and progress:
        old = progress["state"] if stored["version"] == 2 else _in_parts(progress)
        progress.update(method="gradient", state=_of_autocans(old, len(progress["x"])))
    added = {"unfinished": Bill()._asdict(), **make_sampler("auto", None).encode(Bill())}
    return {**added, **stored, "settings": settings, "progress": progress}


def _in_parts(progress: dict[str, Any]) -> dict[str, Any]:
    """Arrange the flat state of the first rule as version 2 does."""
    old = progress["state"]
    return {
        **dict.fromkeys(("guard", "schedule", "shots"), old),
        "iterate": old["iterate"],
        "metric": {**old, "steps": old["k"]},
        "average": {**old, "weight": WINDOW * old["spent"]},
        "answer": {"returned": progress["x"]},
    }


def _of_autocans(old: dict[str, Any], size: int) -> dict[str, Any]:
    """Keep every average that today's rule uses. Those of momentum and drift have no successor."""
    state = {**codec.encode(chain.initial_state(size)), "iterate": old["iterate"]}
    for part in chain.State._fields[1:]:
        for name in state[part]:
            former_part, former_name = _FORMER_NAMES.get((part, name), (part, name))
            state[part][name] = old.get(former_part, {}).get(former_name, state[part][name])
    return state
