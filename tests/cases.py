"""Every kind of cost that is supported. A case takes a device maker and returns (cost, args)."""

import functools

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

CASES = {}
#: Cases whose estimate is biased at few shots, since they are not polynomials of degree two.
BIASED = {"logarithm", "cases with where"}
#: Cases whose variance may be overstated, up to twofold, by the delta method.
NONLINEAR = set(BIASED)
#: Cases with noise channels, which default.qubit cannot run.
NOISY = set()

X = [0.4, 1.1, -0.7]
ROWS = np.array([[0.2, 1.3], [0.9, -0.4], [2.0, 0.6]])
LABELS = np.array([1.0, -1.0, 1.0])


def case(name, *kinds):
    def register(function):
        CASES[name] = function
        for kind in kinds:
            kind.add(name)
        return function

    return register


def params(values=X):
    return pnp.array(values, requires_grad=True)


def ansatz(x, wires=(0, 1)):
    qml.RY(x[0], wires[0])
    qml.RX(x[1], wires[1])
    qml.CNOT(wires)
    qml.RX(x[2], wires[0])


def measuring(device, measure, wires=(0, 1), **options):
    @qml.qnode(device(wires), **options)
    def circuit(x):
        ansatz(x, wires)
        return measure()

    return circuit


def hamiltonian(**options):
    terms = [qml.Z(0), qml.Z(0) @ qml.Z(1), qml.X(0) @ qml.Y(1), qml.Y(0), qml.I(0)]
    return qml.Hamiltonian([0.5, -1.0, 0.7, 0.3, 2.0], terms, **options)


MATRIX = np.array([[1, 0.5j, 0, 0.2], [-0.5j, -1, 0.3, 0], [0, 0.3, 2, 1], [0.2, 0, 1, 0]])
OBSERVABLES = {
    "one Pauli": lambda: qml.Y(0),
    "Hamiltonian": hamiltonian,
    "grouped Hamiltonian": lambda: hamiltonian(grouping_type="qwc"),
    "commuting groups": lambda: qml.Hamiltonian(
        [1.0, 0.5, 0.8],
        [qml.X(0) @ qml.X(1), qml.Y(0) @ qml.Y(1), qml.Z(0) @ qml.Z(1)],
        grouping_type="commuting",
    ),
    "Sum": lambda: qml.X(0) + 2 * qml.Z(1) - qml.Y(1) @ qml.Z(0),
    "Prod": lambda: qml.Y(1) @ qml.Z(0),
    "Hermitian": lambda: qml.Hermitian(MATRIX, [1, 0]),
    "Projector": lambda: qml.Projector([0, 1], [1, 0]),
    "state Projector": lambda: qml.Projector(np.array([0.6, 0, 0.8j, 0]), [0, 1]),
    "mixed terms": lambda: (
        0.5 * qml.Hadamard(1) @ qml.Y(0) + qml.Projector([1], [0]) @ qml.X(1) - qml.Z(1)
    ),
    "identity offset": lambda: 1e8 * qml.I(0) + qml.Z(0) + qml.Y(1),
    "correlated terms": lambda: qml.Z(0) + qml.Z(1) + 0.2 * qml.Z(0) @ qml.Z(1),
}
for _name, _make in OBSERVABLES.items():
    case(_name)(
        lambda device, make=_make: (measuring(device, lambda: qml.expval(make())), [params()])
    )


@case("string wires")
def _(device):
    measure = lambda: qml.expval(qml.Y("a") @ qml.Z("b") + qml.Y("b"))  # noqa: E731
    return measuring(device, measure, wires=("b", "a")), [params()]


def circuit_case(name, wires, values, *kinds):
    def register(body):
        case(name, *kinds)(lambda device: (qml.QNode(body, device(wires)), [params(values)]))

    return register


@circuit_case("template", 2, np.arange(6).reshape(1, 2, 3) * 0.4 + 0.3)
def _(weights):
    qml.AngleEmbedding(ROWS[0], wires=[0, 1])
    qml.StronglyEntanglingLayers(weights, wires=[0, 1])
    return qml.expval(qml.X(0) + qml.Y(1))


@circuit_case("QAOA", 3, [0.3, 0.5])
def _(x):
    cost = qml.Hamiltonian([1.0, 0.5], [qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2)])
    for wire in range(3):
        qml.Hadamard(wire)
    qml.qaoa.cost_layer(x[0], cost)
    qml.qaoa.mixer_layer(x[1], qml.qaoa.x_mixer(range(3)))
    return qml.expval(cost)


@circuit_case("functions of parameters", 2, X)
def _(x):
    ansatz([3 * x[0], x[0] * x[1] + 0.2, pnp.sin(x[2]) - x[1]])
    return qml.expval(qml.Z(0) + qml.Z(1))


@circuit_case("controlled rotations", 2, X)
def _(x):
    qml.RY(1.0, 0)
    qml.CRX(x[0], [0, 1])
    qml.ctrl(qml.RY(x[1], 0), 1, control_values=[0])
    qml.ControlledPhaseShift(x[2], [1, 0])
    return qml.expval(qml.X(0) + qml.Y(1))


@circuit_case("excitations", 4, [0.9, 0.5])
def _(x):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.Hadamard(0)
    qml.DoubleExcitation(x[0], range(4))
    qml.SingleExcitation(x[1], [1, 3])
    return qml.expval(qml.Z(3) + qml.X(0) + qml.X(1) @ qml.X(3))


@circuit_case("symbolic gates", 2, X)
def _(x):
    qml.StatePrep(np.array([0.6, 0, 0, 0.8]), [1, 0])
    qml.adjoint(qml.U3(x[0], x[1], 0.3, 0))
    qml.pow(qml.RY(x[2], 1), 2)
    qml.GlobalPhase(x[0])
    qml.exp(qml.X(0) @ qml.Y(1), 0.5j * x[1])
    return qml.expval(qml.Z(0) + qml.X(1))


@circuit_case("uneven frequencies", 2, [0.6])
def _(x):
    qml.evolve(qml.X(0) + np.sqrt(2) * qml.X(1) + 0.3 * qml.X(0) @ qml.X(1), x[0])
    return qml.expval(qml.Z(0) + qml.Z(1))


@circuit_case("unused parameter", 1, X)
def _(x):
    qml.RY(x[1], 0)
    return qml.expval(qml.X(0))


@circuit_case("mid-circuit measurement", 3, [1.2, 0.8])
def _(x):
    qml.RY(x[0], 0)
    outcome = qml.measure(0)
    qml.cond(outcome, qml.RY)(x[1], 1)
    return qml.expval(qml.X(1) + qml.Z(0))


@case("mid-circuit statistics")
def _(device):
    @qml.qnode(device(3))
    def circuit(x):
        qml.RY(x[0], 0)
        outcome = qml.measure(0, reset=True)
        qml.cond(outcome == 0, qml.RY)(x[1], 0)
        return qml.expval(2 * outcome), qml.expval(qml.Z(0))

    return lambda x: sum(circuit(x)), [params([1.2, 0.8])]


@circuit_case("trained channel", 1, [0.8, 0.2], NOISY)
def _(x):
    qml.RY(x[0], 0)
    qml.DepolarizingChannel(x[1], 0)
    return qml.expval(qml.Z(0))


def energy(device):
    return measuring(device, lambda: qml.expval(hamiltonian()))


@case("inserted noise", NOISY)
def _(device):
    return qml.noise.insert(energy(device), qml.AmplitudeDamping, 0.2), [params()]


@case("added noise", NOISY)
def _(device):
    def overrotate(op, **_):
        qml.RX(0.3 * op.parameters[0], op.wires)
        qml.PhaseDamping(0.3, op.wires)

    model = qml.NoiseModel({qml.noise.op_eq(qml.RX): overrotate})
    return qml.add_noise(energy(device), model), [params()]


@case("noise on the device", NOISY)
def _(device):
    noisy = lambda wires: qml.noise.insert(device(wires), qml.AmplitudeDamping, 0.2)  # noqa: E731
    return energy(noisy), [params()]


@case("split_non_commuting")
def _(device):
    return qml.transforms.split_non_commuting(energy(device)), [params()]


@case("several arguments")
def _(device):
    @qml.qnode(device(2))
    def circuit(angle, data, weights, scale=1.0):
        ansatz([angle * data[0], weights[0, 1], scale * weights[0, 0] + data[1]])
        return qml.expval(qml.Z(0) + qml.Z(1))

    data = pnp.array(ROWS[2], requires_grad=False)
    return functools.partial(circuit, scale=2.0), [params(0.3), data, params([[0.5, 1.0]])]


@case("affine wrapper")
def _(device):
    circuit = measuring(device, lambda: qml.probs(wires=[1, 0]))
    return lambda x: 1 - circuit(x)[1], [params()]


@case("one of many probabilities")
def _(device):
    @qml.qnode(device(9))
    def circuit(x):
        ansatz(x, (8, 2))
        return qml.probs()

    return lambda x: 1 - circuit(x)[1], [params()]


@case("several measurements")
def _(device):
    circuit = measuring(
        device, lambda: (qml.expval(qml.Z(0)), qml.probs(op=qml.Y(1)), qml.expval(qml.Y(0)))
    )

    def cost(x):
        z, p, y = circuit(x)
        return z - 2 * p[0] + y / 2

    return cost, [params()]


@case("product of two devices", NONLINEAR)
def _(device):
    first, second = energy(device), measuring(device, lambda: qml.expval(qml.Z(1)))
    return lambda x: first(x) * second(2 * x), [params()]


@case("variance", NONLINEAR)
def _(device):
    return measuring(device, lambda: qml.var(qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(1))), [params()]


@case("variance of a matrix", NONLINEAR)
def _(device):
    return measuring(device, lambda: qml.var(qml.Hermitian(MATRIX, [0, 1]))), [params()]


@case("trained coefficients")
def _(device):
    @qml.qnode(device(2))
    def circuit(x, c):
        ansatz(x)
        return qml.expval(qml.Hamiltonian(c, [qml.Z(0), qml.Y(0), qml.Z(1)]))

    return circuit, [params(), params([0.5, 0.0, 1.0])]


@case("regulariser")
def _(device):
    circuit = energy(device)
    return lambda x: circuit(x) + 0.1 * pnp.sum(x**2), [params()]


def model(device):
    @qml.qnode(device(2))
    def circuit(w, row):
        qml.AngleEmbedding(row, wires=[0, 1], rotation="Y")
        ansatz(w)
        return qml.expval(qml.Z(0))

    return circuit


@case("loop over data", NONLINEAR)
def _(device):
    circuit = model(device)

    def cost(w, bias):
        return sum((circuit(w, row) + bias - y) ** 2 for row, y in zip(ROWS, LABELS)) / 3

    return cost, [params(), params(0.1)]


@case("broadcast over data", NONLINEAR)
def _(device):
    circuit, labels = model(device), pnp.array(LABELS, requires_grad=False)
    return lambda w, a: pnp.mean((a * circuit(w, ROWS) - labels) ** 2), [params(), params(1.5)]


@case("broadcast of trained angles")
def _(device):
    @qml.qnode(device(1))
    def circuit(w):
        qml.RY(w[0] * np.linspace(0, 1, 9) + w[1], 0)
        return qml.expval(qml.Z(0))

    return lambda w: pnp.dot(circuit(w), np.arange(9.0)), [params([0.8, 0.3])]


@case("broadcast of states")
def _(device):
    @qml.qnode(device(2))
    def circuit(x):
        qml.AmplitudeEmbedding(ROWS, wires=[0], normalize=True)
        ansatz(x)
        return qml.expval(qml.Z(0))

    return lambda x: pnp.sum(circuit(x) * LABELS), [params()]


@case("distance of distributions", NONLINEAR)
def _(device):
    circuit = measuring(device, lambda: qml.probs(wires=[0, 1]))
    return lambda x: pnp.linalg.norm(circuit(x) - np.array([0.1, 0.2, 0.3, 0.4])) ** 2, [params()]


@case("logarithm")
def _(device):
    circuit = measuring(device, lambda: qml.probs(wires=[1]))
    return lambda x: -pnp.log(circuit(x)[0]), [params()]


@case("cases with where")
def _(device):
    circuit = energy(device)

    def cost(x):
        value = circuit(x)
        return pnp.where(value > 0, value, 0.1 * value)

    return cost, [params()]


@case("zero-noise extrapolation", NOISY)
def _(device):
    noisy = lambda wires: qml.noise.insert(device(wires), qml.DepolarizingChannel, 0.02)  # noqa: E731
    circuit = measuring(noisy, lambda: qml.expval(qml.Z(0)))
    folding, extrapolate = qml.noise.fold_global, qml.noise.richardson_extrapolate
    return qml.noise.mitigate_with_zne(circuit, [1, 3], folding, extrapolate), [params()]


def build(name, device="default.qubit", seed=1):
    """The cost and arguments of a case, and the devices that it runs on."""
    devices = []
    if name in NOISY and device == "default.qubit":
        device = "default.mixed"

    def make(wires):
        devices.append(qml.device(device, wires=wires, seed=seed + len(devices)))
        return devices[-1]

    return *CASES[name](make), devices


def flat(arrays):
    arrays = arrays if isinstance(arrays, tuple | list) else [arrays]
    return np.concatenate([np.ravel(np.asarray(array, dtype=float)) for array in arrays])


@functools.cache
def exact(name):
    """The value of a case, and its gradient by central differences of analytic values."""
    cost, args, _ = build(name)
    gradient, step = [], 1e-2 if name == "identity offset" else 1e-5
    for position, arg in enumerate(args):
        for index in np.ndindex(arg.shape) if arg.requires_grad else ():
            values = []
            for sign in (1, -1):
                moved = [np.array(a) for a in args]
                moved[position][index] += sign * step
                values.append(cost(*moved))
            gradient.append((values[0] - values[1]) / (2 * step))
    # On trainable arrays, PennyLane 0.45 evaluates the evolution under a sum wrongly.
    return float(cost(*map(np.array, args))), np.array(gradient, dtype=float)
