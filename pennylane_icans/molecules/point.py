"""A cost at one point, split into the parts that the focused plan can predict and the others.

A *part* is one circuit with all that is read from it. The cost may be any smooth function of the
features of its parts. Its derivatives by them, the *weights*, turn it into one Hamiltonian a part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pennylane_icans.circuits.layout import Block, Layout, Trace
from pennylane_icans.memo import Memo
from pennylane_icans.molecules.analysis import Analysis, analysis_of
from pennylane_icans.molecules.prediction import Prediction, stiffness_of
from pennylane_icans.planning.lean.merging import merged

#: Near a basis state, at most so many excitations are expected, at the start and at the minimum.
_MOST_EXCITATIONS = 1.25
#: At least this part of the parameters must feed an excitation, a gate that flips several qubits.
_LEAST_EXCITATION_PART = 0.5
#: A predicted slope below this part of the curvature is rounding.
_ROUNDING = 1e-9
#: A circuit that runs more often than this is one on a data set.
_MOST_COPIES = 4
#: A weight that depends on measurements is noisy, so none counts as below this part of the largest.
_LEAST_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Part:
    """One block of a cost, with an estimate of the (copies, features) ``weights``."""

    block: Block
    angles: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class PredictedPart(Part):
    """A part whose derivatives can be predicted. It has a single copy."""

    analysis: Analysis

    @cached_property
    def prediction(self) -> Prediction:
        """The derivatives and the shot noise that are expected here."""
        return self.analysis.predictor.predict(self.angles[0], self.weights[0])

    @cached_property
    def shifts(self) -> np.ndarray:
        """The shifted circuits that each parameter needs for one measurement group."""
        parameter_of_shift = self.block.parameter[self.analysis.packing.stencil.gate]
        return np.bincount(parameter_of_shift, minlength=len(self.analysis.predictor.frequency))

    @property
    def is_allowed(self) -> np.ndarray:
        """(parameters, bundles): False where the circuit's symmetry makes the derivative zero."""
        return self.prediction.is_allowed[:, self.analysis.predictor.family]

    @property
    def can_be_nonzero(self) -> np.ndarray:
        """The same on the device, whose noise may break that symmetry."""
        return self.is_allowed | (not self.analysis.keeps_symmetries)


@dataclass(frozen=True, eq=False)
class FocusPoint:
    """A cost at one point, of which at least one part can be predicted.

    Attributes:
        traced: the trace of the cost there
        predicted: the parts that the plan focuses on
        others: the parts that take the lean plan
        constant: the parts that measure nothing
        classical_slope: the gradient of the cost at fixed features
    """

    traced: Trace
    predicted: list[PredictedPart]
    others: list[Part]
    constant: list[Part]
    classical_slope: np.ndarray

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.traced.layout.size

    @cached_property
    def frequency(self) -> np.ndarray:
        """The highest with which each parameter turns any part; zero if it feeds no gate."""
        of_predicted = [part.analysis.predictor.frequency for part in self.predicted]
        of_others = [part.block.frequencies(self.size).coherent for part in self.others]
        return np.max([*of_predicted, *of_others], axis=0)

    @cached_property
    def curvature(self) -> np.ndarray:
        """Each parameter's second derivative, as far as it is predicted."""
        return np.sum([part.prediction.curvature for part in self.predicted], axis=0)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The size of that curvature, kept away from zero."""
        return stiffness_of(self.curvature, self.frequency)

    @property
    def alike(self) -> np.ndarray:
        """For each parameter, how many have a gate that flips the same qubits as one of its own."""
        return np.max([part.analysis.predictor.alike for part in self.predicted], axis=0)

    @property
    def has_slope(self) -> np.ndarray:
        """False for each parameter whose derivative is exactly zero by symmetry."""
        may_have = self.classical_slope != 0
        for part in self.predicted:
            may_have |= part.can_be_nonzero.any(axis=1) & (part.shifts > 0)
        for other in self.others:
            may_have[other.block.parameter] = True
        return may_have


def why_not_focus(traced: Trace) -> str:
    """Say why a run should not open with the focused plan, or return "" if it should."""
    if excitations_so_far(traced) > _MOST_EXCITATIONS:
        return "its angles are too large for the state to be near a basis state"
    point = _point_or_obstacle(traced, np.zeros(0))
    if isinstance(point, str):
        return point
    is_excitation = np.any([p.analysis.predictor.is_excitation for p in point.predicted], axis=0)
    if is_excitation[point.frequency > 0].mean() < _LEAST_EXCITATION_PART:
        return "most of its trained gates are no excitations"
    excitations_ahead = _excitations_to_minimum(point)
    if not excitations_ahead:
        return "no excitation has a slope at the start"
    if excitations_ahead > _MOST_EXCITATIONS:
        return "its minimum is far from the basis state that it starts in"
    return ""


def excitations_so_far(traced: Trace) -> float:
    """Estimate how many the trained gates of the least turned circuit make, by their angles."""
    of_circuits = []
    for block, angles in zip(traced.layout.blocks, traced.angles):
        half_angles = angles[:, block.stencil.slots] * block.stencil.bandwidth / 2
        up_to_full_flip = np.minimum(np.abs(half_angles), np.pi / 2)
        # A gate that the user has set to a full flip just prepares another basis state.
        up_to_full_flip[np.isclose(np.abs(half_angles), np.pi / 2, atol=0.01)] = 0.0
        if up_to_full_flip.size:
            of_circuits.append(float((up_to_full_flip**2).sum(axis=1).min()))
    return min(of_circuits, default=0.0)


def _excitations_to_minimum(point: FocusPoint) -> float:
    """Predict how many excitations it takes to bring each parameter to its own minimum."""
    of_parts = [part.prediction.slope.sum(axis=1) for part in point.predicted]
    slope = np.sum(of_parts, axis=0) * point.frequency
    slope[np.abs(slope) < _ROUNDING * point.stiffness] = 0.0
    angle_to_minimum = np.arctan2(np.abs(slope), point.curvature)
    probability = np.sin(angle_to_minimum / 2) ** 2
    has_slope = slope != 0
    return float(probability @ has_slope)


class _Remembered(NamedTuple):
    """What was found of a trace. The trace is kept, so that no other can take its id."""

    traced: Trace
    point: FocusPoint | str


#: A step focuses several times on one trace, and the prediction there is made only once.
_latest: Memo[_Remembered] = Memo(2)


def focus_point(traced: Trace, features: np.ndarray) -> FocusPoint | None:
    """Return a trace in the form that the plan needs, or None if no circuit of it suits.

    Args:
        features: as they were last measured. If there are none yet, they are predicted.
    """
    point = _point_or_obstacle(traced, features)
    return None if isinstance(point, str) else point


def _point_or_obstacle(traced: Trace, features: np.ndarray) -> FocusPoint | str:
    key = id(traced), features.tobytes()
    return _latest.get(key, lambda: _Remembered(traced, _new_point(traced, features))).point


def _new_point(traced: Trace, features: np.ndarray) -> FocusPoint | str:
    outer = traced.layout.outer
    if outer.has_branched:
        return "it takes a branch on a measured value"
    if not traced.layout.angles_are_affine:
        return "its angles are not linear in the parameters"
    layout, angles = merged(_with_single_copies(traced))
    analyses = {k: analysis_of(layout.blocks[k], angles[k], layout.size) for k in layout.measuring}
    predictable = {k: found for k, found in analyses.items() if isinstance(found, Analysis)}
    if not any(map(_is_like_a_molecule, predictable.values())):
        obstacles = (found for found in analyses.values() if isinstance(found, str))
        return next(obstacles, "it has no excitations, or no terms that flip several qubits")

    if layout.linear is not None and not layout.needs_features:
        by_features, by_parameters = layout.linear
    else:
        if len(features) != outer.n_features:
            features = layout.prior_features.copy()
            for index, analysis in predictable.items():
                layout.blocks[index].store(features, analysis.predictor.features(angles[index][0]))
        by_features, by_parameters = _derivatives_at(features, layout)

    point = FocusPoint(traced, [], [], [], by_parameters)
    for index, block in enumerate(layout.blocks):
        weights = block.weights(by_features)
        if index in predictable and weights.any():
            point.predicted.append(PredictedPart(block, angles[index], weights, predictable[index]))
        else:
            parts = point.others if index in analyses else point.constant
            parts.append(Part(block, angles[index], weights))
    return point if point.predicted else "it does not depend on its circuit of excitations"


def _with_single_copies(traced: Trace) -> Trace:
    """Make a block of each call of a circuit that runs only a few times."""
    layout = traced.layout
    is_split = [1 < len(angles) <= _MOST_COPIES for angles in traced.angles]
    if not any(is_split) or layout.outer.needs_all_rows:
        return traced
    blocks = []
    angles = []
    for block, of_copies, splits in zip(layout.blocks, traced.angles, is_split):
        if splits:
            blocks += [block.of_copies(np.array([copy])) for copy in range(len(of_copies))]
            angles += list(of_copies[:, None])
        else:
            blocks.append(block)
            angles.append(of_copies)
    return Trace(replace(layout, blocks=blocks), angles)


def _is_like_a_molecule(analysis: Analysis) -> bool:
    return bool(analysis.predictor.is_excitation.any()) and analysis.bundles.flips_several_qubits


def _derivatives_at(features: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate the classical part, and raise the weights that all but vanish.

    The square of a penalty has no weight where the penalty is met, and some as soon as it is not.
    """
    with np.errstate(all="ignore"):
        by_features, by_parameters = layout.outer.gradient(features)
    by_features = np.nan_to_num(by_features, nan=0.0, posinf=0.0, neginf=0.0)
    least = _LEAST_WEIGHT * (np.abs(by_features).max() or 1.0)
    raised = np.copysign(np.maximum(np.abs(by_features), least), by_features)
    return raised * layout.outer.used, np.nan_to_num(by_parameters, nan=0.0, posinf=0.0, neginf=0.0)
