"""An example of every public operator and template of PennyLane, or the reason for having none.

A name is that of a class, and may go on after a space to tell several examples of one class apart.
Examples of classes that the installed version lacks are left out.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.sparse import csr_matrix

IS_RELEASE_45 = qml.version().startswith("0.45")


class Example(NamedTuple):
    """A use of an operator.

    Attributes:
        make: takes a vector of ``size`` numbers, and applies the gate or returns the observable
        wires: it acts on so many wires from 0 on, and any wire beyond those is a work wire
        kind: "gate", "channel", "observable", or "state" or "mixed state", which come first
        has_gradient: False if training it is refused under a gradient rule
    """

    make: Callable
    wires: int
    size: int = 0
    kind: str = "gate"
    has_gradient: bool = True


def public_operators():
    """The operator classes that PennyLane exports, by name."""
    modules = qml, qml.ops, qml.templates, qml.pulse, qml.qcut, qml.allocation
    bases = qml.operation.Operator, getattr(qml.ops, "Operator2", qml.operation.Operator)
    found = {}
    for module in modules:
        for name, value in vars(module).items():
            if not name.startswith("_") and inspect.isclass(value) and issubclass(value, bases):
                found[value.__name__] = value
    return found


def hamiltonian(coefficients=(0.5, -0.8, 0.3)):
    return qml.dot(coefficients, [qml.X(0), qml.Z(0) @ qml.Y(1), qml.X(1)])


def commuting(coefficients=(0.5, -1.0)):
    return qml.Hamiltonian(coefficients, [qml.X(0) @ qml.Y(1), qml.Y(0) @ qml.X(1)])


def lcu(coefficients):
    return qml.dot(coefficients, [qml.Z(1), qml.X(1) @ qml.X(2)])


def rotation(angle):
    cos = qml.math.cos(angle)
    sin = qml.math.sin(angle)
    return qml.math.stack([qml.math.stack([cos, -sin]), qml.math.stack([sin, cos])])


def unit(x):
    return x / qml.math.sqrt(qml.math.sum(x**2))


def block(weights, wires):
    qml.CNOT(wires)
    qml.RY(weights[0], wires[0])
    qml.RX(weights[1], wires[1])


def two_rotations(time, strength, wires):
    qml.RX(time * strength, wires[0])
    qml.IsingZZ(time, wires)


def subroutine(x):
    return qml.templates.Subroutine(two_rotations)(x[0], x[1], wires=[0, 1])


def with_work_wire(_):
    with qml.allocate(1, state="zero", restored=True) as (work,):
        qml.CNOT([0, work])
        qml.CRY(0.7, [work, 1])
        qml.CNOT([0, work])


def mps(x):
    first = rotation(x[0]) * np.array([0.6, 0.8])
    middle = np.array([[[0.0, 0.0], [1.0, 0.0]], [[0.0, 1.0], [0.0, 0.0]]])
    return qml.MPSPrep([first, middle, rotation(x[1])], [0, 1, 2], work_wires=[3])


def density_matrix(x):
    pure = qml.math.outer(rotation(x[0])[0], rotation(x[0])[0])
    return qml.QubitDensityMatrix(0.6 * pure + 0.2 * rotation(0 * x[0]), 0)


def reflection(angle):
    first, second = rotation(angle)
    return qml.math.stack([first, -second])


def amplify(x):
    preparation = qml.prod(qml.RY(x[0], 0), qml.RY(x[1], 1))
    return qml.AmplitudeAmplification(preparation, qml.FlipSign(2, wires=[0, 1]), iters=2)


def signal_processing(x):
    encoding = qml.PrepSelPrep(lcu([0.3, 0.6]), control=[0])
    return qml.QSVT(encoding, [qml.PCPhase(angle, 4, [0, 1, 2]) for angle in x])


def iqp(x):
    wires = 2 if IS_RELEASE_45 else [0, 1]
    return qml.IQP(x, wires, [[[0]], [[0, 1]]])


def swap_network(x):
    def acquaint(index, wires, param):
        return qml.CRY(param, index)

    return qml.TwoLocalSwapNetwork([0, 1, 2], acquaint, x)


def excitation_generator():
    word = qml.fermi.from_string
    return qml.jordan_wigner(word("0+ 1-") - word("1+ 0-"))


def plain(name, wires, size=0, **options):
    """The example of a class that takes its parameters one by one, and then its wires."""
    return Example(
        lambda x: getattr(qml, name)(*x, wires=list(range(wires))), wires, size, **options
    )


def state(make, wires, size=0, has_gradient=True):
    return Example(make, wires, size, "state", has_gradient)


def channel(make, wires, size, has_gradient=True):
    return Example(make, wires, size, "channel", has_gradient)


def observable(make, size, has_gradient=True):
    return Example(make, 2, size, "observable", has_gradient)


def without_gradient(make, wires, size):
    return Example(make, wires, size, has_gradient=False)


#: The classes that need nothing else, by their numbers of wires and of parameters.
PLAIN = {
    (1, 0): "Identity Hadamard PauliX PauliY PauliZ S SX T WireCut",
    (2, 0): "Barrier CH CNOT CY CZ ECR ISWAP SISWAP SWAP TwoWireFFT",
    (3, 0): "CCZ CSWAP GroverOperator Incrementer QFT QubitSum Toffoli",
    (4, 0): "FFFT QubitCarry",
    (1, 1): "GlobalPhase PhaseShift RX RY RZ U1",
    (1, 2): "U2",
    (1, 3): "Rot U3",
    (2, 1): "ControlledPhaseShift CPhaseShift00 CPhaseShift01 CPhaseShift10 CRX CRY CRZ IsingXX "
    "IsingXY IsingYY IsingZZ PSWAP FermionicSWAP SingleExcitation SingleExcitationMinus "
    "SingleExcitationPlus",
    (2, 3): "CRot",
    (3, 1): "MultiRZ FermionicSingleExcitation",
    (4, 1): "DoubleExcitation DoubleExcitationMinus DoubleExcitationPlus OrbitalRotation",
}
HARTREE_FOCK = np.array([1, 1, 0, 0])
BITS = [[0, 1], [1, 1], [1, 0], [0, 0]]

GATES = {
    "Adjoint": Example(lambda x: qml.adjoint(qml.PSWAP(x[0], [0, 1])), 2, 1),
    "Adjoint of a template": Example(
        lambda x: qml.adjoint(qml.PrepSelPrep(lcu([0.3, 0.9]), [0])), 3
    ),
    "Adjoint2": Example(lambda x: qml.adjoint(qml.RX(x[0], 0)), 1, 1),
    "Allocate": Example(with_work_wire, 2),
    "BlockEncode": without_gradient(lambda x: qml.BlockEncode(x.reshape(2, 2), [0, 1]), 2, 4),
    "ChangeOpBasis": Example(
        lambda x: qml.change_op_basis(qml.CRY(x[0], [0, 1]), qml.RX(x[1], 0)), 2, 2
    ),
    "Conditional": Example(lambda x: qml.cond(qml.measure(0), qml.RY)(x[0], 1), 2, 1),
    "Controlled": Example(lambda x: qml.ctrl(qml.RX(x[0], 0) @ qml.RY(x[1], 0), 1), 2, 2),
    "ControlledOp": Example(lambda x: qml.ctrl(qml.PSWAP(x[0], [0, 1]), 2, [0]), 3, 1),
    "ControlledOp2": Example(lambda x: qml.ctrl(qml.RX(x[0], 0), [1, 2], [0, 1]), 3, 1),
    "ControlledQubitUnitary": without_gradient(
        lambda x: qml.ControlledQubitUnitary(rotation(x[0]), [0, 1], control_values=[0]), 2, 1
    ),
    "Deallocate": Example(with_work_wire, 2),
    "DiagonalQubitUnitary": without_gradient(
        lambda x: qml.DiagonalQubitUnitary(qml.math.exp(3j * x), 0), 1, 2
    ),
    "Evolution": Example(lambda x: qml.evolve(hamiltonian(), x[0]), 2, 1),
    "Exp": Example(lambda x: qml.exp(qml.X(0) @ qml.Y(1), 1j * x[0]), 2, 1),
    "Exp of an anti-Hermitian sum": Example(lambda x: qml.exp(excitation_generator(), x[0]), 2, 1),
    "IntegerComparator": Example(lambda x: qml.IntegerComparator(2, wires=[0, 1, 2]), 3),
    "MidMeasure": Example(lambda x: qml.measure(0, reset=True), 2),
    "MultiControlledX": Example(lambda x: qml.MultiControlledX([0, 1, 2, 3], [0, 1, 1]), 4),
    "PauliRot": Example(lambda x: qml.PauliRot(x[0], "XIY", [0, 1, 2]), 3, 1),
    "PCPhase": Example(lambda x: qml.PCPhase(x[0], 3, [0, 1]), 2, 1),
    "Pow": Example(lambda x: qml.pow(qml.PSWAP(x[0], [0, 1]), 3), 2, 1),
    "Prod": Example(lambda x: qml.prod(qml.RX(x[0], 0), qml.CRY(x[1], [0, 1])), 2, 2),
    "QubitUnitary": without_gradient(lambda x: qml.QubitUnitary(rotation(x[0]), 0), 1, 1),
    "Snapshot": Example(lambda x: qml.Snapshot(), 1),
    "SpecialUnitary": without_gradient(lambda x: qml.SpecialUnitary(x, 0), 1, 3),
}
CHANNELS = {
    "AmplitudeDamping": plain("AmplitudeDamping", 1, 1, kind="channel", has_gradient=False),
    "BitFlip": plain("BitFlip", 1, 1, kind="channel"),
    "DepolarizingChannel": plain("DepolarizingChannel", 1, 1, kind="channel"),
    "GeneralizedAmplitudeDamping": plain(
        "GeneralizedAmplitudeDamping", 1, 2, kind="channel", has_gradient=False
    ),
    "PauliError": channel(lambda x: qml.PauliError("XY", x[0], [0, 1]), 2, 1, has_gradient=False),
    "PhaseDamping": plain("PhaseDamping", 1, 1, kind="channel", has_gradient=False),
    "PhaseFlip": plain("PhaseFlip", 1, 1, kind="channel"),
    "QubitChannel": channel(
        lambda x: qml.QubitChannel([0.6 * rotation(x[0]), 0.8 * reflection(x[0])], 0), 1, 1, False
    ),
    "QubitDensityMatrix": Example(density_matrix, 1, 1, "mixed state", has_gradient=False),
    "ResetError": plain("ResetError", 1, 2, kind="channel", has_gradient=False),
    "ThermalRelaxationError": channel(
        lambda x: qml.ThermalRelaxationError(x[0], 1.2, 0.9, x[1], 0), 1, 2, has_gradient=False
    ),
}
OBSERVABLES = {
    "Hermitian": observable(lambda x: qml.Hermitian(reflection(x[0]), 0), 1, False),
    "LinearCombination": observable(commuting, 2),
    "Projector": observable(lambda x: qml.Projector(unit(x), [0, 1]), 4, has_gradient=False),
    "Projector on a basis state": observable(lambda x: qml.Projector([0, 1], [0, 1]), 0),
    "SparseHamiltonian": observable(
        lambda x: qml.SparseHamiltonian(csr_matrix(np.ones((4, 4))), [0, 1]), 0
    ),
    "SProd": observable(lambda x: qml.s_prod(x[0], qml.X(0) @ qml.H(1)), 1),
    "Sum": observable(hamiltonian, 3),
}
STATES = {
    "AmplitudeEmbedding": state(
        lambda x: qml.AmplitudeEmbedding(x, [0, 1], pad_with=0.2, normalize=True), 2, 3
    ),
    "ArbitraryStatePreparation": state(lambda x: qml.ArbitraryStatePreparation(x, [0, 1]), 2, 6),
    "BasisEmbedding": state(lambda x: qml.BasisEmbedding(2, [0, 1]), 2),
    "BasisState": state(lambda x: qml.BasisState(np.array([0, 1]), [0, 1]), 2),
    "CosineWindow": state(lambda x: qml.CosineWindow(wires=[0, 1]), 2),
    "MottonenStatePreparation": state(
        lambda x: qml.MottonenStatePreparation(unit(x), [0, 1]), 2, 4
    ),
    "MPSPrep": state(mps, 3, 2, has_gradient=False),
    "MultiplexerStatePreparation": state(
        lambda x: qml.MultiplexerStatePreparation(unit(x), [0, 1]), 2, 4
    ),
    "PartialUnaryStatePreparation": state(
        lambda x: qml.PartialUnaryStatePreparation(unit(x), [0, 1, 2], (0, 3, 5), [3]), 3, 3, False
    ),
    "QROMStatePreparation": state(
        lambda x: qml.QROMStatePreparation(unit(x), [0], [1, 2, 3], [4]), 1, 2, has_gradient=False
    ),
    "StatePrep": state(lambda x: qml.StatePrep(unit(x), [0, 1]), 2, 4),
    "SumOfSlatersPrep": state(lambda x: qml.SumOfSlatersPrep(unit(x), [0, 1], (0, 3)), 2, 2, False),
    "Superposition": state(lambda x: qml.Superposition(unit(x), BITS[:3], [0, 1], 2), 2, 3),
}
LAYERS = {
    "AllSinglesDoubles": state(
        lambda x: qml.AllSinglesDoubles(x, range(4), HARTREE_FOCK, [[0, 2]], [[0, 1, 2, 3]]), 4, 2
    ),
    "AngleEmbedding": Example(lambda x: qml.AngleEmbedding(x, [0, 1]), 2, 2),
    "ArbitraryUnitary": Example(lambda x: qml.ArbitraryUnitary(x, [0]), 1, 3),
    "BasicEntanglerLayers": Example(lambda x: qml.BasicEntanglerLayers(x[None], [0, 1]), 2, 2),
    "BasisRotation": without_gradient(
        lambda x: qml.BasisRotation(wires=[0, 1], unitary_matrix=rotation(x[0])), 2, 1
    ),
    "FermionicDoubleExcitation": Example(
        lambda x: qml.FermionicDoubleExcitation(x[0], wires1=[0, 1], wires2=[2, 3]), 4, 1
    ),
    "GateFabric": state(
        lambda x: qml.GateFabric(x[None, None], range(4), HARTREE_FOCK, include_pi=True), 4, 2
    ),
    "IQP": Example(iqp, 2, 2),
    "IQPEmbedding": Example(lambda x: qml.IQPEmbedding(x, [0, 1]), 2, 2),
    "kUpCCGSD": state(lambda x: qml.kUpCCGSD(x[None], range(4), 1, 0, HARTREE_FOCK), 4, 6),
    "MERA": Example(lambda x: qml.MERA(range(2), 2, block, 2, x[None]), 2, 2),
    "MPS": Example(lambda x: qml.MPS(range(3), 2, block, 2, x.reshape(2, 2)), 3, 4),
    "ParticleConservingU1": state(
        lambda x: qml.ParticleConservingU1(x[None, None], [0, 1], np.array([1, 0])), 2, 2
    ),
    "ParticleConservingU2": state(
        lambda x: qml.ParticleConservingU2(x[None], [0, 1], np.array([1, 0])), 2, 3
    ),
    "QAOAEmbedding": Example(lambda x: qml.QAOAEmbedding(x[:2], x[None, 2:], [0, 1]), 2, 5),
    "RandomLayers": Example(lambda x: qml.RandomLayers(x[None], [0, 1], seed=1), 2, 3),
    "SimplifiedTwoDesign": Example(
        lambda x: qml.SimplifiedTwoDesign(x[:2], x[None, None, 2:], [0, 1]), 2, 4
    ),
    "StronglyEntanglingLayers": Example(
        lambda x: qml.StronglyEntanglingLayers(x.reshape(1, 2, 3), [0, 1]), 2, 6
    ),
    "SubroutineOp": Example(subroutine, 2, 2),
    "TTN": Example(lambda x: qml.TTN(range(2), 2, block, 2, x[None]), 2, 2),
    "TwoLocalSwapNetwork": Example(swap_network, 3, 3),
    "UCCSD": state(
        lambda x: qml.UCCSD(x, range(4), [[0, 1, 2]], [[[0, 1], [2, 3]]], HARTREE_FOCK), 4, 2
    ),
}
EVOLUTIONS = {
    "ApproxTimeEvolution": Example(
        lambda x: qml.ApproxTimeEvolution(hamiltonian(x[1:]), x[0], 2), 2, 4
    ),
    "CommutingEvolution": Example(lambda x: qml.CommutingEvolution(commuting(x[1:]), x[0]), 2, 3),
    "CommutingEvolution with frequencies": Example(
        lambda x: qml.CommutingEvolution(commuting(), x[0], frequencies=(1, 2, 3)), 2, 1
    ),
    "QDrift": Example(lambda x: qml.QDrift(hamiltonian(), x[0], n=3, seed=1), 2, 1),
    "TrotterizedQfunc": Example(
        lambda x: qml.trotterize(two_rotations, n=2)(x[0], x[1], wires=[0, 1]), 2, 2
    ),
    "TrotterProduct": Example(
        lambda x: qml.TrotterProduct(hamiltonian(x[1:]), x[0], n=1, order=2), 2, 4
    ),
}
ARITHMETIC = {
    "Adder": Example(lambda x: qml.Adder(3, [0, 1]), 2),
    "ModExp": Example(lambda x: qml.ModExp([0], [1, 2], 3, work_wires=[3, 4]), 3),
    "Multiplier": Example(lambda x: qml.Multiplier(3, [0, 1], work_wires=[2, 3]), 2),
    "OutAdder": Example(lambda x: qml.OutAdder([0], [1], [2, 3]), 4),
    "OutMultiplier": Example(lambda x: qml.OutMultiplier([0], [1], [2, 3]), 4),
    "OutPoly": Example(lambda x: qml.OutPoly(lambda a, b: a + 2 * b, [[0], [1]], [2, 3]), 4),
    "OutSquare": Example(lambda x: qml.OutSquare([0, 1], [2, 3], [4, 5]), 4),
    "PhaseAdder": Example(lambda x: qml.PhaseAdder(3, [0, 1]), 2),
    "SemiAdder": Example(lambda x: qml.SemiAdder([0, 1], [2, 3], [4]), 4),
    "SignedOutMultiplier": Example(
        lambda x: qml.SignedOutMultiplier([0, 1], [2, 3], [4, 5], [6, 7], True), 4
    ),
    "SignedOutSquare": Example(lambda x: qml.SignedOutSquare([0, 1], [2, 3], [4, 5]), 4),
    "TemporaryAND": Example(lambda x: (qml.TemporaryAND([0, 1, 2]), qml.CRX(1.0, [2, 0])), 2),
}
SUBROUTINES = {
    "AmplitudeAmplification": Example(amplify, 2, 2),
    "AQFT": Example(lambda x: qml.AQFT(1, [0, 1, 2]), 3),
    "BBQRAM": Example(lambda x: qml.BBQRAM(BITS[:2], [0], [1, 2], [3, 4, 5, 6]), 3),
    "ControlledSequence": Example(lambda x: qml.ControlledSequence(qml.RX(x[0], 2), [0, 1]), 3, 1),
    "FABLE": Example(lambda x: qml.FABLE(x.reshape(2, 2), [0, 1, 2]), 3, 4),
    "FFQRAM": Example(lambda x: qml.FFQRAM(x, [0, 1, 2], ["01", "10"]), 3, 2),
    "FlipSign": Example(lambda x: qml.FlipSign([1, 0], [0, 1]), 2),
    "GQSP": Example(lambda x: qml.GQSP(qml.RX(x[6], 1), x[:6].reshape(3, 2), 0), 2, 7),
    "HilbertSchmidt": without_gradient(
        lambda x: qml.HilbertSchmidt(qml.RZ(x[0], 1), qml.H(0)), 2, 1
    ),
    "HybridQRAM": Example(lambda x: qml.HybridQRAM(BITS, [0, 1], [2, 3], range(4, 9), 1), 4),
    "LocalHilbertSchmidt": without_gradient(
        lambda x: qml.LocalHilbertSchmidt(qml.CRX(x[0], [2, 3]), qml.CZ([0, 1])), 4, 1
    ),
    "Permute": Example(lambda x: qml.Permute([2, 0, 1], [0, 1, 2]), 3),
    "PrepSelPrep": without_gradient(lambda x: qml.PrepSelPrep(lcu(x), [0]), 3, 2),
    "PrepSelPrep of trained gates": Example(
        lambda x: qml.PrepSelPrep(qml.dot([0.3, -0.9], [qml.RX(x[0], 1), qml.Z(1)]), [0]), 2, 1
    ),
    "QROM": Example(lambda x: qml.QROM(BITS, [0, 1], [2, 3], [4, 5]), 4),
    "QSVT": Example(signal_processing, 3, 3),
    "QuantumMonteCarlo": without_gradient(
        lambda x: qml.QuantumMonteCarlo(unit(x) ** 2, lambda k: 0.3 * k, [0, 1], [2]), 3, 2
    ),
    "QuantumPhaseEstimation": Example(
        lambda x: qml.QuantumPhaseEstimation(qml.RX(x[0], 0), estimation_wires=[1, 2]), 3, 1
    ),
    "Qubitization": without_gradient(lambda x: qml.Qubitization(lcu(x), [0]), 3, 2),
    "Reflection": Example(lambda x: qml.Reflection(qml.RY(x[0], 0), x[1]), 1, 2),
    "Select": Example(lambda x: qml.Select([qml.RX(x[0], 1), qml.RY(x[1], 1)], [0]), 2, 2),
    "SelectOnlyQRAM": Example(lambda x: qml.SelectOnlyQRAM(BITS, [0, 1], [2, 3]), 4),
    "SelectPauliRot": Example(lambda x: qml.SelectPauliRot(x, [0], 1, "Y"), 2, 2),
}

OPERATORS = public_operators()
_ALL = {
    **{name: plain(name, *shape) for shape, names in PLAIN.items() for name in names.split()},
    **GATES,
    **CHANNELS,
    **OBSERVABLES,
    **STATES,
    **LAYERS,
    **EVOLUTIONS,
    **ARITHMETIC,
    **SUBROUTINES,
}
EXAMPLES = {name: example for name, example in _ALL.items() if name.split()[0] in OPERATORS}

#: Why a class has no example, and the names of such classes.
REASONS = {
    "It is a base class of other operators.": "Operator Operator2 Operation CompositeOp "
    "SymbolicOp SymbolicOp2 ScalarSymbolicOp Controlled2",
    "It acts on modes or qutrits, whose devices are refused.": "CVObservable CVNeuralNetLayers "
    "DisplacementEmbedding SqueezingEmbedding Interferometer QutritBasisStatePreparation",
    "It marks a cut inside qml.cut_circuit, and no device runs it.": "MeasureNode PrepareNode",
    "Only Catalyst runs it.": "PauliMeasure",
    "It needs Qualtran.": "FromBloq",
    "It needs JAX, and has its test among those of JAX.": "ParametrizedEvolution",
}


def reason_for_no_example(name):
    """Return why an operator has no example, or None."""
    if OPERATORS[name].__module__.startswith(("pennylane.ops.cv", "pennylane.ops.qutrit")):
        name = "CVObservable"
    return next((reason for reason, names in REASONS.items() if name in names.split()), None)


def build(name, is_trained, device="default.qubit", wrap=None):
    """Return a QNode around an example, and its start.

    The first two parameters turn the wires before and after it. Its own follow if it is trained.
    ``wrap`` makes another function of the one that applies it, as ``qml.adjoint`` does.
    """
    example = EXAMPLES[name]
    apply = wrap(example.make) if wrap else example.make
    wires = range(example.wires)
    values = 0.3 + 0.15 * np.sin(1.0 + 2.4 * np.arange(example.size))
    if example.kind == "mixed state" or (example.kind == "channel" and device == "default.qubit"):
        device = "default.mixed"

    @qml.qnode(qml.device(device, seed=1))
    def cost(x):
        inputs = x[2:] if is_trained else values
        if example.kind.endswith("state"):
            apply(inputs)
        qml.RY(x[0], 0)
        for wire in wires:
            qml.Rot(0.3, 0.9 + 0.4 * wire, -0.5, wire)
        if example.kind in ("gate", "channel"):
            apply(inputs)
        qml.RX(x[1], wires[-1])
        if example.kind == "observable":
            return qml.expval(example.make(inputs))
        in_z = [qml.Z(wire) / (1 + wire) for wire in wires]
        return qml.expval(qml.sum(*in_z, qml.prod(*map(qml.X, wires))))

    return cost, pnp.array([0.4, -0.7, *(values if is_trained else ())])


def exact_gradient(cost, x):
    """Central differences of PennyLane's own analytic values, on plain NumPy."""
    centre = np.array(x)
    steps = 1e-5 * np.eye(len(x))
    return np.array([cost(centre + step) - cost(centre - step) for step in steps]) / 2e-5
