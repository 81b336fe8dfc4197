"""Brings the optimizer states of earlier releases to today's format, one version at a time."""

from __future__ import annotations

from typing import Any

from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.methods.descent import chain
from pennylane_icans.methods.descent.observation import WINDOW
from pennylane_icans.optimizers import codec
from pennylane_icans.spending.ledger import Bill

VERSION = 4
Stored = dict[str, Any]

#: For each field of AutoCANS's state that had another name, its part and that name in version 2.
_FORMER_NAMES = {
    ("metric", "total_shots"): ("metric", "spent"),
    ("start", "point"): ("average", "start"),
    ("start", "is_warm"): ("average", "is_warm"),
    ("start", "shrinks"): ("average", "holds_back"),
    ("shots", "wanted"): ("shots", "s"),
    ("shots", "unshifted_share"): ("shots", "share"),
}
#: The fields that version 4 adds to the states of some optimizers. A step fills them anew.
_ADDED_IN_4: dict[str, Stored] = {
    "SPSAOptimizer": {"point": [], "perturbation": []},
    "SOFFOptimizer": {"point": [], "frequency": 0.0},
}
_NO_ROWS: Stored = {
    "row_noise": 0.0,
    "shot_noise": 0.0,
    "are_coupled": 0,
    "angles": [],
    "point": [],
    "turnover": 0.0,
}


def upgraded(stored: Stored, later_settings: Stored, plan: str) -> Stored:
    """Return a state of any version as one of ``VERSION``.

    Args:
        later_settings: the settings that earlier versions lack, with the values to give them
        plan: that of the optimizer which loads it. AutoCANS's first rule goes on under it.
    """
    if stored["version"] == VERSION:
        return stored
    if stored["version"] < 3:
        stored = _to_version_3(stored, plan)
    stored = {**stored, "settings": {**later_settings, **stored["settings"]}}
    return _to_version_4(stored) if stored["progress"] else stored


def _to_version_4(stored: Stored) -> Stored:
    progress = dict(stored["progress"])
    method = progress.pop("method")
    variances = progress.pop("variances")
    memory = {"noise": variances, "audit": {"weighted_errors": [], "weights": []}}
    if method == "gradient:newton":  # The focused plan kept its audit in the place of the noise.
        memory = {
            "noise": {"scatter": [], "freedom": []},
            "audit": {"weighted_errors": variances["scatter"], "weights": variances["freedom"]},
        }
    state = {**progress["state"], **_ADDED_IN_4.get(stored["optimizer"], {})}
    if method == "gradient":
        rows = state.pop("rows")
        state["shots"] = {"asked": 0.0, **state["shots"]}
        state = _with_rows(state, rows)
    if method:
        state = {"method": method, "of_method": state}
    return {**stored, "progress": {**progress, "state": state, "plan_memory": memory}}


def _with_rows(descent: Stored, rows: Stored) -> Stored:
    return {
        "descent": descent,
        "noise": {"of_a_row": rows["row_noise"], "of_a_shot": rows["shot_noise"]},
        "turnover": {"angles": rows["angles"], "point": rows["point"], "rate": rows["turnover"]},
        "are_rows_coupled": rows["are_coupled"],
    }


def _to_version_3(stored: Stored, plan: str) -> Stored:
    settings = dict(stored["settings"])
    progress = stored["progress"]
    if progress:
        progress = {
            **progress,
            "variances": {"scatter": [], "freedom": [], **progress.get("variances", {})},
            "method": "",
            "last_step": {**progress["last_step"], "job_ids": []},
        }
    if stored["optimizer"] == "AutoCANSOptimizer":
        settings["method"] = "gradient"
        settings.setdefault("plan", "lean" if plan == "auto" else plan)
        if progress:
            parts = progress["state"] if stored["version"] == 2 else _in_parts(progress)
            progress["method"] = "gradient"
            progress["state"] = {**_of_autocans(parts, len(progress["x"])), "rows": _NO_ROWS}
    added = {"unfinished": Bill()._asdict(), **make_sampler("auto", None).encode(Bill())}
    return {**added, **stored, "settings": settings, "progress": progress}


def _in_parts(progress: Stored) -> Stored:
    """Arrange the flat state of the first rule as version 2 does."""
    old = progress["state"]
    return {
        "iterate": old["iterate"],
        "guard": old,
        "schedule": old,
        "shots": old,
        "metric": {**old, "steps": old["k"]},
        "average": {**old, "weight": WINDOW * old["spent"]},
        "answer": {"returned": progress["x"]},
    }


def _of_autocans(old: Stored, size: int) -> Stored:
    """Keep every average that today's rule uses. Those of momentum and drift have no successor."""
    state = {**codec.encode(chain.initial_state(size)), "iterate": old["iterate"]}
    for part in chain.State._fields[1:]:
        for name in state[part]:
            former_part, former_name = _FORMER_NAMES.get((part, name), (part, name))
            state[part][name] = old.get(former_part, {}).get(former_name, state[part][name])
    return state
