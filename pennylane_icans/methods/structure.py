"""What the circuits of a cost say about it before any shot is spent."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from pennylane_icans.circuits import frequencies
from pennylane_icans.circuits.layout import Layout, Trace
from pennylane_icans.circuits.signature import signature
from pennylane_icans.gradients.bounds import Geometry, derive_geometry, derive_lipschitz
from pennylane_icans.limits import FEW_TERMS
from pennylane_icans.memo import Memo
from pennylane_icans.tracing.classical import ClassicalPart
from pennylane_icans.tracing.fingerprint import fingerprint

# A cost that is traced once presents the same layout at every step.
_geometry = lru_cache(maxsize=2)(derive_geometry)
_lipschitz = lru_cache(maxsize=2)(derive_lipschitz)
_fingerprints: Memo[str] = Memo(2)
_signatures: Memo[np.ndarray] = Memo(2)


class CostStructure:
    """Plain numbers that describe a cost at one point. Each is worked out when it is first read.

    Args:
        find_layout: returns the circuits of the cost, and how they depend on the parameters
        trace: the cost with its angles; None if it has no gradient
        point: the parameters at which it was traced
    """

    def __init__(
        self,
        find_layout: Callable[[], Layout],
        trace: Trace | None = None,
        point: np.ndarray | None = None,
        classical_part: ClassicalPart | None = None,
    ) -> None:
        self._find_layout = find_layout
        self._trace = trace
        self._point = point
        self._classical_part = classical_part

    @cached_property
    def _layout(self) -> Layout:
        return self._find_layout()

    @property
    def trace(self) -> Trace | None:
        """The whole record, from which a method may select rows or terms."""
        return self._trace

    @property
    def has_gradient(self) -> bool:
        """Whether the parameter-shift rule applies."""
        return self._trace is not None

    @property
    def is_linear(self) -> bool:
        """Whether the cost is a fixed weighted sum of measurements, as an energy is."""
        return self._layout.linear is not None and not self._layout.outer.has_terms

    @property
    def has_affine_angles(self) -> bool:
        """Whether every angle is a weighted sum of parameters, plus a constant."""
        return self._layout.angles_are_affine

    @property
    def has_branched(self) -> bool:
        """Whether the cost took a branch on a measured number."""
        return self._layout.outer.has_branched

    @property
    def degree(self) -> float:
        """The degree of the cost in its measurements, and at least 2 if its gradient needs them."""
        return max(self._layout.outer.degree, 1 + self._layout.needs_features)

    @property
    def trained_gates(self) -> int:
        """The most trained gates in any one circuit."""
        return max(block.gate_shape[1] for block in self._layout.blocks)

    @property
    def copies(self) -> int:
        """The most times that the cost runs one circuit with different angles, as on data."""
        return max(len(block.features) for block in self._layout.blocks)

    @property
    def is_overparametrized(self) -> bool:
        """Whether there are more parameters in use than the circuits' states have dimensions.

        Such a circuit has no slow valleys (Larocca et al., arXiv:2109.11676).
        """
        dimensions = (
            len(block.features) * (2 ** (len(block.circuit.wires) + 1) - 2)
            for block in self._layout.blocks
        )
        angles = min(np.count_nonzero(self.squared_frequencies), self.trained_gates)
        return angles > max(dimensions)

    @property
    def value_circuits(self) -> int:
        """The circuits that one value of the cost needs."""
        return sum(int(np.count_nonzero(spread)) for spread in self._layout.unshifted_spreads)

    @property
    def random_value(self) -> float:
        """The cost if all outcomes were equally likely; infinity where that is not defined."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self._layout.prior_value, nan=np.inf, posinf=np.inf))

    @property
    def lipschitz(self) -> float:
        """The paper's L, or infinity if the curvature has no bound."""
        return _lipschitz(self._layout)

    @property
    def geometry(self) -> Geometry:
        """How much more the cost can curve than if each parameter were one rotation's angle."""
        return _geometry(self._layout)

    @property
    def squared_frequencies(self) -> np.ndarray:
        """That of each parameter, to which its curvature is proportional; zero if it is unused."""
        return frequencies.parameter_scales(self._layout)[0]

    @property
    def gates_fed(self) -> np.ndarray:
        """The effective number of gates that each parameter feeds."""
        return frequencies.parameter_scales(self._layout)[1]

    @property
    def angle_shares(self) -> np.ndarray:
        """The part of an angle that each parameter counts for; empty if each counts as one."""
        return frequencies.parameter_shares(self._layout)

    @property
    def local_frequencies(self) -> np.ndarray:
        """The frequency with which each parameter turns a term on two neighbouring wires."""
        return frequencies.local_frequencies(self._layout)

    @property
    def sinusoid_frequencies(self) -> np.ndarray:
        """That of each parameter along which the cost is one sinusoid, and NaN for the others."""
        return frequencies.sinusoid_frequencies(self._layout)

    @property
    def layer_width(self) -> float:
        """How many times more gates a typical parameter feeds in all than on its busiest wire."""
        on_wire, in_all = frequencies.wire_frequencies(self._layout)
        is_used = on_wire > 0
        return float(np.mean(in_all[is_used] / on_wire[is_used])) if is_used.any() else 0.0

    @property
    def classical_parameters(self) -> np.ndarray:
        """The indices of the parameters that feed no gate, if they are few, and otherwise none."""
        outer = self._layout.outer
        if not outer.has_terms or outer.has_slow_terms or len(outer.term_parameters) > FEW_TERMS:
            return np.zeros(0, dtype=np.int64)
        return outer.term_parameters[~self._feeds_gate[outer.term_parameters]]

    @property
    def term_only_parameters(self) -> np.ndarray:
        """Whether each parameter enters the classical part of the cost, and feeds no gate."""
        is_in_term = np.zeros(self._layout.size, dtype=bool)
        if self._layout.outer.has_terms:
            is_in_term[self._layout.outer.term_parameters] = True
        return is_in_term & ~self._feeds_gate

    @property
    def _feeds_gate(self) -> np.ndarray:
        return frequencies.squared_frequencies(self._layout).typical > 0

    def separate_parameters(self, point: np.ndarray) -> np.ndarray:
        """Tell which parameters enter the cost only through a term of their own, or not at all."""
        assert self._classical_part is not None
        return self._classical_part.separate_parameters(point, ~self._feeds_gate)

    def classical_value(self, point: np.ndarray) -> float:
        """Return the cost at a point if its measurements are held at made-up values."""
        assert self._classical_part is not None
        return self._classical_part.value(point)

    @property
    def signature(self) -> np.ndarray:
        """Numbers that change if the cost does; none if it has no gradient or has branched."""
        if self._trace is None or self._point is None or self.has_branched:
            return np.zeros(0)
        traced, point = self._trace, self._point
        return _signatures.get(self._layout, lambda: signature(traced, point))

    def fingerprint(self, point: np.ndarray) -> str:
        """Return a digest of the cost, which was traced at ``point``; empty without a gradient."""
        traced = self._trace
        if traced is None:
            return ""
        return _fingerprints.get(self._layout, lambda: "".join(fingerprint(traced, point).values()))
