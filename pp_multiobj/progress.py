"""The progress bar of all long work."""

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

_QUIET_SECONDS = 2


def progress_bar(
    title: str, unit: str, shown: bool, *, over: Iterable[Any] | None = None, total: int | None = None
) -> tqdm:
    """Return a bar that appears only if the work lasts, and goes when it ends."""
    return tqdm(over, desc=title, total=total, unit=unit, delay=_QUIET_SECONDS, leave=False, disable=not shown)
