"""Predicts how much each parameter changes each bundle of terms, and with how much shot noise.

The circuit is followed on a short list of basis states: the one that it starts from, those that one
gate reaches, and those that one more of the few most turned gates reaches. The prediction only
chooses what to measure. None of its numbers leaves the plan.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.layout import Block
from pennylane_icans.molecules.bundles import Bundles
from pennylane_icans.molecules.rotations import NotRotations, Pauli, Rotations

#: So many of the most turned gates are followed to second order, within about so many states.
_SECOND_ORDER, _MOST_STATES = 16, 8192
#: The terms are applied to so many of the likeliest basis states.
_MOST_SOURCES = 1024
#: No bundle is taken to have less than this part of the variance that random outcomes give it.
_LEAST_VARIANCE = 0.03
#: No curvature is taken to be below this part of the median.
_LEAST_CURVATURE = 0.1


class Prediction(NamedTuple):
    """What is expected at one point.

    Attributes:
        slope: (parameters, bundles): the derivative of each bundle
        deviation: (parameters, bundles): its standard error, if all its shifts share one shot
        unshifted_deviation: the standard deviation of each bundle in the unshifted circuit
        curvature: each parameter's second derivative, from the diagonal terms
        stiffness: the size of that curvature, kept away from zero
        is_allowed: (parameters, families): False where symmetry forces the derivative to zero
        has_moved: whether any gate of each parameter is turned
    """

    slope: np.ndarray
    deviation: np.ndarray
    unshifted_deviation: np.ndarray
    curvature: np.ndarray
    stiffness: np.ndarray
    is_allowed: np.ndarray
    has_moved: np.ndarray


class Predictor:
    """Holds a circuit and its observable in the form that predictions need.

    Args:
        block: one copy of a circuit, each of whose trained gates has one parameter
        weight: the derivative of the cost by the observable
        size: the number of parameters

    Attributes:
        family: the family of each bundle. The diagonal bundle is alone in family 0.
        is_direct: (parameters, families): whether a family flips the same qubits as a gate
        frequency: the highest frequency of the cost in each parameter
        size_squared: the sum of the squared coefficients of each bundle
        is_excitation: whether each parameter has a gate that flips several qubits
        alike: for each parameter, how many have a gate that flips the same qubits as one of its own

    Raises:
        NotRotations: if the fixed gates do not turn basis states into basis states
    """

    def __init__(
        self, block: Block, circuit: Rotations, bundles: Bundles, weight: float, size: int
    ) -> None:
        if any(z.flips for _, z in circuit.images):
            raise NotRotations
        number = {wire: k for k, wire in enumerate(block.circuit.wires)}
        words = [
            circuit.carried_back(
                Pauli.of(dict(enumerate(word.values())), weight * coefficient),
                [number[wire] for wire in word],
            )
            for own in bundles.words
            for word, coefficient in own.items()
        ]
        counts = [len(own) for own in bundles.words]
        self._bundle, first = (
            np.repeat(np.arange(len(counts)), counts),
            np.cumsum([0, *counts[:-1]]),
        )
        self._flips, self._signs, self._factors = map(np.array, zip(*words))
        self._family_flips, self.family = np.unique(self._flips[first], return_inverse=True)
        self.size_squared = np.bincount(self._bundle, np.abs(self._factors) ** 2)
        # The words of a bundle have the same phase, up to a sign.
        real = self._factors.real + self._factors.imag
        self._to_bundles = sparse.csr_array((real, (self._bundle, np.arange(len(words)))))

        feeds = dict(
            zip(block.stencil.slots[block.gate].tolist(), zip(block.parameter, block.slope))
        )
        self._rotations: list[tuple[Any, ...]] = [
            (own, *map(np.array, list(zip(*own.words))[1:]), *feeds.get(own.slot, (size, 0.0)))
            for own in circuit.rotations
        ]
        self._gate_flips = np.array([own.words[0].flips for own in circuit.rotations], np.int64)
        self._parameter = np.array([own[3] for own in self._rotations], np.int64)
        self._size, slope = size, np.abs(block.slope)
        self.frequency = block.to_parameters(block.stencil.bandwidth, slope, size)
        self.is_direct = self._of_parameters(self._gate_flips[:, None] == self._family_flips)
        self.is_excitation = self._of_parameters(np.bitwise_count(self._gate_flips) > 1)
        is_flipped = self._of_parameters(self._gate_flips[:, None] == np.unique(self._gate_flips))
        self.alike = (is_flipped * is_flipped.sum(axis=0)).max(axis=1, initial=1)

    def _of_parameters(self, of_rotations: np.ndarray) -> np.ndarray:
        """Tell for each parameter whether something holds for any of its rotations."""
        found = np.zeros((self._size + 1, *of_rotations.shape[1:]), dtype=bool)
        np.logical_or.at(found, self._parameter, of_rotations)
        return found[:-1]

    def predict(self, angles: np.ndarray) -> Prediction:
        """Return the prediction at the angles of the circuit's slots."""
        turns = np.array([r.offset + r.slope * angles[r.slot] for r, *_ in self._rotations])
        states = self._basis_states(turns)
        columns = self._follow(states, turns)
        state, tangents = columns[:, -1], columns[:, :-1]
        slope = 2 * (self._applied(states, state).conj() @ tangents).real.T

        # A shift moves half of the probability to where the tangent points.
        frequency = np.where(self.frequency > 0, self.frequency, 1.0)
        moved, here = 2 * np.abs(columns / np.append(frequency, np.inf)) ** 2, np.abs(state) ** 2
        likely = np.argsort(-np.maximum(moved.max(axis=1), here))[: 2 * self._size + _SECOND_ORDER]
        moved, here = moved[likely], here[likely] / here[likely].sum()
        chances = moved + here[:, None] * np.maximum(1 - moved.sum(axis=0), 0)
        chances /= chances.sum(axis=0)
        values = self._to_bundles @ _parities(self._signs, states[likely])
        values[0] -= values[0] @ here
        variance = (values**2 @ chances).T
        variance[:-1, 1:] -= (slope[:, 1:] / frequency[:, None]) ** 2
        variance[:, 0] -= (values[0] @ chances) ** 2
        least = _LEAST_VARIANCE * self.size_squared
        least[0] = least[1:].max()
        deviation = np.sqrt(np.maximum(variance, least))

        curvature = values[0] @ moved[:, :-1] * frequency**2
        relative = np.abs(curvature) / frequency**2
        typical = np.median(relative[relative > 0.01 * relative.max()]) if relative.any() else 1.0
        return Prediction(
            slope,
            deviation[:-1] * self.frequency[:, None],
            deviation[-1],
            curvature,
            np.maximum(relative, _LEAST_CURVATURE * typical) * frequency**2,
            self._allowed(turns != 0),
            self._of_parameters(turns != 0),
        )

    def _basis_states(self, turns: np.ndarray) -> np.ndarray:
        flips, which = np.unique(np.append(self._gate_flips, 0), return_inverse=True)
        sizes = [np.abs(factors).sum() for _, _, factors, *_ in self._rotations]
        turned = np.bincount(which[:-1], np.abs(turns) * sizes, len(flips))
        count = min(_SECOND_ORDER, _MOST_STATES // len(flips), np.count_nonzero(turned))
        most = np.append(flips[np.argsort(-turned, kind="stable")[:count]], 0)
        return np.unique(flips[:, None] ^ most)

    def _follow(self, states: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """Return (states, parameters + 1): the derivatives of the amplitudes, and last those."""
        columns = np.zeros((len(states), self._size + 1), dtype=complex)
        columns[0, -1] = 1.0
        for (own, signs, factors, parameter, slope), turn in zip(self._rotations, turns):
            partner, is_listed = _find(states, states ^ own.words[0].flips)
            to = np.flatnonzero(is_listed)
            element = factors @ _parities(signs, states[partner[to]])
            to, element = to[element != 0], element[element != 0]
            if turn:
                size = np.abs(element)
                stays, comes = np.cos(turn * size), 1j * np.sin(turn * size) * element / size
                columns[to] = stays[:, None] * columns[to] + comes[:, None] * columns[partner[to]]
            if slope:
                columns[to, parameter] += (
                    1j * own.slope * slope * element * columns[partner[to], -1]
                )
        return columns

    def _applied(self, states: np.ndarray, state: np.ndarray) -> sparse.csr_array:
        """Return (bundles, states): each bundle applied to the state."""
        sources = np.argsort(-np.abs(state))[: min(_MOST_SOURCES, np.count_nonzero(state))]
        target, is_listed = _find(states, self._flips[:, None] ^ states[sources])
        word, source = np.nonzero(is_listed)
        odd = np.bitwise_count(self._signs[word] & states[sources[source]]) & 1
        entries = self._factors[word] * (1.0 - 2.0 * odd) * state[sources[source]]
        place = self._bundle[word], target[word, source]
        return sparse.csr_array((entries, place), (len(self.family), len(states)))

    def _allowed(self, is_turned: np.ndarray) -> np.ndarray:
        """A family has a derivative only if it flips what the gate and some turned gates do.

        This is exact. Gaussian elimination over bits takes out all that turned gates can flip.
        """
        flips = np.append(self._gate_flips, self._family_flips)
        for k in np.flatnonzero(is_turned).tolist():
            if pivot := int(flips[k]):
                flips = np.where(flips & (pivot & -pivot), flips ^ pivot, flips)
        gates = len(self._gate_flips)
        return self._of_parameters(flips[:gates, None] == flips[gates:])


def _parities(signs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return (words, states): the sign that the Zs of each word give each basis state."""
    return 1.0 - 2.0 * (np.bitwise_count(signs[:, None] & states) & 1)


def _find(states: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of some states in the sorted list, and whether they are there."""
    place = np.searchsorted(states, wanted).clip(max=len(states) - 1)
    return place, states[place] == wanted
