"""Cache keys for JAX functions, equal only if their values and derivatives are computed alike."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

#: The printed form of these does not show their rules, which are Python functions.
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})


def function_key(function: Callable[..., Any], avals: Sequence[Any]) -> tuple[Hashable, bool]:
    """Return a key for a function of some arrays, and whether it has a derivative of its own.

    A custom rule may read anything, so it is run, and the key holds the backward pass it gives.
    """
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    names: set[str] = set()
    key = _key(jax.make_jaxpr(lambda *args: function(*args))(*shapes), names)

    def backward(args: list[Any], cotangents: list[Any]) -> Any:
        def real_results(*args: Any) -> list[Any]:
            return [r for r in jax.tree.leaves(function(*args)) if _is_inexact(r)]

        return jax.vjp(real_results, *args)[1](cotangents)

    if names & _CUSTOM:
        results = jax.tree.leaves(jax.eval_shape(lambda *args: function(*args), *shapes))
        try:
            key = (
                key,
                _key(jax.make_jaxpr(backward)(shapes, [*filter(_is_inexact, results)]), names),
            )
        except ValueError, TypeError, NotImplementedError:  # It may never be differentiated.
            key = object()
    return key, bool(names & {*_CUSTOM, "stop_gradient"})


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _key(value: Any, names: set[str]) -> Hashable:
    """Return the whole content of a jaxpr or a parameter, and add its primitives to ``names``."""
    if isinstance(value, ClosedJaxpr):
        return _key((value.jaxpr, value.consts), names)
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value, names)
    if isinstance(value, tuple | list):
        return type(value), *(_key(item, names) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.dtype, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else object()


def _jaxpr_key(jaxpr: Jaxpr, names: set[str]) -> Hashable:
    numbers: dict[Any, int] = {}

    def of_variables(variables: Sequence[Any]) -> Hashable:
        return tuple(
            (
                v.aval,
                _key(v.val, names)
                if isinstance(v, Literal)
                else numbers.setdefault(v, len(numbers)),
            )
            for v in variables
        )

    parts = [of_variables([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        names.add(name := equation.primitive.name)
        params = equation.params["call_jaxpr"] if name in _CUSTOM else list(equation.params.items())
        variables = of_variables([*equation.invars, *equation.outvars])
        parts.append((equation.primitive, _key(params, names), variables))
    return *parts, of_variables(jaxpr.outvars)
