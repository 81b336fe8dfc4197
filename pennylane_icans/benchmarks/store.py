"""Stored results: one line of JSON for each finished run, appended as it finishes."""

from __future__ import annotations

import json
import math
import os
import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pennylane_icans import formats

_HEADER = formats.header("row", 1)


@dataclass(frozen=True)
class Row:
    """One run. The lists have an entry for each budget in ``shots``, of which the first is zero.

    Attributes:
        key: a digest of the task, the settings and the seed
        floor: the lowest error that the ansatz is known to reach, or None
        error: the exact error after the last step that fits within each budget
        steps: the steps up to there; ``circuits`` and ``device_calls`` likewise
    """

    key: str
    task: str
    noise: str
    optimizer: str
    settings: dict[str, Any]
    seed: int
    floor: float | None
    shots: list[int]
    error: list[float]
    steps: list[int]
    circuits: list[int]
    device_calls: list[int]


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a file, each key once. A torn line loses only its own row."""
    rows: dict[str, Row] = {}
    try:
        lines = formats.read_text(Path(path)).split("\n")
    except (OSError, UnicodeError) as error:
        raise ValueError(f"The results {path} cannot be read ({error}). Check the path.") from error
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line:
            continue
        try:
            row = _parse(json.loads(line))
        except ValueError as error:
            start = formats.dumps(_HEADER)[:36]
            if not isinstance(error, json.JSONDecodeError) or not start.startswith(line[:36]):
                raise ValueError(
                    f"Line {number} of {path} is not a row that can be read: {error}. The file was "
                    "left as it is. Mend that line, or use another file."
                ) from error
            warnings.warn(f"Line {number} of {path} is torn, and was skipped.", stacklevel=4)
        else:
            rows.setdefault(row.key, row)
    return list(rows.values())


def _parse(stored: Any) -> Row:
    formats.check_header(stored, _HEADER)
    try:
        row = Row(**{field.name: stored[field.name] for field in fields(Row)})
        curves: Any = row.shots, row.error, row.steps, row.circuits, row.device_calls
        whole = len({len(curve) for curve in curves}) == 1 and len(row.shots) > 1
        numbers = [row.seed, row.floor or 0, *(value for curve in curves for value in curve)]
        if whole and all(map(math.isfinite, numbers)):
            return row
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is damaged ({error!r})") from error
    raise ValueError("it is damaged: its lists must be finite and of one length")


class RowFile:
    """A results file that is open for appending, with the rows that it held."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.rows = read_rows(self.path) if self.path.exists() else []
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # Writing the rows anew drops a torn line, and undoes what an editor did to the text.
            formats.write_atomically(self.path, "".join(_line(row) + "\n" for row in self.rows))
        except OSError as error:
            raise ValueError(f"{path} cannot be written ({error}). Choose another path.") from error

    def append(self, row: Row) -> None:
        """Add a finished run."""
        formats.append_line(self.path, _line(row))


def _line(row: Row) -> str:
    return formats.dumps({**_HEADER, **vars(row)})
