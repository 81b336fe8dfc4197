"""Progress bars for terminals and notebooks."""

from __future__ import annotations

import sys
from typing import Any

_PRICE_FORMAT = "{l_bar}{bar}| {n:.4g}/{total:.4g} [{elapsed}<{remaining}{postfix}]"


def progress_bar(total: float, unit: str, show: bool | None, initial: float = 0) -> Any:
    """A tqdm bar. With ``show=None`` it appears only in a terminal or a notebook."""
    from tqdm import tqdm

    notebook = "ipykernel" in type(sys.stdout).__module__
    if show is None:
        show = notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=initial,
        unit=unit,
        bar_format=_PRICE_FORMAT if unit == "price" else None,
        unit_scale=total >= 10_000,
        smoothing=0.05,
        disable=not show,
        file=sys.stdout if notebook else sys.stderr,
        mininterval=0.5 if notebook else 0.1,
    )
