"""Torch training loops keep working when only the optimizer's line changes."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from torch import nn

import pennylane_icans as icans
from pennylane_icans.torch import Optimizer


@qml.qnode(qml.device("default.qubit", seed=0))
def cosine(angle):
    qml.RY(angle, 0)
    return qml.expval(qml.Z(0))


def parameter(value):
    return nn.Parameter(torch.tensor(value))


def exact_descent(stepsize=1e-9):
    return icans.baselines.GradientDescentOptimizer(stepsize, shots=10**7, seed=0)


def test_what_backward_is_called_on_is_minimised_and_fills_grad():
    optimizer = Optimizer([x := parameter(1.0)], exact_descent(0.1))

    def closure():
        optimizer.zero_grad()
        (loss := cosine(x)).backward(torch.tensor(2.0))
        (x**2).backward()
        return loss.detach()

    optimizer.step(closure)
    assert x.grad.item() == pytest.approx(2 - 2 * np.sin(1), abs=3e-3)
    assert x.item() == pytest.approx(1 - 0.1 * x.grad.item())
    with pytest.raises(ValueError, match="did not call backward"):
        optimizer.step(lambda: cosine(x).detach())


@pytest.mark.parametrize("make", [exact_descent, lambda: icans.AutoCANSOptimizer(min_shots=10**7)])
def test_parameters_of_another_optimizer_get_their_gradient(make):
    x, scale, bias = parameter(1.0), parameter([0.3, 0.8]), parameter(0.5)

    def loss():
        return ((cosine(x) * cosine(scale) + bias - 3) ** 2).sum()

    exact = torch.cat([part.ravel() for part in torch.autograd.grad(loss(), [x, scale, bias])])
    Optimizer([x], make()).step(loss)
    np.testing.assert_allclose(torch.hstack([x.grad, scale.grad, bias.grad]), exact, atol=0.02)


def test_a_running_mean_moves_once_a_step():
    optimizer, mean = Optimizer([x := parameter(1.0)], exact_descent()), torch.zeros(())

    def closure():
        mean.mul_(0.5).add_(0.5 * (value := cosine(x)).detach())
        return (value - 1) ** 2

    for step in range(1, 4):
        optimizer.step(closure)
        assert mean.item() == pytest.approx(np.cos(1) * (1 - 0.5**step), abs=2e-3)


def test_schedulers_and_clipping_warn():
    optimizer = Optimizer([x := parameter(1.0)])
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)

    def clipping():
        cosine(x).backward()
        nn.utils.clip_grad_norm_([x], 0.1)

    with pytest.warns(UserWarning, match="Turn clipping off"):
        optimizer.step(clipping)
    scheduler.step()
    with pytest.warns(UserWarning, match="Remove the scheduler"):
        optimizer.step(lambda: cosine(x))


def test_layers_are_unfrozen_and_added_and_the_shots_stay_counted():
    a, b, c = parameter(1.0), parameter(0.0).requires_grad_(False), parameter(0.0)
    optimizer = Optimizer([a, b], icans.AutoCANSOptimizer(seed=0))
    offset = 0.0

    def loss():
        return cosine(a + b + c - offset)

    with qml.Tracker(cosine.device) as tracker:
        for step in range(40):
            b.requires_grad_(step >= 2)
            if step == 4:
                optimizer.add_param_group({"params": [c]})
                # The first steps may have reached the minimum. This leaves c some way to go.
                offset = (a + b).item() - 1.0
            optimizer.step(loss)
    assert optimizer.total_shots_used == tracker.totals["shots"]
    assert min(b.item(), c.item()) > 0.05
    assert c.grad == a.grad
    assert loss() < -0.9
    optimizer.reset()
    assert (optimizer.total_shots_used, optimizer.optimizer.last_step) == (0, None)


@pytest.mark.filterwarnings("ignore:.*isinstance.treespec, LeafSpec")  # from Lightning
def test_a_lightning_trainer_trains_and_logs():
    lightning = pytest.importorskip("pytorch_lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.angle = parameter(1.0)

        def training_step(self, rows, _):
            self.log("loss", loss := cosine(self.angle + rows).mean())
            return loss

        def configure_optimizers(self):
            return Optimizer(self.parameters(), icans.AutoCANSOptimizer(seed=0))

    quiet = {f"enable_{name}": False for name in ("checkpointing", "progress_bar", "model_summary")}
    trainer = lightning.Trainer(max_epochs=8, logger=False, accelerator="cpu", **quiet)
    trainer.fit(model := Model(), torch.utils.data.DataLoader(torch.linspace(-0.1, 0.1, 20), 4))
    assert cosine(model.angle) < -0.9
    assert trainer.callback_metrics["loss"] < -0.5


def transfer_model(seed):
    @qml.qnode(qml.device("default.qubit", seed=seed))
    def circuit(inputs, weights):
        for wire in range(3):
            qml.H(wire)
            qml.RY(inputs[..., wire] * np.pi / 2, wire)
        for layer in weights:
            qml.CNOT([0, 1])
            qml.CNOT([1, 2])
            qml.AngleEmbedding(layer, range(3), rotation="Y")
        return [qml.expval(qml.Z(wire)) for wire in range(3)]

    torch.manual_seed(seed)
    layer = qml.qnn.TorchLayer(circuit, {"weights": (2, 3)}, lambda w: nn.init.normal_(w, std=0.01))
    return nn.Sequential(nn.Linear(512, 3), nn.Tanh(), layer, nn.Linear(3, 2))


@pytest.mark.parametrize("batch", [4, 240])
def test_a_wide_layer_trains_in_one_job_a_step_and_is_not_saturated(batch):
    net, labels = transfer_model(0), torch.arange(400) % 2
    signal = 0.4 * (2 * labels[:, None] - 1) * torch.randn(512)
    rows = torch.relu(0.6 + 0.7 * torch.randn(400, 512) + signal)
    optimizer = Optimizer(net.parameters(), icans.AutoCANSOptimizer(seed=0))

    def loss(drawn):
        return nn.functional.cross_entropy(net(rows[drawn]), labels[drawn])

    for step in range(40):
        drawn = torch.randperm(240)[:batch]
        optimizer.step(partial(loss, drawn))
        assert optimizer.optimizer.last_step.device_calls == 1
        assert optimizer.optimizer.last_step.circuits < 1000
        assert step > 3 or net[:2](rows).abs().mean() < 0.8
    assert (net(rows[240:]).argmax(1) == labels[240:]).float().mean() > 0.95
