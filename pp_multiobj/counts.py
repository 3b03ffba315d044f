"""The limits on the size of a study. They lie above what is asked in earnest, and stop a slip of the keyboard."""

from numbers import Integral
from typing import Any

MOST_FRONT_POINTS = 2_000
MOST_BORDER_POINTS = 10_000
MOST_COMBINATIONS = 100_000
MOST_ROUNDS = 1_000_000
"""Of a distributed run, and the steps of a decentralised one."""


def require_count(value: Any, what: str, least: int, most: int) -> None:
    """Raise a `ValueError` that calls the argument `what`, unless it is a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{what} must be a whole number of at least {least} and at most {most:,}, not {value!r}")
