"""Chooses how many rows of a data set a step draws, and notices minibatches that the user draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Trace
from pennylane_icans.datasets.noise import Rows
from pennylane_icans.datasets.rows import DataSet, has_many_rows
from pennylane_icans.driver.step import Step
from pennylane_icans.gradients.estimate import Samples
from pennylane_icans.methods.descent.chain import State
from pennylane_icans.methods.descent.observation import RATE
from pennylane_icans.spending.ledger import Bill, Prices
from pennylane_icans.spending.pacer import AMPLE_SHOTS, FEW_STEPS, FEWEST_STEPS

#: To the rule, a step on so many rows has the shots that each of its circuits gets.
UNIT_ROWS = 8
#: A variance needs two rows.
FEWEST_ROWS = 2
#: So many angles are kept, to see whether the next step has other data.
_WATCHED_ANGLES = 64


class Batch(NamedTuple):
    """So many ``rows`` out of ``size``, with so many ``shots`` a circuit."""

    rows: int
    size: int
    shots: int

    @property
    def effort(self) -> float:
        """The shots a circuit that ``UNIT_ROWS`` rows would get for the same total."""
        return self.rows * self.shots / UNIT_ROWS


def find_data_set(step: Step, traced: Trace, rows: Rows) -> tuple[DataSet | None, Rows]:
    """Return the data set of a trace, if its rows may be drawn."""
    layout = traced.layout
    if rows.are_coupled or not (step.plan.can_draw and has_many_rows(layout)):
        return None, rows
    if layout.outer.needs_all_rows:
        return None, rows
    data = DataSet.find(traced, step.generator(traced))
    return data, rows._replace(are_coupled=int(data is None))


def shots_of_a_row(rows: Rows, prices: Prices | None, least: int, most: int) -> int:
    """Return the shots a circuit. Unless circuits have a price, a new row beats another shot."""
    if not (prices and prices.circuit):
        return least
    best = rows.best_shots(prices.circuit / prices.shot) if prices.shot else AMPLE_SHOTS
    return min(max(round(min(best, AMPLE_SHOTS)), least), most)


def fewest_rows(step: Step, prices: Prices | None, unit: Bill) -> float:
    """Return the rows that suit the budget and the price of a job. ``unit`` bills ``UNIT_ROWS``."""
    unit = unit._replace(calls=max(0, unit.calls - 1))
    affordable = UNIT_ROWS * step.account.steps_in_all(unit)
    rows = min(UNIT_ROWS, affordable / FEWEST_STEPS)
    if prices and prices.job:
        worth_a_job = UNIT_ROWS * prices.job / max(prices.of(*unit), prices.job / AMPLE_SHOTS)
        rows = max(rows, min(worth_a_job, affordable / (2 * FEW_STEPS)))
    return max(rows, FEWEST_ROWS)


def batch_for(effort: float, size: int, shots: int, most_shots: int) -> Batch:
    """Spend an effort on rows, and on more shots once every row is drawn."""
    rows = min(max(round(effort * UNIT_ROWS / shots), FEWEST_ROWS), size)
    shots = max(shots, round(effort * UNIT_ROWS / size)) if rows == size else shots
    return Batch(rows, size, min(shots, most_shots))


def after_draw(state: State, batch: Batch, samples: Samples, noise: np.ndarray) -> State:
    """Take note of how much of a gradient's variance came from the rows and from the shots."""
    if batch.rows == batch.size:
        return state
    whole, of_shots = (
        float(part @ (1 / state.metric.stiffness)) * batch.rows
        for part in (noise, samples.shot_variance)
    )
    of_rows = (whole - of_shots) / (1 - batch.rows / batch.size)
    return state._replace(rows=state.rows.after_draw(of_rows, of_shots * batch.shots))


def watch_data(rows: Rows, traced: Trace, x: np.ndarray) -> Rows:
    """Note whether the angles have changed by more than the move of the parameters explains."""
    layout = traced.layout
    block, angles = layout.blocks[0], traced.angles[0]
    if layout.linear is not None and len(angles) == 1:
        return rows
    first, is_new = angles.ravel()[:_WATCHED_ANGLES], False
    if first.shape == rows.angles.shape and x.shape == rows.point.shape:
        before = block.moved(angles, rows.point - x).ravel()[:_WATCHED_ANGLES]
        margin = 1e-4 * (1 + np.abs(first))
        if not layout.angles_are_affine:
            margin = margin + np.abs(before - first).max(initial=0)
        is_new = bool((np.abs(before - rows.angles) > margin).any())
    return rows._replace(
        angles=first, point=x, turnover=rows.turnover + RATE * (is_new - rows.turnover)
    )


def limit_shots_on_minibatches(state: State, shots: float) -> State:
    """Stop the shots from growing once the user's minibatches are the larger noise."""
    metric = state.metric
    of_one_shot = metric.size * metric.noise * metric.scale
    of_rows = state.roughness.jump - of_one_shot / shots
    if 2 * state.rows.turnover < 1 or of_rows * state.shots.wanted <= of_one_shot:
        return state
    return state._replace(shots=state.shots._replace(wanted=of_one_shot / of_rows))
