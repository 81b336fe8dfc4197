"""The checkpoint of ``minimize``: a state file that is replaced, and a history that grows.

The state file says how many history lines belong to it. A line is appended before the state is
replaced, so a crash between the two leaves one line too many, which is dropped.
"""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pennylane_icans import formats
from pennylane_icans.driver.driver import Call
from pennylane_icans.errors import warn
from pennylane_icans.gradients.value import Value
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.migration import VERSION, Stored, upgraded_checkpoint
from pennylane_icans.optimizers.referee import Check
from pennylane_icans.optimizers.result import Ending, Limits, StepRecord
from pennylane_icans.sampling.providers import provider_for
from pennylane_icans.spending.ledger import Bill, Prices, price_of
from pennylane_icans.tracing.fingerprint import identify
from pennylane_icans.tracing.identity import Problem

_HEADER = formats.header("checkpoint", VERSION)
#: A random cost may match the digests of versions 1 and 2 in any of so many calls.
_TRIES = 4


class SavedRun(NamedTuple):
    """A run as far as it has come.

    Attributes:
        start: the parameters at which it began
        earlier: what the optimizer had spent before that
        checks: those of its referee
        reserve: the part of its budget that it keeps for the end, once that is settled
        ending: how it ended, if no step has followed
    """

    start: np.ndarray
    earlier: Bill
    history: list[StepRecord]
    checks: Sequence[Check] = ()
    reserve: float | None = None
    ending: Ending | None = None


class _Written(NamedTuple):
    """How many records the history file holds, their checksum, and the bytes that they fill."""

    steps: int = 0
    checksum: int = 0
    size: int = 0


class Checkpoint:
    """Saves and restores one run. Inside its ``with`` block no other process can use the files.

    Attributes:
        prices: those of the run; before ``open``, those that were saved
        limits: likewise
    """

    def __init__(self, path: str | os.PathLike[str], call: Call) -> None:
        self.path = Path(path).expanduser()
        self.prices: Prices | None = None
        self.limits = Limits()
        self._history_path = self.path.with_name(self.path.name + ".history")
        self._call = call
        self._problem: Stored = {}
        self._earlier = Bill()
        self._stored: Stored | None = None
        self._written = _Written()

    def __enter__(self) -> Checkpoint:
        with ExitStack() as stack:
            stack.enter_context(formats.locked(self.path, "checkpoint"))
            if self.path.exists():
                try:
                    self._stored = self._read_state()
                except (ValueError, OSError) as error:
                    raise self._refusal(error) from error
                if self._stored.get("prices"):
                    self.prices = Prices(**self._stored["prices"])
                self.limits = Limits(**self._stored.get("limits", {}))
            self._lock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.close()

    def open(self, controls: Controls, prices: Prices | None, limits: Limits) -> SavedRun:
        """Load the optimizer and return the run so far, or start the files of a new run."""
        if self.prices not in (None, prices):
            raise self._refusal(f"it was made with {self.prices}, not {prices}")
        self._controls = controls
        self.prices = prices
        self.limits = limits
        if self._stored is not None:
            return self._resume(self._stored)
        arguments = self._call.arguments
        self._earlier = controls.total
        problem = Problem(*self._call, arguments.x)
        self._problem = {
            "shapes": [list(shape) for shape in arguments.shapes],
            "start": arguments.x.tolist(),
            "aspects": problem.digests(),
            "machines": _machines(problem),
        }
        try:
            formats.write_atomically(self._history_path, "")
            self.save([], [], None, None)
        except OSError as error:
            raise ValueError(
                f"The checkpoint {self.path} cannot be written ({error}). Choose another path."
            ) from error
        return SavedRun(arguments.x, self._earlier, [])

    def save(
        self,
        history: Sequence[StepRecord],
        checks: Sequence[Check],
        reserve: float | None,
        ending: Ending | None,
    ) -> None:
        """Save the optimizer, and those records that are new."""
        new_records = history[self._written.steps :]
        if new_records and self._history_path.stat().st_size > self._written.size:
            os.truncate(self._history_path, self._written.size)  # A failed write left a part.
        for record in new_records:
            self._append(record)
        body = {
            "problem": self._problem,
            "earlier": codec.encode(self._earlier),
            "prices": codec.encode(self.prices),
            "limits": codec.encode(self.limits),
            "checks": [codec.encode(check) for check in checks],
            "reserve": reserve,
            "ending": codec.encode(ending),
            "history": {"steps": self._written.steps, "checksum": self._written.checksum},
            "optimizer": self._controls.optimizer.state_dict(),
        }
        text = formats.dumps({**_HEADER, "checksum": _checksum(body), **body})
        formats.write_atomically(self.path, text + "\n")

    def _append(self, record: StepRecord) -> None:
        flat = self._call.flat(record.params)
        fields = codec.encode(replace(record, params=flat))
        del fields["price"]  # It follows from the prices of the run.
        line = formats.dumps(fields)
        formats.append_line(self._history_path, line)
        self._written = _Written(
            steps=self._written.steps + 1,
            checksum=_checksum(fields, self._written.checksum),
            size=self._written.size + len(line) + 1,
        )

    def _refusal(self, cause: object) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} cannot be resumed: {cause}. It was left as it is. "
            "To resume it, repeat the call that made it. For a new run, pass another path."
        )

    def _resume(self, stored: Stored) -> SavedRun:
        try:
            self._check_settings(stored)
            lines = self._read_history(stored["history"])
            history = [self._record(line) for line in lines]
        except (ValueError, OSError) as error:
            raise self._refusal(error) from error
        if aspect := self._difference(stored["problem"]):
            raise self._refusal(f"it is of a different problem, with other {aspect}")
        arguments = self._call.arguments
        start = np.array(stored["problem"]["start"])
        latest = self._call.flat(history[-1].params) if history else start
        if not (np.array_equal(start, arguments.x) or np.array_equal(latest, arguments.x)):
            warn(f"Resuming {self.path}, which began at other parameters than those given.")

        machines = _machines(Problem(*self._call, start))
        earlier_machines = stored["problem"].get("machines", machines)
        if machines != earlier_machines:
            warn(
                f"Resuming {self.path} on {', '.join(machines)}, though it last ran on "
                f"{', '.join(earlier_machines)}. Its history and bill will mix the two. To keep "
                "them apart, pass another path."
            )

        self._controls.load(stored["optimizer"])
        stored = upgraded_checkpoint(stored, lines)
        self._problem = {**stored["problem"], "machines": machines}
        self._earlier = Bill(**stored["earlier"])
        text = "".join(formats.dumps(line) + "\n" for line in lines)
        formats.write_atomically(self._history_path, text)
        self._written = _Written(len(lines), stored["history"]["checksum"], len(text))
        checks = [
            Check(check["step"], Bill(**check["spent"]), Value(**check["value"]))
            for check in stored["checks"]
        ]
        ending = stored["ending"]
        if ending:
            ending = Ending(**{**ending, "limits": Limits(**ending["limits"])})
        return SavedRun(start, self._earlier, history, checks, stored["reserve"], ending)

    def _difference(self, problem: Stored) -> str | None:
        """Name what differs between the stored problem and this one."""
        start = np.array(problem["start"])
        if "aspects" in problem:
            return Problem(*self._call, start).difference(problem["aspects"])
        calls = [identify(*self._call, start)[0] for _ in range(_TRIES)]
        for name, digest in problem["digests"].items():
            if all(call[name] != digest for call in calls):
                return name
        return None

    def _read_state(self) -> Stored:
        try:
            stored = json.loads(formats.read_text(self.path))
        except ValueError as error:
            raise ValueError(f"it is damaged, or not JSON ({error})") from error
        formats.check_header(stored, _HEADER)
        body = {name: stored[name] for name in stored if name not in (*_HEADER, "checksum")}
        if stored.get("checksum") != _checksum(body):
            raise ValueError("it is damaged: its content does not match its checksum")
        return body

    def _check_settings(self, stored: Stored) -> None:
        shapes = [tuple(shape) for shape in stored["problem"]["shapes"]]
        given_shapes = list(self._call.arguments.shapes)
        if shapes != given_shapes:
            raise ValueError(
                f"it is of a different problem, whose parameters have the shapes {shapes} and not "
                f"{given_shapes}"
            )
        saved = self._controls.settings_in(stored["optimizer"])
        for name, value in self._controls.settings.items():
            # A run may gain prices, and keeps those and the choices that it has.
            stored_value = saved.get(name)
            is_open = value == "auto" or (name == "prices" and None in (stored_value, value))
            if stored_value != value and not is_open:
                raise ValueError(f"it was made with {name}={stored_value!r}, not {name}={value!r}")

    def _read_history(self, expected: dict[str, int]) -> list[Stored]:
        if not expected["steps"]:
            return []
        if not self._history_path.exists():
            raise ValueError(f"its history {self._history_path} is missing; keep the two together")
        try:
            texts = filter(str.strip, formats.read_text(self._history_path).split("\n"))
            lines = [json.loads(text) for text in list(texts)[: expected["steps"]]]
        except ValueError:
            lines = []
        checksum = 0
        for line in lines:
            checksum = _checksum(line, checksum)
        if len(lines) != expected["steps"] or checksum != expected["checksum"]:
            raise ValueError(f"its history {self._history_path} is damaged")
        return lines

    def _record(self, line: Stored) -> StepRecord:
        spent = Bill(line["shots_used"], line["circuits"], line["device_calls"])
        fields = {
            **line,
            "params": self._call.arguments.output(np.array(line["params"], dtype=float)),
            "shots": np.array(line["shots"]),
            "job_ids": tuple(line.get("job_ids", ())),
            "price": price_of(spent, self.prices),
        }
        return StepRecord(**fields)


def _machines(problem: Problem) -> list[str]:
    return sorted({provider_for(device).label for device in problem.devices()})


def _checksum(value: Any, previous: int = 0) -> int:
    """Sum the content and not the text, so that an editor may lay the file out anew."""
    canonical = json.loads(json.dumps(value), parse_int=float)
    return zlib.crc32(json.dumps(canonical, sort_keys=True).encode(), previous)
