"""The families whose cost is an energy. Each draws one objective from a generator."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_icans.benchmarks.laws import circuits
from pennylane_icans.benchmarks.laws.circuits import Circuit, Gate, Layer, Objective, Term
from pennylane_icans.benchmarks.laws.draws import QUBITS, graph, pick

#: A Hamiltonian, as coefficients and Pauli words.
Terms = list[tuple[float, Operator]]
Pairs = Iterable[tuple[int, int]]
_ALL_PAULIS = (qml.X, qml.Y, qml.Z)


def _energy(qubits: int, layers: list[Layer], terms: Terms, description: str) -> Objective:
    def term(part: Terms) -> Term:
        return Term(Circuit(qubits, layers, qml.Hamiltonian(*zip(*part))))

    middle = len(terms) // 2
    return Objective(term(terms), (term(terms[:middle]), term(terms[middle:])), description)


def _couplings(paulis: Iterable[type[Operator]], pairs: Pairs, strength: float) -> Terms:
    return [(strength, pauli(a) @ pauli(b)) for a, b in pairs for pauli in paulis]


def _field(pauli: type[Operator], strengths: Iterable[float]) -> Terms:
    return [(float(strength), pauli(wire)) for wire, strength in enumerate(strengths)]


def _spin_model(rng: np.random.Generator, qubits: int) -> tuple[Terms, str]:
    pairs = pick(rng, (circuits.chain, circuits.ring))(qubits)
    name = pick(rng, ("Ising", "Heisenberg", "disordered"))
    strength = round(rng.uniform(0.5, 1.5), 2)
    if name == "Ising":
        terms = _couplings([qml.Z], pairs, -1.0) + _field(qml.X, [-strength] * qubits)
    elif name == "Heisenberg":
        terms = _couplings(_ALL_PAULIS, pairs, 1.0) + _field(qml.Z, [strength] * qubits)
    else:
        terms = _field(qml.Z, rng.normal(size=qubits).round(2))
        for pair in pairs:
            terms += _couplings([pick(rng, _ALL_PAULIS)], [pair], round(rng.normal(), 2))
        terms += _field(qml.X, rng.normal(0, 0.5, qubits).round(2))
    return terms, f"{name} spins"


def hardware_efficient(rng: np.random.Generator) -> Objective:
    """Rotations with a parameter each, between chains of CZ or CNOT."""
    qubits = pick(rng, QUBITS)
    depth = pick(rng, (2, 3))
    rotations = pick(rng, ((qml.RY,), (qml.RY, qml.RZ)))
    layers = circuits.rotation_layers(qubits, depth, rotations, pick(rng, (qml.CZ, qml.CNOT)))
    terms, model = _spin_model(rng, qubits)
    return _energy(qubits, layers, terms, f"{depth} layers on {model}")


def shared_angles(rng: np.random.Generator) -> Objective:
    """Layers in which the even qubits share one angle, and the odd ones another."""
    qubits = pick(rng, QUBITS)
    depth = pick(rng, (2, 3, 5, 8))
    layers = [
        [Gate(qml.RY, (wire,), 2 * level + wire % 2) for wire in range(qubits)]
        + [Gate(qml.CZ, pair) for pair in circuits.ring(qubits)]
        for level in range(depth)
    ]
    terms, model = _spin_model(rng, qubits)
    return _energy(qubits, layers, terms, f"{depth} layers on {model}")


def qaoa(rng: np.random.Generator) -> Objective:
    """MaxCut."""
    qubits = pick(rng, QUBITS)
    depth = pick(rng, (1, 2, 3, 4))
    weights = graph(rng, qubits)
    terms = [(weight, qml.Z(a) @ qml.Z(b)) for (a, b), weight in weights.items()]
    layers = circuits.qaoa_layers(qubits, depth, weights)
    return _energy(qubits, layers, terms, f"depth {depth} on {len(weights)} edges")


def hamiltonian_variational(rng: np.random.Generator) -> Objective:
    """Evolution under each part of a Hamiltonian in turn, from the ground state of one part."""
    depth = pick(rng, (2, 3))
    return pick(rng, (_ising_ring, _xxz_chain, _hubbard_chain))(rng, depth)


def _ising_ring(rng: np.random.Generator, depth: int) -> Objective:
    qubits = pick(rng, QUBITS)
    pairs = circuits.ring(qubits)
    field = round(rng.uniform(0.5, 1.5), 2)
    terms = _couplings([qml.Z], pairs, 1.0) + _field(qml.X, [-field] * qubits)
    layers = circuits.qaoa_layers(qubits, depth, dict.fromkeys(pairs, 1.0))
    return _energy(qubits, layers, terms, f"depth {depth} on an Ising ring")


def _xxz_chain(rng: np.random.Generator, depth: int) -> Objective:
    qubits = pick(rng, (4, 6))
    pairs = circuits.chain(qubits)
    anisotropy = round(rng.uniform(0.5, 1.5), 2)
    terms = _couplings([qml.X, qml.Y], pairs, 1.0) + _couplings([qml.Z], pairs, anisotropy)
    singlets = circuits.on_each(qml.X, qubits)
    for pair in pairs[::2]:
        singlets += [Gate(qml.Hadamard, pair[:1]), Gate(qml.CNOT, pair)]
    parts = [
        (kind, bonds) for bonds in (pairs[1::2], pairs[::2]) for kind in (qml.IsingZZ, qml.IsingXY)
    ]
    layers = [singlets, *_evolutions(parts, depth)]
    return _energy(qubits, layers, terms, f"depth {depth} on an XXZ chain")


def _hubbard_chain(rng: np.random.Generator, depth: int) -> Objective:
    """Three sites with an electron of each spin: one on wires 0 to 2, and one on 3 to 5."""
    even, odd = [(0, 1), (3, 4)], [(1, 2), (4, 5)]
    sites = [(0, 3), (1, 4), (2, 5)]
    repulsion = pick(rng, (2.0, 4.0, 8.0))
    terms = _couplings([qml.X, qml.Y], even + odd, -0.5)
    terms += _couplings([qml.Z], sites, repulsion / 4) + _field(qml.Z, [-repulsion / 4] * 6)
    # Each electron starts in the lowest orbital of free hopping, (1, sqrt 2, 1) / 2.
    free = [Gate(qml.X, (0,)), Gate(qml.X, (3,))]
    free += [Gate(qml.SingleExcitation, pair, fixed=-2 * np.arccos(1 / 2)) for pair in even]
    free += [Gate(qml.SingleExcitation, pair, fixed=-2 * np.arcsin(3**-0.5)) for pair in odd]
    parts = [(qml.ControlledPhaseShift, sites), (qml.IsingXY, even), (qml.IsingXY, odd)]
    return _energy(
        6, [free, *_evolutions(parts, depth)], terms, f"depth {depth} on a Hubbard chain"
    )


def _evolutions(
    parts: list[tuple[type[Operator], list[tuple[int, int]]]], depth: int
) -> list[Layer]:
    """Return layers in which each part, a kind of gate on some pairs, has one parameter."""
    return [
        [
            Gate(kind, pair, level * len(parts) + place)
            for place, (kind, pairs) in enumerate(parts)
            for pair in pairs
        ]
        for level in range(depth)
    ]


def givens(rng: np.random.Generator) -> Objective:
    """A brickwork of Givens rotations on a half-filled chain of interacting fermions."""
    qubits = pick(rng, QUBITS)
    depth = pick(rng, (1, 2, 3))
    pairs = circuits.chain(qubits)
    bricks = pairs[::2] + pairs[1::2]
    layers = [[Gate(qml.X, (wire,)) for wire in range(0, qubits, 2)]]
    layers += _evolutions([(qml.SingleExcitation, [pair]) for pair in bricks], depth)
    hopping = pick(rng, (0.3, 1.0))
    terms = _couplings([qml.X, qml.Y], pairs, hopping)
    terms += _couplings([qml.Z], pairs, pick(rng, (0.3, 1.0)))
    terms += _field(qml.Z, (0.5 * (-1) ** np.arange(qubits) + rng.normal(0, 0.2, qubits)).round(2))
    return _energy(qubits, layers, terms, f"{depth} layers, hopping {hopping:g}")


#: The atoms of each molecule, their places in bohr near equilibrium, and its charge.
_MOLECULES = {
    "H2": (["H", "H"], [(0, 0, 0), (0, 0, 1.4)], 0),
    "HeH+": (["He", "H"], [(0, 0, 0), (0, 0, 1.46)], 1),
    "linear H3+": (["H"] * 3, [(0, 0, 0), (0, 0, 1.55), (0, 0, 3.1)], 1),
    "bent H3+": (["H"] * 3, [(0, 0, 0), (0, 0, 1.8), (0, 1.45, 0.7)], 1),
}


@cache
def _molecular_terms(name: str, stretch: float) -> Terms:
    symbols, places, charge = _MOLECULES[name]
    geometry = qml.numpy.array(stretch * np.array(places), requires_grad=False)
    system = qml.qchem.Molecule(symbols, geometry, charge=charge)
    core, one_body, two_body = qml.qchem.electron_integrals(system)()
    # The eigensolver's choice of each orbital's sign depends on the processor, so it is undone.
    signs = np.sign(np.asarray(system.mo_coefficients).T @ np.sqrt(1 + np.arange(len(symbols))))
    pair_signs = np.outer(signs, signs)
    fermionic = qml.qchem.fermionic_observable(
        core, one_body * pair_signs, two_body * np.multiply.outer(pair_signs, pair_signs)
    )
    sentence = qml.jordan_wigner(fermionic, ps=True)
    words = sorted(sentence, key=lambda word: sorted(word.items()))
    terms = [(round(float(np.real(sentence[word])), 6), word.operation([0])) for word in words]
    return [(coefficient, word) for coefficient, word in terms if coefficient]


def molecule(rng: np.random.Generator) -> Objective:
    """Two electrons in the STO-3G basis, with all their single and double excitations."""
    name = pick(rng, list(_MOLECULES))
    stretch = pick(rng, (1.0, 1.4, 2.0))
    qubits = 2 * len(_MOLECULES[name][0])
    singles, doubles = qml.qchem.excitations(2, qubits)
    excitations = [
        Gate(qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation, tuple(wires), index)
        for index, wires in enumerate(doubles + singles)
    ]
    layers = [circuits.on_each(qml.X, 2), excitations]
    description = f"{name} at {stretch:g} times its bonds"
    return _energy(qubits, layers, _molecular_terms(name, stretch), description)


def squared(objective: Objective) -> Objective:
    """Return the squared distance of an energy from a target a little below its ground state."""
    circuit = objective.whole.circuit
    levels = np.linalg.eigvalsh(qml.matrix(circuit.observable, range(circuit.qubits)))
    target = round(float(levels[0] - 0.1 * levels.std()), 3)
    return replace(objective, whole=Term(circuit, lambda energy: (energy - target) ** 2))
