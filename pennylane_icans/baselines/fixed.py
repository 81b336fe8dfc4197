"""What the baselines share: the same shots for every circuit."""

from __future__ import annotations

from typing import Any

import numpy as np

from pennylane_icans.errors import shot_count
from pennylane_icans.optimizers.base import ShotOptimizer


class FixedShotOptimizer(ShotOptimizer):
    """Gives every circuit and measurement group ``shots`` shots, or fewer to fit the budget."""

    def __init__(
        self,
        shots: int,
        shot_budget: int | None,
        sampling: str,
        seed: Any,
        readout_mitigation: bool,
    ) -> None:
        super().__init__(shot_budget, sampling, seed, readout_mitigation)
        self.shots = shot_count("shots", shots)

    def _next_shots(self, state: Any) -> np.ndarray:
        assert self._progress is not None
        return np.full(self._progress.x.size, self.shots)
