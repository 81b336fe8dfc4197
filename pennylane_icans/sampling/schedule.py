"""Cut the shots of a step into as few jobs as the limits of a provider allow."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.spending.ledger import Bill

UNLIMITED = 1 << 60
#: Repeats may double the circuits of a step, or add this many.
_SPARE_CIRCUITS = 32


class Limits(NamedTuple):
    """What one job may hold.

    Attributes:
        least_shots: of one circuit
        most_shots: of one circuit. Devices keep every sample in memory, hence the default.
        one_count: whether all its circuits must have the same shots
        multiple: the shots of a circuit are a multiple of this
        least_job_shots: over all the circuits of a job that has one count
    """

    least_shots: int = 1
    most_shots: int = 1_000_000
    most_circuits: int = UNLIMITED
    most_job_shots: int = UNLIMITED
    one_count: bool = False
    multiple: int = 1
    least_job_shots: int = 1


class Schedule(NamedTuple):
    """The circuits to send: the ``place`` of each in what was wanted, and its ``shots``.

    A place recurs where a circuit is repeated or split. A job holds ``size`` of them in turn.
    """

    place: np.ndarray
    shots: np.ndarray
    size: int

    @property
    def bill(self) -> Bill:
        """What sending all the jobs spends."""
        return Bill(int(self.shots.sum()), len(self.shots), -(-len(self.shots) // self.size))

    def jobs(self) -> list[slice]:
        """Return the slice of the circuits that each job holds."""
        return [slice(start, start + self.size) for start in range(0, len(self.shots), self.size)]


def arrange(wanted: np.ndarray, limits: Limits, round_up: bool = False) -> Schedule:
    """Schedule the ``wanted`` shots of each circuit. With ``round_up``, none gets fewer."""
    place = np.flatnonzero(wanted)
    if not len(place):
        return Schedule(place, place, 1)
    multiple = limits.multiple
    least = -(-limits.least_shots // multiple) * multiple
    most = max(min(limits.most_shots, limits.most_job_shots) // multiple, 1) * multiple
    shots = np.maximum(wanted[place], least)
    if limits.one_count and limits.most_circuits > 1:
        unit, repeats = _common_unit(shots, limits, round_up)
        parts = -(-unit // most)
        repeats = repeats * parts
        each = np.full(repeats.sum(), -(-unit // parts) if round_up else unit // parts)
    else:
        repeats = -(-shots // most)
        rank = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        share, left = (np.repeat(part, repeats) for part in np.divmod(shots, repeats))
        each = share + (rank < left)
    each = np.maximum((each + round_up * (multiple - 1)) // multiple * multiple, least)
    size = min(limits.most_circuits, limits.most_job_shots // int(each.max()))
    schedule = Schedule(np.repeat(place, repeats), each, max(1, size))
    return (
        _filled(schedule, limits.least_job_shots, most) if limits.least_job_shots > 1 else schedule
    )


def _filled(schedule: Schedule, least_job_shots: int, most: int) -> Schedule:
    """Raise the shots of each job that has too few. The last may also repeat its circuits."""
    place, shots, size = schedule
    last = (len(place) - 1) // size * size
    circuits = max(len(place) - last, -(-least_job_shots // most))
    if circuits > size:
        raise ValueError(
            f"The device takes at least {least_job_shots:,} shots a job, and a job can hold only "
            f"{size:,} circuits of {most:,}. Raise the device's max_shots or max_circuits."
        )
    place, shots = (
        np.append(own[:last], np.resize(own[last:], circuits)) for own in (place, shots)
    )
    in_job = np.where(np.arange(len(place)) < last, size, circuits)
    return Schedule(place, np.maximum(shots, -(-least_job_shots // in_job)), size)


def _common_unit(shots: np.ndarray, limits: Limits, round_up: bool) -> tuple[int, np.ndarray]:
    """Choose one shot count for all circuits, and how often to repeat each to get its shots.

    Repeats only fill jobs that are needed anyway. Unless shots are rounded up, their total is
    kept, and no circuit leaves the range from the fewest to the most that were wanted.
    """
    total, fewest = int(shots.sum()), int(shots.min())
    jobs = max(-(-len(shots) // limits.most_circuits), -(-total // limits.most_job_shots))
    room = min(len(shots) + max(len(shots), _SPARE_CIRCUITS), jobs * limits.most_circuits)
    unit = int(np.gcd.reduce(shots))
    if unit >= limits.least_shots and total // unit <= room:
        return unit, shots // unit
    unit, whole = fewest, np.ceil if round_up else np.rint
    while (repeats := np.maximum(whole(shots / unit), 1).astype(np.int64)).sum() > room:
        unit = math.ceil(1.05 * unit)
    if round_up:
        return int((-(-shots // repeats)).max()), repeats
    unit = max(fewest, total // int(repeats.sum()))
    return unit, np.minimum(repeats, shots.max() // unit)
