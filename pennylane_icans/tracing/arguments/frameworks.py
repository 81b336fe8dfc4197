"""Find the framework of a cost's arguments, and handle its arrays and containers.

JAX and Torch are looked up and never imported: whoever has one of their arrays has loaded them.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pennylane.numpy import tensor

from pennylane_icans.errors import warn
from pennylane_icans.tracing.arguments import trees

_FRAMEWORK_OF_MODULE = {"torch": "Torch", "jax": "JAX", "jaxlib": "JAX", "tensorflow": "TensorFlow"}
_NUMPY_TYPES = float | np.ndarray | np.generic
#: For each argument that is trained, which of its leaves are.
Selection = dict[int, list[int]]


def foreign_framework(value: Any) -> str | None:
    """Return the name of an array's framework, or None for NumPy, autograd and non-arrays."""
    if isinstance(value, _NUMPY_TYPES) or not hasattr(value, "dtype"):
        return None
    roots = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return next(
        (_FRAMEWORK_OF_MODULE[root] for root in roots if root in _FRAMEWORK_OF_MODULE), None
    )


def mixed_frameworks_error(one: str, other: str, where: str) -> TypeError:
    """Return the error for a cost that uses two frameworks."""
    return TypeError(
        f"The cost mixes {one} and {other}: {where}. Derivatives cannot pass from one to the "
        "other. Keep all that is trained in one of them, and pass data as NumPy arrays."
    )


class Autograd:
    """Handles arrays of NumPy and ``pennylane.numpy``, also in lists, tuples and dicts."""

    name = "autograd"

    def leaves(self, tree: Any) -> list[Any]:
        """Return the items in a nested argument, in the order of the flat parameter vector."""
        return trees.leaves(tree)

    def with_leaves(self, tree: Any, new: Iterator[Any]) -> Any:
        """Return a copy of a nested argument that holds the ``new`` items."""
        return trees.with_leaves(tree, new)

    def to_numpy(self, leaf: Any) -> np.ndarray:
        """Convert a trained array to NumPy."""
        return np.asarray(leaf)

    def with_type_of(self, original: Any, values: np.ndarray) -> Any:
        """Convert ``values`` to the type of the trained array ``original``."""
        if isinstance(original, tensor):
            return tensor(values, requires_grad=True)
        return values if isinstance(original, np.ndarray) else values[()]

    def rounded(self, original: Any, values: np.ndarray) -> np.ndarray:
        """Round ``values`` to the precision that ``with_type_of`` would give them."""
        return values

    def select_trained(self, args: tuple) -> Selection:
        """Choose what is trained. Containers may hold data, so a bare trainable array wins."""
        if len(args) == 1 and (_is_plain_numpy(args[0]) or _requires_grad(args[0])):
            return {0: [0]}
        whole = {i: [0] for i, arg in enumerate(args) if _requires_grad(arg)}
        inside = {}
        for position, arg in enumerate(args):
            leaves = trees.leaves(arg) if isinstance(arg, trees.CONTAINERS) else []
            chosen = [k for k, leaf in enumerate(leaves) if _requires_grad(leaf)]
            if not chosen and len(args) == 1:
                chosen = [k for k, leaf in enumerate(leaves) if _is_plain_numpy(leaf)]
            if chosen:
                inside[position] = chosen
        for position in inside if whole else ():
            warn(
                f"Argument {position} is a {type(args[position]).__name__} that holds trainable "
                f"arrays. It stays frozen, because argument {next(iter(whole))} is trainable by "
                "itself. To train both, put them in one container; for data, use "
                "requires_grad=False."
            )
        return whole or inside


class Torch(Autograd):
    """Handles Torch tensors. Those that require a gradient are trained, and so is a sole one."""

    name = "Torch"

    def to_numpy(self, leaf: Any) -> np.ndarray:
        if leaf.device.type != "cpu":
            raise ValueError(
                f"A tensor of shape {tuple(leaf.shape)} is on {leaf.device}, and only the CPU is "
                "supported. Move the parameters and the data there with .cpu()."
            )
        leaf = leaf.detach().resolve_conj().resolve_neg()
        return (leaf.double() if leaf.is_floating_point() else leaf).numpy()

    def with_type_of(self, original: Any, values: np.ndarray) -> Any:
        torch = sys.modules["torch"]
        new = self._tensor(original, values)
        is_parameter = isinstance(original, torch.nn.Parameter)
        return (torch.nn.Parameter(new) if is_parameter else new).requires_grad_(
            original.requires_grad
        )

    def rounded(self, original: Any, values: np.ndarray) -> np.ndarray:
        return self._tensor(original, values).double().numpy()

    def _tensor(self, original: Any, values: np.ndarray) -> Any:
        torch = sys.modules["torch"]
        dtype = original.dtype if original.is_floating_point() else torch.get_default_dtype()
        return torch.tensor(values, dtype=dtype)

    def select_trained(self, args: tuple) -> Selection:
        if len(args) == 1 and foreign_framework(args[0]):
            return {0: [0]}
        found = (
            [k for k, leaf in enumerate(self.leaves(arg)) if _requires_grad(leaf)] for arg in args
        )
        return {position: chosen for position, chosen in enumerate(found) if chosen}


class Jax(Autograd):
    """Handles JAX pytrees. If an argument holds a JAX float array, all its floats are trained."""

    name = "JAX"

    def leaves(self, tree: Any) -> list[Any]:
        return sys.modules["jax"].tree.leaves(tree)

    def with_leaves(self, tree: Any, new: Iterator[Any]) -> Any:
        return sys.modules["jax"].tree.map(lambda _: next(new), tree)

    def to_numpy(self, leaf: Any) -> np.ndarray:
        return np.asarray(leaf, dtype=complex if np.iscomplexobj(leaf) else float)

    def with_type_of(self, original: Any, values: np.ndarray) -> Any:
        rounded = self.rounded(original, values)
        if foreign_framework(original):
            return sys.modules["jax"].device_put(rounded)
        return super().with_type_of(original, rounded)

    def rounded(self, original: Any, values: np.ndarray) -> np.ndarray:
        return values.astype(getattr(original, "dtype", float))

    def select_trained(self, args: tuple) -> Selection:
        jnp, selection = sys.modules["jax"].numpy, {}
        for position, arg in enumerate(args):
            floats = {
                k: leaf
                for k, leaf in enumerate(self.leaves(arg))
                if isinstance(leaf, float)
                or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact))
            }
            if any(map(foreign_framework, floats.values())):
                selection[position] = list(floats)
        if len(selection) > 1:
            warn(
                f"The arguments at positions {', '.join(map(str, selection))} hold JAX arrays of "
                "floats, and all of them are trained, unlike under jax.grad. Pass data by keyword "
                "or as NumPy arrays. To train them all without this warning, put them in one tuple."
            )
        return selection


FRAMEWORKS = {framework.name: framework for framework in (Autograd(), Torch(), Jax())}


def framework_of(args: Sequence[Any]) -> Autograd:
    """Return the framework of the arguments. Frozen arrays in containers count as data."""
    if all(isinstance(arg, _NUMPY_TYPES) for arg in args):  # the usual case
        return FRAMEWORKS["autograd"]
    found: dict[str, bool] = {}
    for arg in args:
        leaves = trees.leaves(arg)
        if "jax" in sys.modules and not isinstance(arg, np.ndarray):
            leaves = [item for leaf in leaves for item in sys.modules["jax"].tree.leaves(leaf)]
        for leaf in leaves:
            if name := foreign_framework(leaf) or ("autograd" if _requires_grad(leaf) else None):
                found[name] = found.get(name) or leaf is arg or _requires_grad(leaf)
    found = {name: True for name, is_trained in found.items() if is_trained} or found
    if "TensorFlow" in found:
        raise TypeError(
            "An argument is a TensorFlow tensor, and PennyLane itself has dropped TensorFlow. "
            "Write the cost in pennylane.numpy, JAX or Torch."
        )
    if len(found) > 1:
        one, other = list(found)[:2]
        raise mixed_frameworks_error(one, other, "its arguments hold arrays of both")
    if "JAX" in found and not _has_supported_jax():
        raise TypeError(
            f"An argument is an array of JAX {sys.modules['jax'].__version__}, which is too new "
            'for PennyLane and this package. Install the extra "jax", on Python 3.14, or write '
            "the cost in pennylane.numpy or Torch."
        )
    return FRAMEWORKS[next(iter(found), "autograd")]


def check_not_transformed() -> None:
    """Refuse to run inside ``jax.jit``, ``jax.grad`` or ``jax.vmap``."""
    core = getattr(sys.modules.get("jax"), "core", None)
    if core is not None and _has_supported_jax():
        with core.take_current_trace() as current, core.take_current_trace() as outermost:
            if type(current) is not type(outermost):
                raise TypeError(
                    "A step cannot run inside jax.jit, jax.grad, jax.vmap or jax.lax.scan: it "
                    "keeps state and counts shots. Call it from a Python loop. The cost itself may "
                    "stay under jax.jit."
                )


def _has_supported_jax() -> bool:
    """Later releases of JAX have removed members that PennyLane and the JAX front end use."""
    return hasattr(sys.modules["jax"].core, "take_current_trace")


def _requires_grad(arg: Any) -> bool:
    return bool(getattr(arg, "requires_grad", False))


def _is_plain_numpy(arg: Any) -> bool:
    return isinstance(arg, np.ndarray | np.number | float | int) and not isinstance(arg, tensor)
