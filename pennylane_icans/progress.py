"""Progress bars for terminals and notebooks, and the line that says which job is waited for."""

import logging
import sys
from typing import Any

_PRICE_FORMAT = "{l_bar}{bar}| {n:.4g}/{total:.4g} [{elapsed}<{remaining}{postfix}]"


def _is_notebook() -> bool:
    return "ipykernel" in type(sys.stdout).__module__


def _is_shown(show: bool | None) -> bool:
    if show is None:
        return _is_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return show


def progress_bar(total: float, unit: str, show: bool | None, initial: float = 0) -> Any:
    """A tqdm bar. With ``show=None`` it appears only in a terminal or a notebook."""
    from tqdm import tqdm

    notebook = _is_notebook()
    return tqdm(
        total=total,
        initial=initial,
        unit=unit,
        bar_format=_PRICE_FORMAT if unit == "price" else None,
        unit_scale=total >= 10_000,
        smoothing=0.05,
        disable=not _is_shown(show),
        file=sys.stdout if notebook else sys.stderr,
        mininterval=0.5 if notebook else 0.1,
    )


class Status:
    """Shows what is being waited for: in a progress bar while there is one, or on its own line.

    Each change also goes to the logger ``pennylane_icans``, at the level ``INFO``.

    Args:
        show: as for ``progress_bar``
    """

    def __init__(self, show: bool | None = None) -> None:
        self.bar: Any = None
        self._show, self._latest, self._width = show, "", 0

    def show(self, subject: str, detail: str) -> None:
        """Replace what is shown. A new ``detail`` alone is not logged."""
        text = f"{subject}, {detail}"
        if subject != self._latest:
            logging.getLogger(__package__).info(text)
        self._latest = subject
        if self.bar is not None and not self.bar.disable:  # A closed bar is disabled.
            self.bar.set_postfix_str(text)
        elif _is_shown(self._show):
            self._write(text)

    def clear(self) -> None:
        """Take the line away."""
        if self._width:
            self._write("")

    def _write(self, text: str) -> None:
        stream = sys.stdout if _is_notebook() else sys.stderr
        print(f"\r{text:<{self._width}}", end="" if text else "\r", file=stream, flush=True)
        self._width = len(text)
