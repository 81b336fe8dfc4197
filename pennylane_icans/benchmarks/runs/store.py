"""Stored results: one line of JSON for each finished run, appended as it finishes."""

import json
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pennylane_icans import formats
from pennylane_icans.spending.ledger import Prices

_HEADER = formats.header("row", 2)


@dataclass(frozen=True)
class Row:
    """One run. The lists have an entry for each budget in ``shots``, of which the first is zero.

    Attributes:
        key: a digest of the task, the settings and the seed
        floor: the lowest error that the ansatz is known to reach, or None
        error: the exact error after the last step that fits within each budget
        steps: the steps up to there; ``circuits`` and ``device_calls`` likewise
        prices: if the run was scored against a price, the fields of its ``Prices``
        price: the budgets of such a run; its ``shots`` are then those spent within each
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
    prices: dict[str, float] | None = None
    price: list[float] | None = None

    @property
    def budgets(self) -> Sequence[float]:
        """What the run is scored against."""
        return self.price or self.shots


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a file, each key once. A torn line loses only its own row."""
    return _distinct(row for row, _ in _whole_lines(path))


def _distinct(rows: Iterable[Row]) -> list[Row]:
    first: dict[str, Row] = {}
    for row in rows:
        first.setdefault(row.key, row)
    return list(first.values())


def _whole_lines(path: str | os.PathLike[str]) -> list[tuple[Row, str]]:
    whole = []
    try:
        lines = formats.read_text(Path(path)).split("\n")
    except (OSError, UnicodeError) as error:
        raise ValueError(f"The results {path} cannot be read ({error}). Check the path.") from error
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line:
            continue
        try:
            whole.append((_parse(json.loads(line)), line))
        except ValueError as error:
            if not (isinstance(error, json.JSONDecodeError) and _is_torn(line, error)):
                raise ValueError(
                    f"Line {number} of {path} is not a row that can be read: {error}. The file was "
                    "left as it is. Mend that line, or use another file."
                ) from error
            warnings.warn(f"Line {number} of {path} is torn, and was skipped.", stacklevel=5)
    return whole


def _is_torn(line: str, error: json.JSONDecodeError) -> bool:
    """Whether a line is the beginning of a row, and not a row with a mistake in it."""
    rest = line[error.pos :]
    cut = error.msg.startswith(("Unterminated", "Invalid \\u")) or not set(rest) & set(",]}")
    return cut and formats.dumps(_HEADER)[:36].startswith(line[:36])


def _parse(stored: Any) -> Row:
    formats.check_header(stored, _HEADER)
    try:
        row = Row(**{f.name: stored[f.name] for f in fields(Row) if f.name in stored})
        if (row.prices is None) != (row.price is None):
            raise ValueError("it is damaged: it must have both prices and price, or neither")
        Prices(**row.prices or {})
        curves: Any = row.budgets, row.shots, row.error, row.steps, row.circuits, row.device_calls
        is_whole = len({len(curve) for curve in curves}) == 1 and len(row.shots) > 1
        numbers = [row.seed, row.floor or 0, *(value for curve in curves for value in curve)]
        names = row.key, row.task, row.noise, row.optimizer
        if not all(isinstance(name, str) and name for name in names):
            raise ValueError(f"it is damaged: its key, task, noise and optimizer are {names}")
        if is_whole and all(map(math.isfinite, numbers)):
            return row
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is damaged ({error!r})") from error
    raise ValueError("it is damaged: its lists must be finite and of one length")


class RowFile:
    """A results file that is open for appending, with the rows that it held. Lock it first."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        whole = _whole_lines(self.path) if self.path.exists() else []
        self.rows = _distinct(row for row, _ in whole)
        try:
            # Writing the rows anew drops a torn line, and restores the encoding that we append in.
            formats.write_atomically(self.path, "".join(line + "\n" for _, line in whole))
        except OSError as error:
            raise ValueError(f"{path} cannot be written ({error}). Choose another path.") from error

    def append(self, row: Row) -> None:
        """Add a finished run."""
        stored = {**_HEADER, **vars(row)}
        if row.prices is None:  # Version 1 holds it, and so earlier releases can read it too.
            stored["version"] = 1
            del stored["prices"], stored["price"]
        formats.append_line(self.path, formats.dumps(stored))
