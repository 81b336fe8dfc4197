"""Predicts how much each parameter changes each bundle of terms, and with how much shot noise.

The circuit is followed on a short list of basis states: the one that it starts from, those that one
gate reaches, and those that one more of the few most turned gates reaches. The prediction only
chooses what to measure. None of its numbers leaves the plan.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pennylane_icans.circuits.block import Block
from pennylane_icans.molecules.bundles import Bundles
from pennylane_icans.molecules.rotations import NotRotations, Pauli, Rotation, Rotations

#: So many of the most turned gates are followed to second order.
_SECOND_ORDER = 16
#: Fewer are followed if the list would have more basis states than about these.
_MOST_STATES = 8192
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
        size_squared: the sum of the squared coefficients of each bundle
        is_allowed: (parameters, families): False where symmetry forces the derivative to zero
        has_moved: whether any gate of each parameter is turned
    """

    slope: np.ndarray
    deviation: np.ndarray
    unshifted_deviation: np.ndarray
    curvature: np.ndarray
    size_squared: np.ndarray
    is_allowed: np.ndarray
    has_moved: np.ndarray


class _Gate(NamedTuple):
    """A rotation of the circuit, with its words as arrays and the parameter that feeds it.

    Attributes:
        parameter: its index, or the number of parameters if the gate is fixed
        slope: the derivative of the angle by that parameter
    """

    rotation: Rotation
    signs: np.ndarray
    factors: np.ndarray
    parameter: int
    slope: float


class Predictor:
    """Holds a circuit and its features in the form that predictions need.

    Args:
        block: one copy of a circuit, each of whose trained gates has one parameter
        size: the number of parameters

    Attributes:
        family: the family of each bundle. The diagonal bundle is alone in family 0.
        is_direct: (parameters, families): whether a family flips the same qubits as a gate
        frequency: the highest frequency of the cost in each parameter
        coherence: each parameter's curvature, over the sum of those of its gates
        flips_set: (parameters, sets of qubits): whether the parameter has a gate that flips the set
        is_excitation: whether each parameter has a gate that flips several qubits
        alike: for each parameter, how many have a gate that flips the same qubits as one of its own

    Raises:
        NotRotations: if the fixed gates do not turn basis states into basis states
    """

    def __init__(self, block: Block, circuit: Rotations, bundles: Bundles, size: int) -> None:
        if any(image_of_z.flips for _, image_of_z in circuit.images):
            raise NotRotations
        self._size = size

        # The words of all bundles, carried back to before the Clifford gate.
        words = _carried_words(block, circuit, bundles)
        self._flips = np.array([word.flips for word in words])
        self._signs = np.array([word.signs for word in words])
        self._phases = np.array([word.factor for word in words])
        self._coefficients = _coefficients_of(bundles)
        self._offsets = bundles.readout.offsets
        counts = [len(members) for members in bundles.words]
        self._bundle = np.repeat(np.arange(len(counts)), counts)
        first_words = np.cumsum([0, *counts[:-1]])
        self._family_flips, self.family = np.unique(self._flips[first_words], return_inverse=True)

        self._gates = _gates_of(block, circuit, size)
        self._gate_flips = np.array([gate.rotation.flips for gate in self._gates], dtype=np.int64)
        self._parameter = np.array([gate.parameter for gate in self._gates], dtype=np.int64)
        self._of_all_gates, gates = block.frequencies(size)
        uncancelled = np.maximum(_uncancelled_part(self._gates, size), 1 / np.maximum(gates, 1))
        self.frequency = self._of_all_gates * uncancelled
        self.coherence = gates * uncancelled**2
        self.is_direct = self._of_parameters(self._gate_flips[:, None] == self._family_flips)
        self.is_excitation = self._of_parameters(np.bitwise_count(self._gate_flips) > 1)
        sets = np.unique(self._gate_flips)
        self.flips_set = self._of_parameters(self._gate_flips[:, None] == sets)
        self.alike = (self.flips_set * self.flips_set.sum(axis=0)).max(axis=1, initial=1)

    def _of_parameters(self, of_gates: np.ndarray) -> np.ndarray:
        """Tell for each parameter whether something holds for any of its gates."""
        found = np.zeros((self._size + 1, *of_gates.shape[1:]), dtype=bool)
        np.logical_or.at(found, self._parameter, of_gates)
        return found[:-1]  # The last row took the fixed gates.

    def _turns(self, angles: np.ndarray) -> np.ndarray:
        rotations = (gate.rotation for gate in self._gates)
        return np.array([each.offset + each.slope * angles[each.slot] for each in rotations])

    def features(self, angles: np.ndarray) -> np.ndarray:
        """Return the features that are expected at the angles of the circuit's slots."""
        turns = self._turns(angles)
        states = self._basis_states(turns)
        amplitudes = self._follow(states, turns)[:, -1]
        of_words = (self._applied(states, amplitudes) @ amplitudes.conj()).real
        return self._offsets + of_words @ self._coefficients

    def predict(self, angles: np.ndarray, weights: np.ndarray) -> Prediction:
        """Return the prediction for a weighted sum of the features, at the angles of the slots."""
        coefficients = self._coefficients @ weights  # of each word
        size_squared = np.bincount(self._bundle, coefficients**2)
        turns = self._turns(angles)
        states = self._basis_states(turns)
        columns = self._follow(states, turns)
        amplitudes = columns[:, -1]
        tangents = columns[:, :-1]
        applied = self._to_bundles(coefficients) @ self._applied(states, amplitudes)
        slope = 2 * (applied.conj() @ tangents).real.T

        # A shift moves half of the probability to where the tangent points. In what follows, each
        # parameter's shifted circuit has a column, and the last is for the unshifted circuit.
        frequency = np.where(self.frequency > 0, self.frequency, 1.0)
        moved = 2 * np.abs(columns / np.append(frequency, np.inf)) ** 2
        unshifted = np.abs(amplitudes) ** 2
        likeliest_first = np.argsort(-np.maximum(moved.max(axis=1), unshifted))
        likely = likeliest_first[: 2 * self._size + _SECOND_ORDER]
        moved = moved[likely]
        unshifted = unshifted[likely] / unshifted[likely].sum()
        staying = np.maximum(1 - moved.sum(axis=0), 0)
        chances = moved + unshifted[:, None] * staying  # (likely states, parameters + 1)
        chances /= chances.sum(axis=0)

        # The words of a bundle have the same phase, up to a sign.
        signed = self._to_bundles(coefficients * (self._phases.real + self._phases.imag))
        values = signed @ _parities(self._signs, states[likely])  # (bundles, states)
        values[0] -= values[0] @ unshifted  # The diagonal bundle counts from its mean.
        deviation = _deviation(values, chances, slope / frequency[:, None], size_squared)
        curvature = values[0] @ moved[:, :-1] * frequency**2
        return Prediction(
            slope=slope,
            deviation=deviation[:-1] * self._of_all_gates[:, None],
            unshifted_deviation=deviation[-1],
            curvature=curvature,
            size_squared=size_squared,
            is_allowed=self._allowed(turns != 0),
            has_moved=self._of_parameters(turns != 0),
        )

    def _to_bundles(self, of_words: np.ndarray) -> sparse.csr_array:
        """Return the matrix that adds up the words of each bundle, each times a factor."""
        return sparse.csr_array((of_words, (self._bundle, np.arange(len(of_words)))))

    def _basis_states(self, turns: np.ndarray) -> np.ndarray:
        """Return the sorted list of basis states on which the circuit is followed."""
        first_order, of_gate = np.unique(np.append(self._gate_flips, 0), return_inverse=True)
        sizes = [np.abs(gate.factors).sum() for gate in self._gates]
        turned = np.bincount(of_gate[:-1], np.abs(turns) * sizes, len(first_order))
        count = min(_SECOND_ORDER, _MOST_STATES // len(first_order), np.count_nonzero(turned))
        most_turned = first_order[np.argsort(-turned, kind="stable")[:count]]
        return np.unique(first_order[:, None] ^ np.append(most_turned, 0))

    def _follow(self, states: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """Return (states, parameters + 1): the derivatives of the amplitudes, and last those."""
        columns = np.zeros((len(states), self._size + 1), dtype=complex)
        columns[0, -1] = 1.0
        for gate, turn in zip(self._gates, turns):
            # The generator takes each ``source`` to its ``target``, times a matrix ``element``.
            partner, is_listed = _find(states, states ^ gate.rotation.flips)
            target = np.flatnonzero(is_listed)
            element = gate.factors @ _parities(gate.signs, states[partner[target]])
            target = target[element != 0]
            element = element[element != 0]
            source = partner[target]
            if turn:
                size = np.abs(element)
                stays = np.cos(turn * size)[:, None]
                arrives = (1j * np.sin(turn * size) * element / size)[:, None]
                columns[target] = stays * columns[target] + arrives * columns[source]
            if gate.slope:
                rate = 1j * gate.rotation.slope * gate.slope
                columns[target, gate.parameter] += rate * element * columns[source, -1]
        return columns

    def _applied(self, states: np.ndarray, amplitudes: np.ndarray) -> sparse.csr_array:
        """Return (words, states): each word applied to the state."""
        count = min(_MOST_SOURCES, np.count_nonzero(amplitudes))
        likeliest = np.argsort(-np.abs(amplitudes))[:count]
        target, is_listed = _find(states, self._flips[:, None] ^ states[likeliest])
        word, column = np.nonzero(is_listed)
        source = likeliest[column]
        is_odd = np.bitwise_count(self._signs[word] & states[source]) & 1
        entries = self._phases[word] * (1.0 - 2.0 * is_odd) * amplitudes[source]
        place = word, target[word, column]
        return sparse.csr_array((entries, place), (len(self._bundle), len(states)))

    def _allowed(self, is_turned: np.ndarray) -> np.ndarray:
        """A family has a derivative only if it flips what the gate and some turned gates do.

        This is exact. Gaussian elimination over bits takes out all that turned gates can flip.
        """
        flips = np.append(self._gate_flips, self._family_flips)
        for gate in np.flatnonzero(is_turned).tolist():
            if pivot := int(flips[gate]):
                lowest_bit = pivot & -pivot
                flips = np.where(flips & lowest_bit, flips ^ pivot, flips)
        of_gates, of_families = np.split(flips, [len(self._gates)])
        return self._of_parameters(of_gates[:, None] == of_families)


def _coefficients_of(bundles: Bundles) -> sparse.csr_array:
    """Return (words, features): the coefficient of each word in each feature."""
    of_words = [of_word for members in bundles.words for of_word in members.values()]
    table = sparse.dok_array((len(of_words), len(bundles.readout.offsets)))
    for word, of_word in enumerate(of_words):
        for feature, coefficient in of_word.items():
            table[word, feature] = coefficient
    return table.tocsr()


def _uncancelled_part(gates: list[_Gate], size: int) -> np.ndarray:
    """Return the part of each parameter's generators that is left once opposite ones cancel.

    A circuit that is folded to amplify its noise turns each gate forth, back and forth again.
    """
    net: dict[tuple[int, int, int], complex] = {}
    whole = np.zeros(size + 1)
    for gate in gates:
        for word in gate.rotation.words:
            rate = gate.slope * gate.rotation.slope * word.factor
            key = gate.parameter, word.flips, word.signs
            net[key] = net.get(key, 0.0) + rate
            whole[gate.parameter] += abs(rate)
    left = np.zeros(size + 1)
    for (parameter, _, _), rate in net.items():
        left[parameter] += abs(rate)
    return np.divide(left, whole, out=np.ones(size + 1), where=whole > 0)[:-1]


def _deviation(
    values: np.ndarray, chances: np.ndarray, means: np.ndarray, size_squared: np.ndarray
) -> np.ndarray:
    """Return (parameters + 1, bundles): the standard deviation of one shot in each circuit.

    Args:
        values: (bundles, states): the size of what each bundle makes of each basis state
        chances: (states, parameters + 1): the probabilities in each circuit
        means: (parameters, bundles): those of the shifted circuits, for bundles that flip
    """
    variance = (values**2 @ chances).T
    variance[:-1, 1:] -= means[:, 1:] ** 2
    variance[:, 0] -= (values[0] @ chances) ** 2
    least = _LEAST_VARIANCE * size_squared
    least[0] = least[1:].max(initial=0.0) or _LEAST_VARIANCE * least[0]
    return np.sqrt(np.maximum(variance, least))


def _carried_words(block: Block, circuit: Rotations, bundles: Bundles) -> list[Pauli]:
    """Return the words of all bundles, carried back through the Clifford gate."""
    qubit_of = {wire: qubit for qubit, wire in enumerate(block.circuit.wires)}
    words = []
    for members in bundles.words:
        for word in members:
            on_its_wires = Pauli.of(dict(enumerate(word.values())))
            words.append(circuit.carried_back(on_its_wires, [qubit_of[wire] for wire in word]))
    return words


def _gates_of(block: Block, circuit: Rotations, size: int) -> list[_Gate]:
    slots = block.stencil.slots[block.gate].tolist()
    parameter_of = dict(zip(slots, block.parameter))
    slope_of = dict(zip(slots, block.slope))
    return [
        _Gate(
            rotation,
            signs=np.array([word.signs for word in rotation.words]),
            factors=np.array([word.factor for word in rotation.words]),
            parameter=parameter_of.get(rotation.slot, size),
            slope=slope_of.get(rotation.slot, 0.0),
        )
        for rotation in circuit.rotations
    ]


def stiffness_of(curvature: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the size of each curvature, raised to a part of the typical one."""
    frequency = np.where(frequency > 0, frequency, 1.0)
    relative = np.abs(curvature) / frequency**2
    typical = 1.0
    if relative.any():
        typical = np.median(relative[relative > 0.01 * relative.max()])
    return np.maximum(relative, _LEAST_CURVATURE * typical) * frequency**2


def _parities(signs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return (words, states): the sign that the Zs of each word give each basis state."""
    return 1.0 - 2.0 * (np.bitwise_count(signs[:, None] & states) & 1)


def _find(states: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of some states in the sorted list, and whether they are there."""
    place = np.searchsorted(states, wanted).clip(max=len(states) - 1)
    return place, states[place] == wanted
