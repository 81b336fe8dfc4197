"""Generated Torch and JAX costs agree with the framework's own differentiation, or are refused.

ICANS_EXAMPLES=5000 makes a long run; add -s for its figures.
"""

import os
from collections import Counter

import generated_frameworks as generated
import jax
import pytest
import torch
from torch.nn import functional

from pennylane_icans.tracing.torch.operations import LAZY, function_name


@pytest.mark.filterwarnings("ignore:Implicit dimension choice")
@pytest.mark.parametrize(("name", "examples"), [("torch", 30), ("jax", 2)])
@pytest.mark.slow
def test_generated_costs(name, examples):
    own, seen, wrong = generated.framework(name), Counter(), []
    with jax.experimental.enable_x64():
        for seed in range(examples := int(os.environ.get("ICANS_EXAMPLES", examples))):
            steps = generated.draw(own, seed)
            try:
                seen[generated.outcome(own, steps, calls=2 if name == "torch" else 1)] += 1
            except Exception as error:
                wrong.append((seed, [step.name for step, *_ in steps], repr(error)[:300]))
    print(name, dict(seen), "wrong:", len(wrong), *wrong, sep="\n")
    assert not wrong
    assert seen["right in one job"] + seen["right after a look"] >= 0.7 * examples
    assert sum(n for kind, n in seen.items() if kind.startswith("refused")) <= 0.05 * examples


@pytest.mark.parametrize(
    ("name", "inputs", "outcome"),
    [
        ("view", (1, 2), "right after a look"),
        ("view", (2, 0), "right in one job"),
        ("cdist", (1, 2), "right in one job"),
        ("special_airy_ai", (2, 0), "right after a look, with a warning about the variance"),
    ],
)
def test_rare_torch_costs(name, inputs, outcome):
    own = generated.framework("torch")
    steps = {step.name: step for step in own.special_steps()}
    steps["cdist"] = generated.Step(name, lambda a, b, _: torch.cdist(a, b))
    steps["special_airy_ai"] = generated.Step(name, lambda a, b, _: torch.special.airy_ai(a))
    assert generated.outcome(own, [(steps[name], *inputs)]) == outcome


LABELS = torch.tensor([1, 0])
#: Calls of the listed functions whose arguments have none of the common forms.
CALLS = {
    "T": lambda a, b: a.T,
    "mT": lambda a, b: a.mT,
    "data": lambda a, b: a.data * b,
    "getitem": lambda a, b: a[LABELS, 1:],
    "setitem": lambda a, b: ((c := a * 1).__setitem__(0, b[1]), c)[1],
    "_to_copy": lambda a, b: torch.as_tensor(a, dtype=torch.float32),
    "to": lambda a, b: a.to(torch.float32),
    "type": lambda a, b: a.type(torch.float32),
    "narrow": lambda a, b: a.narrow(0, 1, 1),
    "permute": lambda a, b: a.permute(1, 0),
    "flip": lambda a, b: a.flip(0),
    "gather": lambda a, b: a.gather(1, LABELS[None]),
    "index_select": lambda a, b: a.index_select(1, LABELS),
    "where": lambda a, b: torch.where(a > 0.6, a, b),
    "mv": lambda a, b: torch.mv(a, b[0]),
    "bmm": lambda a, b: torch.bmm(a[None], b[None]),
    "einsum": lambda a, b: torch.einsum("ij,kj->ik", a, b),
    "conv1d": lambda a, b: functional.conv1d(a[None], b[None]),
    "conv2d": lambda a, b: functional.conv2d(a[None], b[None, None]),
    "max_pool2d": lambda a, b: functional.max_pool2d(a[None], 2),
    "avg_pool2d": lambda a, b: functional.avg_pool2d(a[None], 2),
    "log_sigmoid": lambda a, b: functional.logsigmoid(a),
    "acos": lambda a, b: (a / 2).acos() + (a / 3).acos_(),
    "asin": lambda a, b: (a / 2).asin() + (a / 3).asin_(),
    "binary_cross_entropy": lambda a, b: functional.binary_cross_entropy(a / 2, b),
    "soft_margin_loss": lambda a, b: functional.soft_margin_loss(a, torch.eye(2) * 2 - 1),
    "batch_norm": lambda a, b: torch.nn.BatchNorm1d(2).double().eval()(a),
    "nll_loss": lambda a, b: functional.nll_loss(a, LABELS),
}


def name_of(function):
    return function_name(function)[0]


@pytest.mark.parametrize("name", sorted(LAZY))
def test_each_listed_torch_function_is_right_in_one_job(name):
    own = generated.framework("torch")
    steps = [generated.Step(name, lambda a, b, _: CALLS[name](a, b))] if name in CALLS else []
    named = {function_name(f)[1]: key for key, f in own.functions.items() if name_of(f) == name}
    for key in () if steps else named.values():  # the plain form, and that in place
        found = (generated.step_of(own, key, form) for form in generated.FORMS)
        steps += [step for step in [next(filter(None, found), None)] if step]
    outcomes = {generated.outcome(own, [(step, 2, 0)]) for step in steps}
    assert outcomes - {"no reference"} == {"right in one job"}
