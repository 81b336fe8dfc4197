"""Brings the optimizer states of earlier releases to today's format, one version at a time."""

from typing import Any

from pennylane_icans.driver.samplers import make_sampler
from pennylane_icans.methods.base import Method
from pennylane_icans.methods.descent.observation import WINDOW
from pennylane_icans.optimizers import codec
from pennylane_icans.spending.ledger import Bill

VERSION = 5
Stored = dict[str, Any]
#: The fields of the gradient method that version 3 has renamed, by their part and former name.
_RENAMED_IN_3 = {
    ("metric", "spent"): "total_shots",
    ("shots", "s"): "wanted",
    ("shots", "share"): "unshifted_share",
}


def upgraded_settings(stored: Stored, later_settings: Stored, plan: str) -> Stored:
    """Return the settings of a state of any version.

    Args:
        later_settings: the settings that earlier versions lack, with the values to give them
        plan: that of the optimizer which loads it. AutoCANS's first rule goes on under it.
    """
    if stored["version"] == VERSION:
        return stored["settings"]
    settings = dict(stored["settings"])
    if stored["version"] < 3 and stored["optimizer"] == "AutoCANSOptimizer":
        settings["method"] = "gradient"
        settings.setdefault("plan", "lean" if plan == "auto" else plan)
    return {**later_settings, **settings}


def upgraded(stored: Stored, method: Method) -> Stored:
    """Return a state of any version as one of ``VERSION``, for the method of its settings."""
    if stored["version"] == VERSION:
        return stored
    if stored["version"] < 3:
        stored = _to_version_3(stored)
    stored = {"before_restart": Bill()._asdict(), **stored}
    progress = stored["progress"]
    if not progress:
        return stored
    if stored["version"] < 4:
        progress = _progress_in_version_4(stored)
    return {**stored, "progress": _progress_in_version_5(progress, method)}


def upgraded_checkpoint(stored: Stored, history: list[Stored]) -> Stored:
    """Return the body of a checkpoint of any version with the fields of ``VERSION``."""
    if "checks" in stored:
        return stored
    checks = []
    if start_value := stored.get("start_value"):
        checks.append({"step": 0, "spent": Bill()._asdict(), "value": start_value})
    ending = stored.get("ending")
    if ending:
        ending = {
            **{name: ending[name] for name in ("reason", "value", "standard_error")},
            "returned_step": 0 if ending["returns_start"] else len(history),
            "limits": {name: ending[name] for name in ("shot_budget", "price_budget", "precision")},
        }
    earlier = stored.get("earlier") or _earlier_in_version_1(stored, history)._asdict()
    return {**stored, "earlier": earlier, "checks": checks, "reserve": None, "ending": ending}


def _earlier_in_version_1(stored: Stored, history: list[Stored]) -> Bill:
    """That version holds only the shots. The rest is what the history does not account for."""
    if not stored["earlier_shots"]:
        return Bill()
    total = stored["optimizer"]["total"]
    return Bill(
        shots=stored["earlier_shots"],
        circuits=total["circuits"] - sum(line["circuits"] for line in history),
        calls=total["calls"] - sum(line["device_calls"] for line in history),
    )


def _progress_in_version_4(stored: Stored) -> Stored:
    progress = dict(stored["progress"])
    name = progress.pop("method")
    variances = progress.pop("variances")
    memory = {"noise": variances, "audit": {"weighted_errors": [], "weights": []}}
    if name == "gradient:newton":  # The focused plan kept its audit in the place of the noise.
        memory = {
            "noise": {"scatter": [], "freedom": []},
            "audit": {"weighted_errors": variances["scatter"], "weights": variances["freedom"]},
        }
    last_step = {
        **progress["last_step"],
        "standard_error": None,
        "method": name.partition(":")[0] or None,
        "plan": None,
        "why": "",
    }

    state = progress["state"]
    if name == "gradient":
        # The average was returned less a part of its move from the start. That is now the average.
        average = {**state["average"], "mean": progress["x"]}
        state = {**state, "average": average, "start": {"is_held": 0}}
        state = _with_rows(state)
    if name == "model":
        state = {"params": progress["x"], "rule": state}
    if name:
        state = {"method": name, "of_method": state, "shots": float(stored["total"]["shots"])}
    return {**progress, "state": state, "last_step": last_step, "plan_memory": memory}


def _progress_in_version_5(progress: Stored, method: Method) -> Stored:
    template = codec.encode(method.template(len(progress["x"]), progress["state"]))
    memory = {**progress["plan_memory"], "features": []}
    return {**progress, "state": _fitted(progress["state"], template), "plan_memory": memory}


def _fitted(old: Stored, template: Stored) -> Stored:
    """Return today's fields, with the old values, or a new state's where there are none."""
    fields = {}
    for name, initial in template.items():
        value: Any = old.get(name, initial)
        fields[name] = _fitted(value, initial) if isinstance(initial, dict) else value
    return fields


def _with_rows(descent: Stored) -> Stored:
    """Put what the gradient method knew of a data set beside its state."""
    rows = descent.get("rows")
    if rows is None:
        return {"descent": descent}
    return {
        "descent": descent,
        "noise": {"of_a_row": rows["row_noise"], "of_a_shot": rows["shot_noise"]},
        "turnover": {"angles": rows["angles"], "point": rows["point"], "rate": rows["turnover"]},
        "are_rows_coupled": rows["are_coupled"],
    }


def _to_version_3(stored: Stored) -> Stored:
    progress = stored["progress"]
    if progress:
        progress = {
            **progress,
            "variances": {"scatter": [], "freedom": [], **progress.get("variances", {})},
            "method": "",
            "last_step": {**progress["last_step"], "job_ids": []},
        }
    if progress and stored["optimizer"] == "AutoCANSOptimizer":
        state = progress["state"] if stored["version"] == 2 else _in_parts(progress["state"])
        for (part, former_name), name in _RENAMED_IN_3.items():
            if former_name in state[part]:
                state = {**state, part: {**state[part], name: state[part][former_name]}}
        progress = {**progress, "method": "gradient", "state": state}
    added = {"unfinished": Bill()._asdict(), **make_sampler("auto", None).encode(Bill())}
    return {**added, **stored, "progress": progress}


def _in_parts(flat: Stored) -> Stored:
    """Arrange the state of AutoCANS's first rule as version 2 does."""
    return {
        "iterate": flat["iterate"],
        "guard": flat,
        "schedule": flat,
        "shots": flat,
        "metric": {**flat, "steps": flat["k"]},
        "average": {**flat, "weight": WINDOW * flat["spent"]},
    }
