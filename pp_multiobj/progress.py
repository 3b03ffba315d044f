"""The progress bar of all long work."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

_QUIET_SECONDS = 2


def progress_bar(
    title: str, unit: str, shown: bool, *, over: Iterable[Any] | None = None, total: int | None = None
) -> tqdm:
    """Return a bar that appears only if the work lasts, and goes when it ends. Files and pipes get none."""
    # A notebook's stream is no terminal either. With `disable=None`, tqdm writes only to one.
    in_notebook = any(each.__module__.startswith("ipykernel") for each in type(sys.stderr).__mro__)
    disable = False if in_notebook else None
    return tqdm(
        over, desc=title, total=total, unit=unit, delay=_QUIET_SECONDS, leave=False, disable=disable if shown else True
    )
