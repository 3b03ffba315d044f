"""The `time_limit` of a call. Long loops raise `OutOfTime`, and the nearest search with an answer settles for it."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.errors import finite_number

P = ParamSpec("P")
T = TypeVar("T")

clock: Callable[[], float] = time.time
"""The time of day, which means the same on a worker of another machine."""


class OutOfTime(Exception):
    """The time is up. It is no `OPFNotConverged`, so that nothing takes it for a failed solve and tries another way."""


@dataclass
class Deadline:
    """When a call has to end, and how far it has come."""

    end: float = math.inf
    stopped_early: bool = False
    violated: str = ""
    """What the latest answer still violates, in words."""


class _Running(threading.local):
    """The deadline of this thread's call."""

    def __init__(self) -> None:
        self.deadline = Deadline()


_running = _Running()
if hasattr(os, "register_at_fork"):  # a pool's process outlives the call that starts it
    os.register_at_fork(after_in_child=lambda: setattr(_running, "deadline", Deadline()))


def deadline() -> Deadline:
    return _running.deadline


def seconds_left() -> float:
    return max(end - clock(), 0.0) if (end := deadline().end) < math.inf else math.inf


def is_out_of_time() -> bool:
    return (end := deadline().end) < math.inf and clock() >= end


def raise_if_out_of_time() -> None:
    if is_out_of_time():
        raise OutOfTime


@contextmanager
def ending_at(end: float) -> Iterator[Deadline]:
    """Give the block a deadline of its own."""
    outer = deadline()
    _running.deadline = Deadline(end)
    try:
        yield deadline()
    finally:
        _running.deadline = outer


@contextmanager
def limited_to(time_limit: Any) -> Iterator[None]:
    """Run a user's call. If no search has settled for an answer by the deadline, it raises `OPFNotConverged`."""
    if time_limit is not None and finite_number(time_limit, "time_limit") <= 0:
        raise ValueError(f"time_limit must be a positive number of seconds, or None, not {time_limit}")
    seconds = math.inf if time_limit is None else float(time_limit)
    with ending_at(clock() + seconds) as own:
        try:
            yield
        except OutOfTime as stop:
            message = f"time_limit={seconds:g} s ran out before an answer passed every check."
            error = OPFNotConverged(f"{message} Still violated: {own.violated}." if own.violated else message)
            vars(error).update(vars(stop))  # such as the finished steps of a schedule
            raise error from None


def time_limited(study: Callable[P, T]) -> Callable[P, T]:
    """Hold a study to its keyword `time_limit`."""

    @wraps(study)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with limited_to(kwargs.get("time_limit")):
            return study(*args, **kwargs)

    return limited


@contextmanager
def until_deadline(has_answer: Callable[[], object] = lambda: True) -> Iterator[None]:
    """Leave the block when the time is up, and go on after it if there is an answer by then."""
    try:
        yield
    except OutOfTime:
        if not has_answer():
            raise
        deadline().stopped_early = True


@contextmanager
def past_deadline(allowed: bool = True) -> Iterator[None]:
    """Let the block finish whatever the time, as the check of an answer must."""
    own = deadline()
    end = own.end
    if allowed:
        own.end = math.inf
    try:
        yield
    finally:
        own.end = end
