"""The families whose cost is a loss on probabilities, on rows of data or on samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
from autograd.scipy.special import betainc
from pennylane import numpy as pnp

from pennylane_icans.benchmarks.laws import circuits
from pennylane_icans.benchmarks.laws.circuits import Circuit, Gate, Objective, Term
from pennylane_icans.benchmarks.laws.draws import QUBITS, graph, pick
from pennylane_icans.benchmarks.laws.simulator import simulate

#: Takes what was measured and what is wanted, and gives the loss of each outcome or row.
Loss = Callable[[Any, np.ndarray], Any]


def _squared(measured: Any, wanted: np.ndarray) -> Any:
    return (measured - wanted) ** 2


def _divergence(probabilities: Any, target: np.ndarray) -> Any:
    support = np.flatnonzero(target)
    return target[support] * pnp.log(target[support] / probabilities[support])


def _total_variation(probabilities: Any, target: np.ndarray) -> Any:
    return pnp.abs(probabilities - target) / 2


def _hinge(scores: Any, labels: np.ndarray) -> Any:
    return pnp.maximum(0, 0.3 - labels * scores)


def _cross_entropy(scores: Any, labels: np.ndarray) -> Any:
    return -pnp.log((1 + labels * scores) / 2)


LOSSES: dict[str, Loss] = {
    "kl": _divergence,
    "total-variation": _total_variation,
    "hinge": _hinge,
    "cross-entropy": _cross_entropy,
}


def born_machine(rng: np.random.Generator, loss: Loss = _squared) -> Objective:
    """Fit the distribution of the same circuit at other angles, or one over a few patterns."""
    qubits = pick(rng, QUBITS)
    depth = pick(rng, (2, 3))
    layers = circuits.rotation_layers(qubits, depth, (qml.RY,), qml.CZ)
    circuit = Circuit(qubits, [circuits.on_each(qml.Hadamard, qubits), *layers])
    outcomes = 2**qubits
    source = pick(rng, ("a teacher", "patterns"))
    if source == "a teacher":
        target = simulate(circuit)(rng.uniform(0, 2 * np.pi, circuit.size))
    else:
        target = np.zeros(outcomes)
        target[rng.choice(outcomes, qubits, replace=False)] = 1 / qubits

    def half(part: slice) -> Term:
        return Term(circuit, lambda measured: pnp.sum(loss(measured[part], target[part])))

    whole = Term(circuit, lambda measured: pnp.sum(loss(measured, target)))
    halves = half(slice(outcomes // 2)), half(slice(outcomes // 2, None))
    return Objective(whole, halves, f"{depth} layers on {source}")


def classifier(rng: np.random.Generator, loss: Loss = _squared) -> Objective:
    """Tell the two sides of a plane or of a sphere apart, by the sign of one expectation."""
    qubits = pick(rng, (3, 4))
    depth = pick(rng, (2, 3))
    rows = pick(rng, (6, 20, 80))
    features = rng.uniform(-1, 1, (rows, qubits))
    boundary = pick(rng, ("plane", "sphere"))
    if boundary == "plane":
        heights = features @ rng.normal(size=qubits)
    else:
        heights = (features[:, :2] ** 2).sum(axis=1)
    labels = np.where(heights > np.median(heights), 1.0, -1.0)
    trained = circuits.rotation_layers(qubits, depth, (qml.RY,), qml.CNOT)
    trained[-1] += [Gate(qml.CNOT, (b, a)) for a, b in reversed(circuits.chain(qubits))]
    readings = pick(rng, (1, depth))

    def term(part: slice, weight: float) -> Term:
        angles = np.pi / 2 * features[part]
        encoding = [Gate(qml.RY, (wire,), fixed=angles[:, wire]) for wire in range(qubits)]
        layers = [encoding + layer for layer in trained[:readings]] + trained[readings:]
        circuit = Circuit(qubits, layers, qml.Z(0))
        return Term(circuit, lambda scores: weight * pnp.mean(loss(scores, labels[part])))

    halves = term(slice(rows // 2), 0.5), term(slice(rows // 2, None), 0.5)
    description = f"{depth} layers on {rows} rows across a {boundary}"
    return Objective(term(slice(None), 1.0), halves, description)


def cvar(rng: np.random.Generator) -> Objective:
    """The mean of the lowest sampled energies of MaxCut (Barkoutsos et al., arXiv:1907.04769)."""
    qubits = pick(rng, QUBITS[1:])
    weights = graph(rng, qubits)
    depth = pick(rng, (1, 2, 3))
    samples = pick(rng, (200, 400))
    kept = round(samples * pick(rng, (0.25, 0.5, 0.75)))
    circuit = Circuit(qubits, circuits.qaoa_layers(qubits, depth, weights), samples=samples)

    place_values = 2 ** np.arange(qubits)[::-1]
    spins = np.where(np.arange(2**qubits)[:, None] & place_values, -1, 1)
    energies = np.sum([weight * spins[:, a] * spins[:, b] for (a, b), weight in weights.items()], 0)
    levels = np.unique(energies.round(9))
    is_at_or_below = 1.0 * (energies.round(9) <= levels[:-1, None])

    def of_samples(bits: np.ndarray) -> float:
        return np.sort(energies[bits @ place_values])[:kept].mean()

    def expected(probabilities: Any) -> Any:
        # The count at or below a level is binomial, and the kept samples beyond it lie above.
        chance = pnp.clip(pnp.dot(is_at_or_below, probabilities), 0, 1)
        fewer_than_kept = betainc(samples - kept + 1, kept, 1 - chance)
        mean_of_such_counts = samples * chance * betainc(samples - kept + 1, kept - 1, 1 - chance)
        share_above = fewer_than_kept - mean_of_such_counts / kept
        return levels[0] + pnp.dot(np.diff(levels), share_above)

    half = Term(circuit, lambda bits: of_samples(bits) / 2)
    description = f"the best {kept} of {samples} samples at depth {depth}"
    return Objective(Term(circuit, of_samples, expected), (half, half), description)
