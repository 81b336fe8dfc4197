"""The sampler of ``readout_mitigation=True``. Its jobs calibrate, and its counts are corrected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.mitigation.calibration import Calibration
from pennylane_icans.mitigation.calibrator import CalibrationPlan, Calibrator
from pennylane_icans.mitigation.correction import corrected_tally
from pennylane_icans.mitigation.samples import CorrectedSamples
from pennylane_icans.mitigation.strings import Strings, as_strings, collect_strings, draw_strings
from pennylane_icans.sampling.counting import Place
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.sampling.engines import engine_for
from pennylane_icans.sampling.providers.base import Outcomes
from pennylane_icans.sampling.sampler import Order, Sampler
from pennylane_icans.spending.ledger import Bill


@dataclass(frozen=True, eq=False)
class CalibratedOrder(Order):
    """An order whose last batches are the circuits of a calibration.

    Attributes:
        requested: the batches as they were asked for, with their own readouts
    """

    requested: Sequence[Batch]
    calibration: CalibrationPlan

    @classmethod
    def of(
        cls, order: Order, requested: Sequence[Batch], calibration: CalibrationPlan
    ) -> CalibratedOrder:
        """Attach to an order what its correction will need."""
        return cls(
            batches=order.batches,
            engines=order.engines,
            bills=order.bills,
            submissions=order.submissions,
            bill=order.bill,
            planned=order.planned,
            requested=requested,
            calibration=calibration,
        )


class MitigatingSampler(Sampler):
    """Adds calibration circuits to each job, keeps its shots as bit strings, and corrects them.

    Attributes:
        calibrator: keeps what is known of the readout errors
    """

    readout_mitigation = True
    samples_class = CorrectedSamples

    def reset(self) -> None:
        super().reset()
        self.calibrator = Calibrator()
        self._before_attempt = self.calibrator.known

    def order(self, batches: Sequence[Batch], max_shots: int | None = None) -> CalibratedOrder:
        self._restore_layouts(batches)
        uncorrected = [as_strings(batch) for batch in batches]
        calibration = self.calibrator.plan(uncorrected, max_shots)
        engines = [engine_for(batch, self.sampling) for batch in uncorrected]

        # The calibration must join the job of a device that draws its own shots.
        drawing = {id(batch.device) for batch, engine in zip(batches, engines) if engine is None}
        calibration_engines = [
            engine_for(batch, "device" if id(batch.device) in drawing else self.sampling)
            for batch in calibration.batches
        ]
        order = self._order([*uncorrected, *calibration.batches], engines + calibration_engines)
        if drawing and calibration.batches and calibration.can_wait:
            without_calibration = self._order(uncorrected, engines)
            if without_calibration.planned.calls < order.planned.calls:
                return CalibratedOrder.of(without_calibration, batches, calibration.postponed())
        return CalibratedOrder.of(order, batches, calibration)

    def check_raw_samples(self) -> None:
        raise ValueError(
            "readout_mitigation=True cannot correct a cost on raw samples or counts, since it "
            "corrects probabilities and not single shots. Leave it out, or return qml.probs."
        )

    def tallies(self, order: Order, results: list[list[Strings]]) -> list[Tally]:
        """Learn from the calibration circuits, and correct the other batches."""
        assert isinstance(order, CalibratedOrder)
        errors = self.calibrator.learn(order.calibration, results)
        return [
            corrected_tally(batch, strings, names, errors)
            for batch, strings, names in zip(order.requested, results, order.calibration.names)
        ]

    def _count(self, batch: Batch, outcomes: list[tuple[Place, Outcomes]]) -> list[Strings]:
        return collect_strings(batch, outcomes)

    def _draw(self, batch: Batch, engine: Engine, rng: np.random.Generator) -> list[Strings]:
        return draw_strings(batch, engine, rng)

    def begin(self) -> None:
        super().begin()
        self._before_attempt = self.calibrator.known

    def suspend(self, spent: Bill) -> None:
        self.calibrator.known = self._before_attempt
        super().suspend(spent)

    def _end_attempt(self) -> None:
        super()._end_attempt()
        self.calibrator.end_step()

    def encode(self, spent: Bill) -> dict[str, Any]:
        calibration = self._before_attempt if self._is_attempting else self.calibrator.known
        return {**super().encode(spent), "calibration": calibration.encode()}

    def decode(self, stored: dict[str, Any]) -> None:
        super().decode(stored)
        self.calibrator.known = Calibration.decode(stored["calibration"])
