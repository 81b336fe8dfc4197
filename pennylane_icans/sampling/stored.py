"""Check the part of a stored optimizer state that belongs to sampling."""

import math
from typing import Any

#: The field ``calibration`` is part of every state, and is empty without readout mitigation.
CALIBRATION_FORM = {
    "qubits": {str: {"shots": [float], "errors": [float], "squares": [float], "time": float}},
    "earned": float,
    "spent": int,
    "postponed": int,
}
NO_CALIBRATION = {"qubits": {}, "earned": 0.0, "spent": 0, "postponed": 0}


def checked(stored: Any, form: Any, name: str) -> Any:
    """Return a copy of a JSON value, or raise if it does not have the given form.

    A form is ``str``, ``int`` or ``float`` for such a value, where no number is negative; a list
    of one form; a dictionary with the form of each field; or ``{str: form}`` for any keys.
    """
    if isinstance(form, list) and isinstance(stored, list):
        return [checked(item, form[0], name) for item in stored]
    if isinstance(form, dict) and isinstance(stored, dict):
        forms = dict.fromkeys(stored, form[str]) if str in form else form
        if stored.keys() == forms.keys():
            return {key: checked(stored[key], forms[key], name) for key in forms}
    elif form is str and isinstance(stored, str):
        return stored
    elif form in (int, float) and type(stored) in (int, form) and 0 <= stored < math.inf:
        return form(stored)
    raise ValueError(f"it is damaged: {name} holds {stored!r}")
