"""What ``adapt`` reports: a record of each step, and the grown circuit."""

from dataclasses import dataclass, field
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.optimizers.explaining.axes import axes_or_new
from pennylane_icans.optimizers.explaining.course import Course
from pennylane_icans.optimizers.result import MinimizeResult, StepRecord


@dataclass(frozen=True, eq=False)
class AdaptRecord(StepRecord):
    """One finished step of :func:`~pennylane_icans.adapt`, which is one job.

    Its ``method`` is ``"screening"`` if it measured the pool, and then it has no ``value``.

    Attributes:
        gates: those that have been added, after this step. ``params`` holds their angles.
    """

    gates: tuple[Operator, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptResult(MinimizeResult):
    """The outcome of :func:`~pennylane_icans.adapt`, with all that one of ``minimize`` has.

    Attributes:
        gates: the chosen gates in order, at their final angles. ``params`` holds those angles.
        circuit: the given QNode with those gates appended. It also takes other angles for them.
        why_stopped: why the circuit grew no further; empty if the run ended while it was growing
    """

    gates: list[Operator]
    circuit: qml.QNode = field(repr=False)
    why_stopped: str

    def summary(self) -> str:
        """Say in a few lines what the run found and spent, and why it stopped growing.

        Returns:
            The text.
        """
        count = len(self.gates)
        growth = f"The circuit has grown by {count} gate{'s' * (count != 1)}."
        if self.why_stopped:
            growth += f" It stopped growing because {self.why_stopped}."
        if self._start:
            growth += " The start below is those gates at angles of zero."
        return f"{growth}\n{super().summary()}"

    def plot(self, ax: Any = None) -> Any:
        """Plot the cost against the shots, and the number of gates beside it. No circuit runs.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure

        Returns:
            The axes of the cost.
        """
        ax = axes_or_new(ax)
        course = self._course()
        ax.set(xlabel="shots spent", ylabel="estimated cost", xscale="log")
        steps = course.shots, course.values, course.standard_errors
        ax.errorbar(*steps, fmt=".", color="grey", alpha=0.4, label="each step of training")
        screenings = [r.total_shots_used for r in self.history if r.method == "screening"]
        along_top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": "C2"}
        ax.plot(screenings, [1] * len(screenings), "v", label="screening of the pool", **along_top)
        if course.end and self.history:
            label = f"result: {course.end}"
            ax.errorbar(course.shots[-1], *course.end, fmt="ko", capsize=4, label=label)

        of_gates = ax.twinx()
        counts = [len(record.params) for record in self.history]
        of_gates.step(course.shots, counts, where="post", color="C0", linewidth=2)
        of_gates.set_ylabel("gates added", color="C0")
        of_gates.set_ylim(0, 1.4 * max([1, *counts]))
        of_gates.yaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="upper left", fontsize="small")
        return ax

    def _course(self) -> Course:
        """Its methods change with every round, which says nothing."""
        return super()._course()._replace(stages=[])
