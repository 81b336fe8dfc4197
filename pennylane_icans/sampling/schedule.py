"""Cut the shots of a step into as few jobs as the limits of a provider allow."""

import math
from typing import NamedTuple

import numpy as np

from pennylane_icans.spending.ledger import Bill

UNLIMITED = 1 << 60
#: Repeats may double the circuits of a step, or add this many.
_SPARE_CIRCUITS = 32


def divide_up[Whole: (int, np.ndarray)](total: Whole, size: Whole | int) -> Whole:
    """Divide whole numbers, and round up."""
    return -(-total // size)


class Limits(NamedTuple):
    """What one job may hold.

    Attributes:
        least_shots: of one circuit
        most_shots: of one circuit. Devices keep every sample in memory, hence the default.
        most_circuits: of one job
        most_job_shots: over all the circuits of a job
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
    """The circuits to send, in order.

    Attributes:
        indices: which of the wanted circuits each is. One that is repeated or split recurs.
        shots: those of each
        job_size: the circuits that each job holds, but for the last
    """

    indices: np.ndarray
    shots: np.ndarray
    job_size: int

    @property
    def bill(self) -> Bill:
        """What sending all the jobs spends."""
        circuits = len(self.shots)
        return Bill(int(self.shots.sum()), circuits, divide_up(circuits, self.job_size))

    def jobs(self) -> list[slice]:
        """Return the slice of the circuits that each job holds."""
        starts = range(0, len(self.shots), self.job_size)
        return [slice(start, start + self.job_size) for start in starts]


def arrange(wanted: np.ndarray, limits: Limits, round_up: bool = False) -> Schedule:
    """Schedule the ``wanted`` shots of each circuit. With ``round_up``, none gets fewer."""
    indices = np.flatnonzero(wanted)
    if not len(indices):
        return Schedule(indices, shots=indices, job_size=1)
    multiple = limits.multiple
    least = divide_up(limits.least_shots, multiple) * multiple
    most = max(min(limits.most_shots, limits.most_job_shots) // multiple, 1) * multiple
    raised = np.maximum(wanted[indices], least)

    if limits.one_count and limits.most_circuits > 1:
        repeats, shots = _in_equal_parts(raised, most, limits, round_up)
    else:
        repeats, shots = _split_each(raised, most)
    multiples = divide_up(shots, multiple) if round_up else shots // multiple
    shots = np.maximum(multiples * multiple, least)

    job_size = min(limits.most_circuits, limits.most_job_shots // int(shots.max()))
    schedule = Schedule(np.repeat(indices, repeats), shots, max(1, job_size))
    if limits.least_job_shots > 1:
        return _filled(schedule, limits.least_job_shots, most)
    return schedule


def _split_each(wanted: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Split the circuits with over ``most`` shots evenly. Return the parts of each, and shots."""
    repeats = divide_up(wanted, most)
    first_parts = np.cumsum(repeats) - repeats
    rank = np.arange(repeats.sum()) - np.repeat(first_parts, repeats)
    share, remainder = np.divmod(wanted, repeats)
    gets_one_more = rank < np.repeat(remainder, repeats)
    return repeats, np.repeat(share, repeats) + gets_one_more


def _in_equal_parts(
    wanted: np.ndarray, most: int, limits: Limits, round_up: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Like ``_split_each``, but all the parts of all circuits get the same shots."""
    unit, repeats = _common_unit(wanted, limits, round_up)
    parts = divide_up(unit, most)
    repeats = repeats * parts
    shots = divide_up(unit, parts) if round_up else unit // parts
    return repeats, np.full(repeats.sum(), shots)


def _common_unit(shots: np.ndarray, limits: Limits, round_up: bool) -> tuple[int, np.ndarray]:
    """Choose one shot count for all circuits, and how often to repeat each to get its shots.

    Repeats only fill jobs that are needed anyway. Unless shots are rounded up, their total is
    kept, and no circuit leaves the range from the fewest to the most that were wanted.
    """
    total = int(shots.sum())
    fewest = int(shots.min())
    jobs = max(divide_up(len(shots), limits.most_circuits), divide_up(total, limits.most_job_shots))
    spare = max(len(shots), _SPARE_CIRCUITS)
    most_circuits = min(len(shots) + spare, jobs * limits.most_circuits)

    divisor = int(np.gcd.reduce(shots))
    if divisor >= limits.least_shots and total // divisor <= most_circuits:
        return divisor, shots // divisor

    def repeats_at(unit: int) -> np.ndarray:
        rounded = np.ceil(shots / unit) if round_up else np.rint(shots / unit)
        return np.maximum(rounded, 1).astype(np.int64)

    unit = fewest
    while repeats_at(unit).sum() > most_circuits:
        unit = math.ceil(1.05 * unit)
    repeats = repeats_at(unit)
    if round_up:
        return int(divide_up(shots, repeats).max()), repeats
    unit = max(fewest, total // int(repeats.sum()))
    return unit, np.minimum(repeats, shots.max() // unit)


def _filled(schedule: Schedule, least_job_shots: int, most: int) -> Schedule:
    """Raise the shots of each job that has too few. The last may also repeat its circuits."""
    job_size = schedule.job_size
    last_start = schedule.jobs()[-1].start
    last_size = max(len(schedule.indices) - last_start, divide_up(least_job_shots, most))
    if last_size > job_size:
        raise ValueError(
            f"The device takes at least {least_job_shots:,} shots a job, and a job can hold only "
            f"{job_size:,} circuits of {most:,}. Raise the device's max_shots or max_circuits."
        )

    def with_repeats(column: np.ndarray) -> np.ndarray:
        return np.append(column[:last_start], np.resize(column[last_start:], last_size))

    size_of_job = np.repeat([job_size, last_size], [last_start, last_size])
    least = divide_up(np.array(least_job_shots), size_of_job)
    shots = np.maximum(with_repeats(schedule.shots), least)
    return Schedule(with_repeats(schedule.indices), shots, job_size)
