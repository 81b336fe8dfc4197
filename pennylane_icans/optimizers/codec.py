"""Optimizer state as plain JSON values, and back with every value checked."""

import dataclasses
import math
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    """Records become objects, arrays become lists, and NaN becomes null."""
    fields = _fields_of(value)
    if fields is not None:
        return {name: encode(item) for name, item in fields.items()}
    if isinstance(value, np.ndarray):
        return [None if _is_nan(item) else item for item in value.tolist()]
    if isinstance(value, tuple):
        return list(value)
    return value.item() if isinstance(value, np.generic) else value


def decode(stored: Any, template: Any, name: str = "state") -> Any:
    """Read ``stored`` as a value of the same types and shapes as ``template``.

    An empty array in the template stands for any length, NaN in it allows null, and None stands
    for a number or null. A plain tuple stands for any number of texts.
    """
    fields = _fields_of(template)
    if fields is not None:
        if not isinstance(stored, dict) or stored.keys() != fields.keys():
            raise ValueError(f"it is damaged: {name} must have the fields {', '.join(fields)}")
        return type(template)(**{key: decode(stored[key], fields[key], key) for key in fields})
    if isinstance(template, np.ndarray):
        if not isinstance(stored, list) or (template.size and len(stored) != template.size):
            raise ValueError(f"it is damaged: {name} must be a list of {template.size} numbers")
        example = template.flat[0].item() if template.size else 0.0
        return np.array([decode(item, example, name) for item in stored], dtype=template.dtype)
    if isinstance(template, tuple):
        if not isinstance(stored, list):
            raise ValueError(f"it is damaged: {name} must be a list")
        return tuple(decode(item, "", name) for item in stored)
    return _decode_scalar(stored, template, name)


def _fields_of(value: Any) -> dict[str, Any] | None:
    """Return the fields of a named tuple or a dataclass, and None for anything else."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _decode_scalar(stored: Any, template: str | float | None, name: str) -> str | float | None:
    allows_null = template is None or _is_nan(template)
    if stored is None and allows_null:
        return template
    if isinstance(template, str):
        is_valid = isinstance(stored, str)
    elif isinstance(template, int):
        is_valid = type(stored) is int and 0 <= stored < 2**63
    else:
        is_valid = type(stored) in (int, float) and math.isfinite(stored)
    if not is_valid:
        raise ValueError(f"it is damaged: {name} holds {stored!r}")
    return stored if isinstance(template, str | int) else float(stored)


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def encode_generator(rng: np.random.Generator | None) -> dict[str, str] | None:
    """A PCG64 state. Its integers are text, since JSON readers may round 128-bit numbers."""
    if rng is None:
        return None
    state = dict(rng.bit_generator.state)
    words = {**state["state"], "has_uint32": state["has_uint32"], "uinteger": state["uinteger"]}
    return {name: hex(word) for name, word in words.items()}


def decode_generator(stored: dict[str, str] | None) -> np.random.Generator | None:
    """The generator that ``encode_generator`` described."""
    if stored is None:
        return None
    words = {name: int(word, 16) for name, word in stored.items()}
    bits = np.random.PCG64()
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": words["state"], "inc": words["inc"]},
        "has_uint32": words["has_uint32"],
        "uinteger": words["uinteger"],
    }
    return np.random.Generator(bits)
