"""The stored state of a driver, as plain JSON values. docs/formats.md lists its fields."""

from dataclasses import replace
from typing import Any

import numpy as np

from pennylane_icans.driver.driver import Driver, Progress
from pennylane_icans.gradients.estimate import StepEstimate
from pennylane_icans.methods.base import Method
from pennylane_icans.optimizers import codec
from pennylane_icans.planning.plan import PlanMemory
from pennylane_icans.spending.ledger import Bill


def encode_driver(driver: Driver) -> dict[str, Any]:
    """Return its state. During a step, that is one from which the step can be repeated."""
    spent = driver.spent_by_attempt
    progress = None
    if driver.progress:
        shapes = [list(shape) for shape in driver.progress.shapes]
        progress = {**codec.encode(driver.progress), "shapes": shapes}
    return {
        "shots_used": driver.shots_used,
        "total": codec.encode(driver.total.plus(spent)),
        "unfinished": codec.encode(driver.failed_attempts.plus(spent)),
        "before_restart": codec.encode(driver.before_restart),
        **driver.sampler.encode(spent),
        "generator": codec.encode_generator(driver.sampler.saved_generator),
        "progress": progress,
    }


def decode_driver(stored: dict[str, Any], driver: Driver, method: Method) -> None:
    """Fill a new driver with what ``encode_driver`` returned, checking every value."""
    driver.shots_used = codec.decode(stored["shots_used"], 0, "shots_used")
    driver.total = codec.decode(stored["total"], Bill(), "total")
    driver.failed_attempts = codec.decode(stored["unfinished"], Bill(), "unfinished")
    driver.before_restart = codec.decode(stored["before_restart"], Bill(), "before_restart")
    driver.sampler.decode(stored)
    driver.sampler.rng = codec.decode_generator(stored["generator"])
    if stored["progress"] is not None:
        driver.progress = _decode_progress(stored["progress"], method)


def _decode_progress(stored: dict[str, Any], method: Method) -> Progress:
    shapes = tuple(
        tuple(codec.decode(length, 0, "shapes") for length in shape) for shape in stored["shapes"]
    )
    size = len(stored["x"])
    if size != sum(np.prod(shape, dtype=int) for shape in shapes) or not size:
        raise ValueError(f"it is damaged: {size} parameters do not have the shapes {shapes}")
    unknown = np.full(size, np.nan)
    shots = np.zeros(size, dtype=np.int64)
    record = StepEstimate(unknown, unknown, shots, 0, 0, 0, None)
    for name in ("method", "plan"):  # Either is a text or null.
        if stored["last_step"].get(name) is not None:
            record = replace(record, **{name: ""})  # type: ignore[arg-type]
    template = Progress(
        steps=0,
        shapes=(),
        x=np.zeros(size),
        state=method.template(size, stored["state"]),
        last_step=record,
        plan_memory=PlanMemory(),
    )
    return codec.decode({**stored, "shapes": []}, template, "progress")._replace(shapes=shapes)
