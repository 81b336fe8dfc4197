"""The checkpoint of ``minimize``: a state file that is replaced, and a history that grows.

The state file says how many history lines belong to it. A line is appended before the state is
replaced, so a crash between the two leaves one line too many, which is dropped.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pennylane_icans import formats
from pennylane_icans.errors import warn
from pennylane_icans.gradients.value import Value
from pennylane_icans.optimizers import codec
from pennylane_icans.optimizers.controls import Controls
from pennylane_icans.optimizers.result import Ending, StepRecord
from pennylane_icans.spending.ledger import Bill, Prices, price_of
from pennylane_icans.tracing.arguments import Arguments
from pennylane_icans.tracing.fingerprint import identify
from pennylane_icans.tracing.identity import Problem

_HEADER = formats.header("checkpoint", 4)


class Checkpoint:
    """Saves and restores one run. Inside its ``with`` block no other process can use the files.

    Attributes:
        earlier: what the optimizer had spent before the run began
        prices: those of the run; before ``open``, those that were saved
        start_value: the cost at the start, if the first step measured it
        ending: how the run ended, if no step has followed
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        cost: Callable[..., Any],
        arguments: Arguments,
        kwargs: dict[str, Any],
    ) -> None:
        self.path = Path(path).expanduser()
        self.prices: Prices | None = None
        self.start_value: Value | None = None
        self.ending: Ending | None = None
        self._history_path = self.path.with_name(self.path.name + ".history")
        self._cost, self._arguments, self._kwargs = cost, arguments, kwargs
        self._problem: dict[str, Any] = {}
        self._stored: dict[str, Any] | None = None
        #: How many records are saved, their checksum, and the bytes of the history that they fill.
        self._saved = 0, 0, 0

    def __enter__(self) -> Checkpoint:
        with ExitStack() as stack:
            stack.enter_context(formats.locked(self.path, "checkpoint"))
            if self.path.exists():
                try:
                    self._stored = stored = self._read_state()
                except (ValueError, OSError) as error:
                    raise self._refusal(error) from error
                self.prices = stored.get("prices") and Prices(**stored["prices"])
            self._lock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.close()

    def open(self, controls: Controls, prices: Prices | None) -> list[StepRecord]:
        """Load the optimizer and return the history so far, or start the files of a new run."""
        if self.prices not in (None, prices):
            raise self._refusal(f"it was made with {self.prices}, not {prices}")
        self._controls, self.prices, self.earlier = controls, prices, controls.total
        if self._stored is not None:
            return self._resume(self._stored)
        x, shapes = self._arguments.x, [list(shape) for shape in self._arguments.shapes]
        aspects = Problem(self._cost, self._arguments, self._kwargs, x).digests()
        self._problem = {"shapes": shapes, "start": x.tolist(), "aspects": aspects}
        try:
            formats.write_atomically(self._history_path, "")
            self.save([])
        except OSError as error:
            raise ValueError(
                f"The checkpoint {self.path} cannot be written ({error}). Choose another path."
            ) from error
        return []

    @property
    def start(self) -> np.ndarray:
        """The parameters at which the run began."""
        return np.array(self._problem["start"])

    def save(self, history: list[StepRecord]) -> None:
        """Save the optimizer, and those records that are new."""
        count, checksum, size = self._saved
        if count < len(history) and self._history_path.stat().st_size > size:
            os.truncate(self._history_path, size)  # A failed write left part of a line.
        for record in history[count:]:
            flat = self._flat(record.params)
            fields = codec.encode(replace(record, params=flat))
            del fields["price"]  # It follows from the prices of the run.
            formats.append_line(self._history_path, line := formats.dumps(fields))
            count, checksum, size = count + 1, _checksum(fields, checksum), size + len(line) + 1
            self._saved = count, checksum, size
        body = {
            "problem": self._problem,
            "earlier": codec.encode(self.earlier),
            "prices": codec.encode(self.prices),
            "start_value": codec.encode(self.start_value),
            "ending": codec.encode(self.ending),
            "history": {"steps": count, "checksum": checksum},
            "optimizer": self._controls.optimizer.state_dict(),
        }
        text = formats.dumps({**_HEADER, "checksum": _checksum(body), **body})
        formats.write_atomically(self.path, text + "\n")

    def _flat(self, output: Any) -> np.ndarray:
        return self._arguments.flat([output] if len(self._arguments.args) == 1 else output)

    def _difference(self, problem: dict[str, Any]) -> str | None:
        """Name what differs between the stored problem and this one."""
        given = self._cost, self._arguments, self._kwargs, np.array(problem["start"])
        if "aspects" in problem:
            return Problem(*given).difference(problem["aspects"])
        calls = [identify(*given)[0] for _ in range(4)]  # Versions 1 and 2 have these digests.
        stored = problem["digests"].items()
        return next((name for name, own in stored if all(c[name] != own for c in calls)), None)

    def _refusal(self, cause: Any) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} cannot be resumed: {cause}. It was left as it is. "
            "Pass another path to start a new run."
        )

    def _resume(self, stored: dict[str, Any]) -> list[StepRecord]:
        try:
            self._check_settings(stored)
            lines = self._read_history(stored["history"])
            history = [self._record(line) for line in lines]
        except (ValueError, OSError) as error:
            raise self._refusal(error) from error
        start = np.array(stored["problem"]["start"])
        if aspect := self._difference(stored["problem"]):
            raise self._refusal(f"it is of a different problem, with other {aspect}")
        known = start, self._flat(history[-1].params) if history else start
        if not any(np.array_equal(x, self._arguments.x) for x in known):
            message = f"Resuming {self.path}, which began at other parameters than those given."
            warn(message)
        self._controls.load(stored["optimizer"])
        self.start_value = stored.get("start_value") and Value(**stored["start_value"])
        self.ending = stored.get("ending") and Ending(**stored["ending"])
        self._problem, self.earlier = stored["problem"], _earlier(stored, history)
        text = "".join(formats.dumps(line) + "\n" for line in lines)
        self._saved = len(lines), stored["history"]["checksum"], len(text)
        formats.write_atomically(self._history_path, text)
        return history

    def _read_state(self) -> dict[str, Any]:
        try:
            stored = json.loads(formats.read_text(self.path))
        except ValueError as error:
            raise ValueError(f"it is damaged, or not JSON ({error})") from error
        formats.check_header(stored, _HEADER)
        body = {k: v for k, v in stored.items() if k not in (*_HEADER, "checksum")}
        if stored.get("checksum") != _checksum(body):
            raise ValueError("it is damaged: its content does not match its checksum")
        return body

    def _check_settings(self, stored: dict[str, Any]) -> None:
        shapes = [tuple(shape) for shape in stored["problem"]["shapes"]]
        if shapes != list(self._arguments.shapes):
            raise ValueError(
                f"it is of a different problem, whose parameters have the shapes {shapes} and not "
                f"{list(self._arguments.shapes)}"
            )
        saved = self._controls.settings_in(stored["optimizer"])
        for name, value in self._controls.settings.items():
            # A run may gain prices, and keeps those and the choices that it has.
            is_open = value == "auto" or (name == "prices" and None in (saved[name], value))
            if saved[name] != value and not is_open:
                raise ValueError(f"it was made with {name}={saved[name]!r}, not {name}={value!r}")

    def _read_history(self, expected: dict[str, int]) -> list[Any]:
        if not expected["steps"]:
            return []
        if not self._history_path.exists():
            raise ValueError(f"its history {self._history_path} is missing; keep the two together")
        checksum = 0
        try:
            text = [
                line for line in formats.read_text(self._history_path).split("\n") if line.strip()
            ]
            lines = [json.loads(line) for line in text[: expected["steps"]]]
        except ValueError:
            lines = []
        for line in lines:
            checksum = _checksum(line, checksum)
        if (len(lines), checksum) != (expected["steps"], expected["checksum"]):
            raise ValueError(f"its history {self._history_path} is damaged")
        return lines

    def _record(self, line: dict[str, Any]) -> StepRecord:
        params = self._arguments.output(np.array(line["params"], dtype=float))
        spent = Bill(line["shots_used"], line["circuits"], line["device_calls"])
        read = {"params": params, "shots": np.array(line["shots"])}
        read["job_ids"] = tuple(line.get("job_ids", ()))
        return StepRecord(**{**line, **read}, price=price_of(spent, self.prices))


def _earlier(stored: dict[str, Any], history: list[StepRecord]) -> Bill:
    if "earlier" in stored:
        return Bill(**stored["earlier"])
    # Version 1 holds only the shots. The rest is what the history does not account for.
    if not stored["earlier_shots"]:
        return Bill()
    total = stored["optimizer"]["total"]
    circuits = total["circuits"] - sum(record.circuits for record in history)
    calls = total["calls"] - sum(record.device_calls for record in history)
    return Bill(stored["earlier_shots"], circuits, calls)


def _checksum(value: Any, previous: int = 0) -> int:
    """Sum the content and not the text, so that an editor may lay the file out anew."""
    canonical = json.loads(json.dumps(value), parse_int=float)
    return zlib.crc32(json.dumps(canonical, sort_keys=True).encode(), previous)
