"""Random Torch and JAX costs, made of the framework's own functions, and how they are judged.

A cost is a list of steps on a pool of 2 by 2 arrays. It takes its measured values from ``circuit``,
so the same cost runs on our stand-ins, on an exact device, and on values with a little noise added.
"""

import warnings
from collections import namedtuple
from functools import cache, partial

import numpy as np
import pennylane as qml

import pennylane_icans as icans

SHOTS, NUDGE = 10**8, 1e-4
START = np.array([[0.5, 1.2], [0.8, 0.3]])
#: ``own`` marks a step that stops a gradient or has a rule of its own for it.
Step = namedtuple("Step", "name apply own", defaults=[False])
FORMS = {
    "(a)": lambda f, a, b: f(a),
    "(a, b)": lambda f, a, b: f(a, b),
    "(a, 0)": lambda f, a, b: f(a, 0),
    "(a, 2)": lambda f, a, b: f(a, 2),
    "(a, 0, 1)": lambda f, a, b: f(a, 0, 1),
    "(a, (2, 2))": lambda f, a, b: f(a, (2, 2)),
    "(a[0], b[1])": lambda f, a, b: f(a[0], b[1]),
    "([a, b])": lambda f, a, b: f([a, b]),
}


@qml.qnode(qml.device("default.qubit", seed=0))
def cosines(angles):
    qml.RY(angles, 0)
    return qml.expval(qml.Z(0))


def fitted(xp, result):
    """Make a real 2 by 2 array of any result. One that is so already is left as it is."""
    result = result[0] if isinstance(result, tuple | list) else result
    if tuple(result.shape) == (2, 2) and "float64" in str(result.dtype):
        return result
    flat = xp.real(result * xp.ones((), dtype=xp.float64)).reshape(-1)
    flat = flat.double() if hasattr(flat, "double") else flat
    return flat[
        [k % len(flat) for k in range(4)] if hasattr(flat, "double") else np.arange(4) % len(flat)
    ].reshape(2, 2)


class Torch:
    """The steps of Torch costs, and Torch's own gradient."""

    #: These return memory that is not set, reach beyond the tensors, or depend on every bit.
    SKIPPED = (
        "hash",
        "empty",
        "resize",
        "set_",
        "share",
        "pin",
        "cuda",
        "xpu",
        "storage",
        "new",
        "lu_",
        "ldl",
        "fbgemm",
        "pool",
        "quantiz",
        "strided",
        "backward",
        "norm_except",
        "batch_norm_",
    )

    def __init__(self):
        import torch

        self.xp = torch
        overridable = torch.overrides.get_overridable_functions()
        spaces = torch, torch.Tensor, torch.nn.functional, torch.linalg, torch.special, torch.fft
        self.functions = {
            f"{space.__name__}.{f.__name__}": f
            for space in spaces
            for f in overridable[space]
            if callable(f) and hasattr(f, "__name__")
            if f.__name__[0] != "_" or f.__name__[1] == "_"
            if not any(word in f.__name__ for word in self.SKIPPED)
        }

    def array(self, value):
        return self.xp.tensor(value, requires_grad=True)

    def stop(self, value):
        return value.detach()

    def gradient(self, cost, x):
        self.xp.manual_seed(0)
        value = cost(x := self.array(x))
        return value.item(), self.xp.autograd.grad(value, x)[0].numpy().ravel()

    def is_deterministic(self, call):
        state = self.xp.get_rng_state()
        call()
        return self.xp.equal(state, self.xp.get_rng_state())

    def special_steps(self):
        torch, functional = self.xp, self.xp.nn.functional

        class Reversed(torch.autograd.Function):
            forward = staticmethod(lambda _, value: 2 * value)
            backward = staticmethod(lambda _, slope: -slope)

        def hooked(a, b, state):
            (c := a * b).register_hook(lambda slope: 0.5 * slope) if (a * b).requires_grad else 0
            return c if a.requires_grad or b.requires_grad else a

        def filled(a, b, state):
            flat = (out := torch.zeros(2, 2, dtype=torch.float64)).view(-1)
            out[0][1], out[1] = a[0, 0], b[1]
            return flat

        def through_view(a, b, state):
            row = (c := a * 1)[0]
            c[:, 1] += b[0]
            row *= 2
            return c + row

        def unfollowed(a, b, state):
            c = a * 1
            with torch.no_grad():
                c += b
            c.data.mul_(0.5)
            return c

        def running_mean(a, b, state):
            state.setdefault("mean", torch.zeros(2, 2, dtype=torch.float64)).lerp_(a.detach(), 0.5)
            return b - state["mean"]

        def kept_mean(a, b, state):
            state["kept"] = 0.5 * state.get("kept", 0) + 0.5 * a.detach()
            return b

        def batch_norm(a, b, state):
            norm = state.setdefault("norm", torch.nn.BatchNorm1d(2, affine=False).double())
            return norm(torch.cat([a, b + 1]))

        return [
            Step("detach", lambda a, b, _: a.detach() * b, True),
            Step("Function", lambda a, b, _: Reversed.apply(a), True),
            Step("hook", hooked, True),
            Step("no_grad", unfollowed, True),
            Step("running mean", running_mean, True),
            Step("kept mean", kept_mean),
            Step("batch norm", batch_norm),
            Step("filled", filled),
            Step("view", through_view),
            Step("if", lambda a, b, _: a * b if a.sum() > b.sum() + 0.01 else a - b),
            Step("mask", lambda a, b, _: torch.cat([a[b > 0.45], b[0]])),
            Step("dropout", lambda a, b, _: functional.dropout(a, 0.3)),
            Step("noise", lambda a, b, _: a * torch.rand_like(b)),
        ]


class Jax:
    """The steps of JAX costs, and JAX's own gradient."""

    SKIPPED = (
        "empty",
        "save",
        "load",
        "from",
        "print",
        "vectorize",
        "get_",
        "set_",
        "einsum",
        "apply_",
    )

    def __init__(self):
        import jax

        self.jax, self.xp = jax, jax.numpy
        self.functions = {
            f"{space.__name__}.{name}": f
            for space in (jax.numpy, jax.numpy.linalg, jax.nn, jax.lax)
            for name, f in vars(space).items()
            if callable(f) and not isinstance(f, type) and name[0] != "_"
            if not any(word in name for word in self.SKIPPED)
        }
        self.stop, self.array = jax.lax.stop_gradient, jax.numpy.asarray

    def gradient(self, cost, x):
        value, gradient = self.jax.value_and_grad(cost)(self.array(x))
        return float(value), np.ravel(gradient)

    def is_deterministic(self, call):
        return True

    def special_steps(self):
        jax, jnp = self.jax, self.xp

        def scaled_back(factor, a, b, _):
            scale = jax.custom_vjp(lambda x: x)
            scale.defvjp(lambda x: (x, None), lambda _, slope: (jnp.full(2, factor) * slope,))
            return scale(a)

        def scaled_forward(factor, a, b, _):
            scale = jax.custom_jvp(lambda x: x)
            scale.defjvp(lambda x, change: (x[0], factor * change[0]))
            return jax.lax.cond(b[0, 0] > 0.4, scale, jnp.sin, a)

        return [
            *(Step(f"vjp {k}", partial(scaled_back, k), True) for k in (-0.5, 2.0)),
            *(Step(f"jvp {k}", partial(scaled_forward, k), True) for k in (-0.5, 2.0)),
            Step("stop", lambda a, b, _: jax.lax.stop_gradient(a) * b, True),
            Step(
                "at",
                lambda a, b, _: a.at[0].multiply(b[1], unique_indices=True).at[1, 1].set(b[0, 0]),
            ),
            Step("if", lambda a, b, _: a * b if a.sum() > b.sum() + 0.01 else a - b),
            Step("scan", lambda a, b, _: jax.lax.scan(lambda c, r: (c * r, c + r), b[0], a)[1]),
            Step("vmap", lambda a, b, _: jax.vmap(jnp.outer)(a, b)),
            Step("checkpoint", lambda a, b, _: jax.checkpoint(lambda v: jnp.sin(v) * b)(a)),
            Step("jit", lambda a, b, _: jax.jit(jax.nn.relu)(a - b + 0.01)),
        ]


@cache
def framework(name):
    return {"torch": Torch, "jax": Jax}[name]()


def step_of(own, name, form):
    """The step that calls a function in some form, or None if the framework rejects that."""

    def apply(a, b, _):
        return FORMS[form](own.functions[name], a * 1 if name.endswith("_") else a, b)

    def cost(x):
        return (fitted(own.xp, apply(x * 1, x.T * 0.7, {})) * x).sum()

    try:
        with warnings.catch_warnings(action="ignore"):
            value, gradient = own.gradient(cost, START)
            is_usable = own.is_deterministic(lambda: cost(own.array(START)))
    except Exception:
        return None
    is_own = any(word in name for word in ("detach", "stop", "requires_grad"))
    return (
        Step(name + form, apply, is_own)
        if is_usable and np.isfinite(gradient + value).all()
        else None
    )


def draw(own, seed):
    """Return the steps of a cost, each with the two entries of the pool that it takes."""
    rng, names, steps = np.random.default_rng(seed), sorted(own.functions), []
    special, count = own.special_steps(), rng.integers(1, 4)
    while len(steps) < count:
        if rng.random() < 0.35:
            step = special[rng.integers(len(special))]
        else:
            name, forms = rng.choice(names), rng.permutation(list(FORMS))
            step = next(filter(None, (step_of(own, str(name), str(form)) for form in forms)), None)
        if step:
            steps.append((step, -1 if rng.random() < 0.7 else 1, rng.integers(len(steps) + 3)))
    return steps


def cost_of(own, steps, circuit, state):
    """``state`` holds what the cost keeps from one call to the next."""

    def cost(x):
        pool = [0.3 * x + 0.2, x * 1, circuit(x.reshape(-1)).reshape(2, 2)]
        for step, first, second in steps:
            pool.append(fitted(own.xp, step.apply(pool[first], pool[second], state)))
        return (pool[-1] * (x + 1)).sum() + 0.5 * (pool[2] ** 2).sum()

    return cost


def side_effects(state):
    arrays = [part for v in state.values() for part in (v.buffers() if callable(v) else [v])]
    return np.array([entry for array in arrays for entry in array.reshape(-1).tolist()])


def expected_variance(own, steps, x, gradient):
    """The delta method on the framework's gradient, or None close to a kink or a pole."""
    if np.abs(gradient).max() > 1e12:  # Rounding would swallow the changes below.
        return None
    variance, angles = np.zeros(4), x.ravel()
    for k, axis in enumerate(np.eye(4)):
        for of_value, noise in (1, np.sin(angles[k]) ** 2), (0, np.cos(angles[k]) ** 2 / 2):

            def change(size, axis=axis, of_value=of_value):
                def circuit(a):
                    shape = of_value + (1 - of_value) * (a - own.stop(a))
                    return own.xp.cos(a) + own.stop(own.array(size * axis)) * shape

                return (own.gradient(cost_of(own, steps, circuit, {}), x)[1] - gradient) / size

            up = change(5 * NUDGE)
            if of_value and not np.allclose(up, change(-5 * NUDGE), rtol=0.05, atol=0.02):
                return None
            variance += up**2 * noise / SHOTS
    return variance if variance.max() < 0.01 else None  # Only a jump gives more.


def is_derivative(own, steps, x):
    """Whether the framework's gradient is the slope of its value, as that of ``eigh`` is not."""

    def at(point):
        with warnings.catch_warnings(action="ignore"):
            return own.gradient(cost_of(own, steps, cosines, {}), point)

    moves = 1e-6 * np.eye(4).reshape(4, 2, 2)
    slopes = [(at(x + move)[0] - at(x - move)[0]) / 2e-6 for move in moves]
    return np.allclose(slopes, at(x)[1], rtol=1e-3, atol=1e-4)


def outcome(own, steps, calls=1):
    """Say what became of a cost. Raise if its value, gradient, variance or effects are wrong."""
    ours, theirs, jobs, note = {}, {}, 0, ""
    for call in range(calls):
        x = START + 0.05 * call
        try:
            with warnings.catch_warnings(action="ignore"):
                value, gradient = own.gradient(cost_of(own, steps, cosines, theirs), x)
                variance = 0 if call else expected_variance(own, steps, x, gradient)
        except Exception:
            return "no reference"
        if variance is None or not np.isfinite(gradient + variance + value).all():
            return "no reference"
        getattr(own.xp, "manual_seed", bool)(0)
        optimizer = icans.baselines.GradientDescentOptimizer(shots=SHOTS, seed=call)
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                optimizer.step_and_cost(cost_of(own, steps, cosines, ours), own.array(x))
        except ValueError as error:
            if not str(error).startswith(("The cost", "The derivative", "A hook")):
                raise
            return f"refused: {str(error)[:40]}"
        found, label = optimizer.last_step, str([step.name for step, *_ in steps])
        reported, jobs = found.variance / found.shots, max(jobs, found.device_calls)
        margin = 6 * np.sqrt(reported + variance) + 2e-3 * (1 + np.abs(gradient).max())
        assert (np.abs(found.gradient - gradient) <= margin).all(), label
        assert abs(found.value - value) <= 5e-3 * (1 + abs(value)) + margin.max(), label
        np.testing.assert_allclose(
            side_effects(ours), side_effects(theirs), 5e-3, 5e-3, err_msg=label
        )
        if call or np.allclose(reported, variance, 0.2, 0.02 * variance.max() + 1e-12):
            continue
        if any("variance" in str(w.message) for w in warned):
            note = ", with a warning about the variance"
            continue
        # After a look, the variance does not follow a gradient that is stopped or rewritten.
        assert jobs > 1 and isinstance(own, Torch), (label, reported, variance)
        assert any(step.own for step, *_ in steps) or not is_derivative(own, steps, x), label
        note = ", with part of the variance"
    return ("right in one job" if jobs == 1 else "right after a look") + note
