"""The score of one run, and the file that holds a line of JSON for each."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import pennylane_icans
from pennylane_icans.benchmarks.laws.problems import EDITION, LEAST_FALL

FORMAT = "pennylane-icans/law-row"
VERSION = 1
#: The optimizer of the rows that set the floor. They hold for every version of the default.
ADAM = "Adam"
_OPENING = json.dumps({"format": FORMAT})[:-1]


@dataclass(frozen=True, kw_only=True)
class Row:
    """One run on one problem. All costs but ``value`` are exact.

    Attributes:
        optimizer: ``ADAM``, or the name of a version of the default
        run: the name of its budget
        is_bounded: whether the problem had bounds. The file names this only where it had.
        spread: the standard deviation of the cost over random angles
        start: the cost at the start
        end: the cost at the result; at the start, if the run failed
        lowest_from_start: where exact descent from the start ends
        lowest_from_end: where exact descent from the result ends
        best_step: the lowest cost among some steps, spread evenly over the run
        value: what the run reported, with its ``standard_error``
        seconds: the CPU time of the optimizer
        warning: the first that the run gave
        failure: why the run did not end
    """

    edition: int = EDITION
    problem: int
    description: str = ""
    optimizer: str
    run: str
    is_bounded: bool = False
    spread: float
    start: float
    end: float
    lowest_from_start: float
    lowest_from_end: float
    best_step: float
    value: float | None = None
    standard_error: float | None = None
    method: str | None = None
    plan: str | None = None
    shots: int = 0
    steps: int = 0
    seconds: float = 0.0
    warning: str | None = None
    failure: str | None = None

    @property
    def key(self) -> tuple[int, str, str]:
        """What tells it from the other rows of its edition, with bounds or without."""
        return self.problem, self.optimizer, self.run

    @property
    def fall(self) -> float:
        """The cost at the start less the lowest end of exact descent, or the least fall."""
        lowest = min(self.lowest_from_start, self.lowest_from_end)
        return max(self.start - lowest, LEAST_FALL * self.spread)

    @property
    def left(self) -> float:
        """What exact descent still gains from the result, as a share of the fall."""
        return max(self.end - self.lowest_from_end, 0.0) / self.fall

    @property
    def rise(self) -> float:
        """How far the run ended above its start, as a share of the fall."""
        return (self.end - self.start) / self.fall


def current_rule() -> str:
    """Name the installed default by a digest of the package's code, less the benchmarks."""
    root = Path(pennylane_icans.__file__).parent
    digest = hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        if path.relative_to(root).parts[0] not in ("benchmarks", "cli.py"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def holds_law_rows(path: Path) -> bool:
    """Tell whether a file begins with such a row."""
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(2 * len(_OPENING))


def read_rows(path: Path, is_bounded: bool = False) -> list[Row]:
    """Return the rows of today's edition with bounds, or those without, each once.

    A torn line loses only its own row.
    """
    rows: dict[tuple[int, str, str], Row] = {}
    for number, line in enumerate(path.read_text("utf-8-sig").splitlines(), 1):
        if not line.strip():
            continue
        try:
            row = _parse(line)
        except (ValueError, TypeError) as error:
            if _is_torn(line):
                warnings.warn(f"Line {number} of {path} is torn, and was skipped.", stacklevel=2)
                continue
            raise ValueError(
                f"Line {number} of {path} is not a row of the laws that can be read: {error}. The "
                "file was left as it is. Mend that line, or use another file."
            ) from error
        if row.edition == EDITION and row.is_bounded == is_bounded:
            rows.setdefault(row.key, row)
    return list(rows.values())


def _parse(line: str) -> Row:
    stored = json.loads(line)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"its format is not {FORMAT!r}")
    if stored.get("version") != VERSION:
        raise ValueError(
            f"it has version {stored.get('version')!r}, and this release reads version {VERSION}"
        )
    return Row(**{field.name: stored[field.name] for field in fields(Row) if field.name in stored})


def _is_torn(line: str) -> bool:
    return _OPENING.startswith(line[: len(_OPENING)]) and not line.rstrip().endswith("}")


def _line_of(row: Row) -> str:
    stored = {"format": FORMAT, "version": VERSION, **asdict(row)}
    if not row.is_bounded:
        del stored["is_bounded"]
    return json.dumps(stored)


def append_rows(path: Path, rows: Iterable[Row]) -> None:
    """Add rows to a file, in place of a torn last line if it has one."""
    lines = list(map(_line_of, rows))
    with path.open("a+b") as file:
        file.seek(0)
        unfinished = file.read().rpartition(b"\n")[2]
        if _is_torn(unfinished.decode()):
            file.truncate(file.tell() - len(unfinished))
        else:
            file.write(b"\n")
        file.writelines(f"{line}\n".encode() for line in lines)
