"""Ctrl-C. CasADi clears any exception that arrives while it converts an argument, so it is noted and raised again."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pp_multiobj.optim.deadline import raise_if_out_of_time


class _InterruptState(threading.local):
    """Whether this thread is watching for Ctrl-C, and the exception that the handler has raised."""

    watching = False
    noted: BaseException | None = None


_state = _InterruptState()


def raise_if_interrupted() -> None:
    """Stop for a Ctrl-C or for the call's `time_limit`. Every long loop calls this."""
    raise_if_cancelled()
    raise_if_out_of_time()


def raise_if_cancelled() -> None:
    """Stop only for a Ctrl-C, where the work is done."""
    if _state.noted is not None:
        raise _state.noted


@contextmanager
def interruptible() -> Iterator[None]:
    """Let no Ctrl-C get lost inside the block. The program's own handler still decides what Ctrl-C does."""
    handler = signal.getsignal(signal.SIGINT)
    if _state.watching or threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        raise_if_cancelled()
        return

    def note(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            _state.noted = error
            raise

    try:
        _state.watching = True
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        noted, _state.noted, _state.watching = _state.noted, None, False
        if noted is not None:
            raise noted from None
