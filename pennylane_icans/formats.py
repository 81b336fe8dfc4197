"""What all stored formats share: a name, a version, and strict JSON text."""

import codecs
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


def header(kind: str, version: int) -> dict[str, Any]:
    """The first two fields of a stored object."""
    return {"format": f"pennylane-icans/{kind}", "version": version}


def check_header(stored: Any, expected: dict[str, Any]) -> None:
    """Refuse an object of another format, or from a later release."""
    found = stored.get("format") if isinstance(stored, dict) else type(stored).__name__
    if found != expected["format"]:
        raise ValueError(f"its format is {found!r}, not {expected['format']!r}")
    version = stored.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"it is damaged: its version is {version!r}")
    if version > expected["version"]:
        raise ValueError(
            f"it has format version {version}, which is newer than the version "
            f"{expected['version']} that this release reads; upgrade pennylane-icans"
        )


def dumps(value: Any) -> str:
    """One line of strict JSON."""
    return json.dumps(value, allow_nan=False, separators=(",", ":"))


def read_text(path: Path) -> str:
    """A file's text, as any common editor may have saved it again."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Be the only writer of a file. The system frees the lock when a process dies."""
    import filelock

    beside = path.resolve().with_name(path.resolve().name + ".lock")
    lock = filelock.FileLock(beside, blocking=False)
    try:
        beside.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"The {what} {path} is in use by another run, which goes on. Wait for that run to "
            "end, or pass another path."
        ) from None
    except OSError as error:
        raise ValueError(
            f"The {what} {path} cannot be written ({error}). Choose another path."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):  # While it is held, so that no other run has just taken it.
            beside.unlink()
        lock.release()


def write_atomically(path: Path, text: str) -> None:
    """Replace a file so that a crash leaves the old content or the new, never a part."""
    temporary = path.with_name(path.name + ".tmp")
    _write(temporary, "w", text)
    os.replace(temporary, path)


def append_line(path: Path, line: str) -> None:
    """Add a line, and wait until it is on the disk."""
    _write(path, "a", line + "\n")


def _write(path: Path, mode: str, text: str) -> None:
    with open(path, mode, encoding="utf-8", newline="\n") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
