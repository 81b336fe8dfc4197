"""What is Torch's own: modules, the optimizer class, changes in place, dropout and batch norm."""

import copy

import numpy as np
import pennylane as qml
import pytest
import torch
from framework_cases import ROWS, WEIGHTS, array, check_close, flat, layer, own_gradient
from torch import nn
from torch.nn import functional

import pennylane_icans as icans
from pennylane_icans.torch import Optimizer

DEVICE, X = qml.device("default.qubit", seed=0), torch.tensor(ROWS)


@qml.qnode(DEVICE)
def model(w, row):
    layer(w, row)
    return qml.expval(qml.Z(0))


@qml.qnode(DEVICE)
def observed(w):
    qml.BasisState(torch.tensor([1, 0]), [0, 1])
    layer(w, X[0])
    fixed = qml.Hermitian(torch.tensor([[1.0, 2.0], [2.0, 0.0]]), 0)
    return qml.expval(qml.dot([w[0] ** 2, 0.5], [qml.X(0), qml.Z(1)])), qml.var(fixed)


class Own(torch.autograd.Function):
    forward = staticmethod(lambda context, value: 2 * value[0])
    backward = staticmethod(lambda context, slope: slope.expand(3))


class ThroughNumPy(torch.autograd.Function):
    forward = staticmethod(lambda context, value: torch.tensor(2 * value.detach().numpy()))
    backward = staticmethod(lambda context, slope: 3 * slope)


bound_own = Own.apply
bound_through_numpy = ThroughNumPy.apply


def clipped(w):
    (w := w * 1).register_hook(lambda slope: slope.clamp(-0.1, 0.1))
    return w


def aliased(w):
    view = (z := model(w, X))[0]
    z *= 2
    return view


def earlier_view(w):
    whole = (out := torch.zeros(1, 1, dtype=torch.float64)).view(-1)
    out[0][0] = model(w, X[0])
    return whole.sum() + model(w, X[1])


def changed_unseen(w):
    z = model(w, X) * 1
    with torch.no_grad():
        z += 0.5
    z.data.clamp_(0.1, 1.0)
    return (z**2).sum()


def hooked(w):
    if (z := model(w, X[0])).requires_grad:
        z.register_hook(lambda slope: -slope)
    return z


def filled(w):
    out, other, total = torch.zeros(3), torch.ones(2), torch.zeros(())
    for k in range(3):
        out[k] = model(w, X[k])
    out[1:] *= w[0]
    other[1] += out[0]
    total += functional.relu(out, inplace=True).sum()
    return total * other.sum()


def without_gradient(w):
    with torch.no_grad():
        weight = 2 * model(w, X[1])
    return weight * model(w, X[0])


COSTS = {
    "in place": filled,
    "own derivative": lambda w: Own.apply(model(w, X)) ** 2,
    "own derivative, bound": lambda w: bound_own(model(w, X)) ** 2,
    "own derivative, in NumPy": lambda w: bound_through_numpy(model(w, X)).sum(),
    "aliased": aliased,
    "earlier view": earlier_view,
    "changed unseen": changed_unseen,
    "hook": hooked,
    "full_like": lambda w: torch.full_like(z := model(w, X[0]), z.detach()) * z,
    "new_tensor": lambda w: (z := model(w, X[0])).new_tensor(z.detach().numpy()) * z,
    "cdist": lambda w: torch.cdist(model(w, X)[None], X.T).sum(),
    "chained": lambda w: model(w * model(w, X[1]), X).square().sum(),
    "chained rows": lambda w: model(w, torch.stack([model(w, X), X[:, 0]], 1).asinh()).sum(),
    "no_grad": without_gradient,
    "observables": lambda w: sum(observed(w)),
    "detach": lambda w: (z := model(w, X[0])) * (z + w[0]).detach(),
    "as_tensor": lambda w: torch.as_tensor(model(w, X[0]), dtype=torch.float32) ** 2,
    "where": lambda w: torch.where((z := model(w, X)) > 0.3, z, -2 * z).sum(),
    "mask": lambda w: (z := model(w, X))[z > 0.3].sum(),
    "max": lambda w: model(w, X).max(dim=0).values,
    "checked range": lambda w: functional.binary_cross_entropy(model(w, X[0]) - 0.26, X[0, 0]),
    "cross-entropy": lambda w: functional.cross_entropy(model(w, X)[None] * w, torch.tensor([1])),
    "norm": lambda w: torch.linalg.norm(model(w.tanh(), X)) ** 2 + 0.1 * w.square().sum(),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_gradient_is_that_of_torch(name):
    w = array("torch", WEIGHTS)
    estimate = icans.estimate_gradient(COSTS[name], w, shots=10**8, seed=0, plan="lean")
    check_close(estimate, own_gradient("torch", COSTS[name], w))


def test_a_sparse_embedding_is_trained():
    def cost(table):
        return model(functional.embedding(torch.tensor([0]), table, sparse=True)[0], X[0])

    table = array("torch", np.array([WEIGHTS, WEIGHTS]))
    exact = torch.autograd.grad(cost(table), table)[0].to_dense()
    check_close(icans.estimate_gradient(cost, table, shots=10**8, seed=0), flat([exact]))


def network(*extra, seed=0):
    @qml.qnode(qml.device("default.qubit", seed=seed))
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.BasicEntanglerLayers(weights, range(2))
        return [qml.expval(qml.Z(wire)) for wire in range(2)]

    torch.manual_seed(seed)
    quantum = qml.qnn.TorchLayer(circuit, {"weights": (2, 2)})
    before, after = ([make() for make in extra] for _ in range(2))
    return nn.Sequential(nn.Linear(2, 2), *before, quantum, *after, nn.Linear(2, 2))


def loss_of(net):
    return functional.cross_entropy(net(X.float()), torch.tensor([0, 1, 1]))


def test_dropout_and_batch_statistics_are_as_in_one_forward_pass():
    net, twin = (network(lambda: nn.BatchNorm1d(2), lambda: nn.Dropout(0.3)) for _ in range(2))
    optimizer = Optimizer(net.parameters(), icans.baselines.GradientDescentOptimizer(shots=10**8))
    torch.manual_seed(1)
    loss = optimizer.step(lambda: loss_of(net))
    after = torch.rand(1)
    torch.manual_seed(1)
    (exact := loss_of(twin)).backward()
    assert after == torch.rand(1)
    assert loss.item() == pytest.approx(exact.item(), abs=2e-3)
    check_close(optimizer.optimizer.last_step, flat([p.grad for p in twin.parameters()]))
    np.testing.assert_allclose(flat(net.buffers()), flat(twin.buffers()), atol=1e-3)
    net[-3].eval()  # A running mean of measured values is a look, which a quote cannot pass.
    before = flat(net.buffers())
    icans.quote(lambda w: loss_of(net) * w, torch.ones(()))
    assert flat(net.buffers()).tolist() == before.tolist()


def test_the_usual_closure_and_frozen_parameters():
    net, calls = network(), []
    net[0].requires_grad_(False)
    start = copy.deepcopy(net.state_dict())
    # The step corrects its value for bias, and a logged one is plain. Shots shrink that gap.
    optimizer = Optimizer(net.parameters(), icans.AutoCANSOptimizer(min_shots=200))

    def closure():
        optimizer.zero_grad()
        (loss := loss_of(net)).backward()
        calls.append(loss.detach())
        return loss

    with qml.Tracker(net[1].qnode.device) as tracker:
        losses = [optimizer.step(closure).item() for _ in range(30)]
    assert optimizer.total_shots_used == tracker.totals["shots"]
    assert [loss.item() for loss in calls] == pytest.approx(losses, abs=0.05)
    assert loss_of(net) < losses[0] - 0.1
    for name, value in net.state_dict().items():
        assert torch.equal(value, start[name]) == name.startswith("0.")


def test_a_saved_state_resumes_to_the_same_parameters(tmp_path):
    nets = network(), network()
    first = Optimizer(nets[0].parameters(), icans.AutoCANSOptimizer(seed=0))
    for _ in range(3):
        first.step(lambda: loss_of(nets[0]))
    torch.save([nets[0].state_dict(), first.state_dict()], tmp_path / "saved.pt")
    second = Optimizer(nets[1].parameters())
    for holder, state in zip((nets[1], second), torch.load(tmp_path / "saved.pt")):
        holder.load_state_dict(state)
    for net, optimizer in zip(nets, (first, second)):
        for _ in range(3):
            optimizer.step(lambda net=net: loss_of(net))
    assert flat(nets[0].parameters()).tolist() == flat(nets[1].parameters()).tolist()
    assert first.total_shots_used == second.total_shots_used


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda w: Own.apply([model(w, X[0])]), "inside a container"),
        (lambda w: model(clipped(w), X[0]), "not linear in the gradient"),
        (lambda w: model(array("torch", WEIGHTS), X[0]), "does not use the tensors"),
        (lambda w: torch.autograd.grad(model(w, X[0]), w)[0].sum(), "differentiates a QNode"),
        (lambda w: torch.vmap(lambda row: model(w, row))(X).sum(), "torch.vmap"),
        (lambda w: model(w, X[0].to("meta")), "only the CPU"),
    ],
)
def test_refusals_come_before_any_shot(cost, message):
    with qml.Tracker(DEVICE) as tracker, pytest.raises(ValueError, match=message):
        icans.AutoCANSOptimizer().step(cost, array("torch", WEIGHTS))
    assert not tracker.totals


def test_a_result_without_a_gradient_is_refused():
    with pytest.raises(ValueError, match=r"torch\.stack"):
        icans.estimate_gradient(lambda w: torch.tensor([model(w, X[0])]), array("torch", WEIGHTS))


@pytest.mark.parametrize("wrap", [lambda f: f, torch.no_grad()])
def test_the_error_bar_of_a_model_needs_no_gradient(wrap):
    net = network()
    found = [icans.estimate_value(wrap(lambda: loss_of(net)), seed=seed) for seed in range(30)]
    spread = np.std([estimate.value for estimate in found])
    assert 0.6 < np.mean([estimate.standard_error for estimate in found]) / spread < 1.6


def test_bad_use_of_the_optimizer():
    net = network()
    with pytest.raises(TypeError, match="must run the model itself"):
        Optimizer(net.parameters()).step()
    with pytest.raises(ValueError, match="'lr'"):
        Optimizer([{"params": net.parameters(), "lr": 0.1}])
    with pytest.raises(ValueError, match="none named 'icans'"):
        Optimizer(net.parameters()).load_state_dict(torch.optim.SGD(net.parameters()).state_dict())
    with pytest.raises(ValueError, match="only the CPU"):
        Optimizer(net.to("meta").parameters()).step(lambda: loss_of(net))
