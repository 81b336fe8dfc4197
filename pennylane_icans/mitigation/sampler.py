"""The sampler of ``readout_mitigation=True``. Its jobs calibrate, and its counts are corrected."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pennylane_icans.circuits.circuit import Batch, Tally
from pennylane_icans.mitigation.bitstrings import (
    Bitstrings,
    collect_bitstrings,
    draw_bitstrings,
    with_bitstring_readout,
)
from pennylane_icans.mitigation.calibration import Calibration
from pennylane_icans.mitigation.calibrator import CalibrationPlan, Calibrator
from pennylane_icans.mitigation.correction import corrected_tally
from pennylane_icans.mitigation.samples import CorrectedSamples
from pennylane_icans.sampling.drawing import Engine
from pennylane_icans.sampling.engines import engine_for
from pennylane_icans.sampling.outcomes import CircuitResult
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
        uncorrected = [with_bitstring_readout(batch) for batch in batches]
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

    def tallies(self, order: Order, results: list[list[Bitstrings]]) -> list[Tally]:
        """Learn from the calibration circuits, and correct the other batches."""
        assert isinstance(order, CalibratedOrder)
        errors = self.calibrator.learn(order.calibration, results)
        return [
            corrected_tally(batch, bitstrings, names, errors)
            for batch, bitstrings, names in zip(order.requested, results, order.calibration.names)
        ]

    def _count(self, batch: Batch, received: list[CircuitResult]) -> list[Bitstrings]:
        return collect_bitstrings(batch, received)

    def _draw(self, batch: Batch, engine: Engine, rng: np.random.Generator) -> list[Bitstrings]:
        return draw_bitstrings(batch, engine, rng)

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
