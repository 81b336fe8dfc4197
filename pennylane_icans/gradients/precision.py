"""A value of the cost with its precision, as users get it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ValueEstimate:
    """A cost from finite shots.

    Attributes:
        value: the estimate
        standard_error: its standard error, which includes what is not known of its bias
        shots_used: all the shots that ran
        circuits: the circuits that they were spread over
        device_calls: the jobs or tasks that a device billed
    """

    value: float
    standard_error: float
    shots_used: int
    circuits: int
    device_calls: int
