"""Runs a function that talks to the coordinator, one exchange at a time."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution
from pp_multiobj.parallel import with_symbols

_PATIENCE = 5.0
"""The seconds to wait for a thread that is no longer wanted."""


class _Abandoned(BaseException):
    """No further answer will come."""


class Channel:
    """The function's end of a `Relay`."""

    def __init__(self) -> None:
        self.answers: queue.SimpleQueue[Consensus | None] = queue.SimpleQueue()
        self.events: queue.SimpleQueue[Contribution | BaseException | None] = queue.SimpleQueue()
        """A message, an error, or None for a change of `makes_expressions`."""
        self.makes_expressions = True

    def exchange(self, message: Contribution | None) -> Consensus:
        self.events.put(message)
        return self._wait()

    @contextmanager
    def numbers_only(self) -> Iterator[None]:
        """Promise to make no expressions, so that other operators of this process can work meanwhile."""
        self.makes_expressions = False
        self.exchange(None)
        yield
        self.makes_expressions = True
        self.exchange(None)

    def converse(self, function: Callable[["Channel"], None]) -> None:
        try:
            self._wait()
            function(self)
            self.events.put(Contribution("done"))
        except _Abandoned:
            pass
        except BaseException as error:
            self.events.put(error)

    def _wait(self) -> Consensus:
        if (answer := self.answers.get()) is None:
            raise _Abandoned
        return answer


class Relay:
    """A thread keeps the function's place between exchanges, so that the solver needs no second, suspendable form.

    It only ever runs while the caller waits for it, and the caller holds the lock on expressions for it.
    """

    def __init__(self, function: Callable[[Channel], None]) -> None:
        self._channel = Channel()
        thread = threading.Thread(target=self._channel.converse, args=(function,), daemon=True)
        weakref.finalize(self, _abandon, thread, self._channel)
        thread.start()

    def resume(self, answer: Consensus) -> Contribution:
        """Pass on the answer to the last message, and return the next. The last is of the kind "done"."""
        step, event = partial(self._step, answer), None
        while event is None:
            event = with_symbols(step) if self._channel.makes_expressions else step()
        if isinstance(event, BaseException):
            raise event
        return event

    def _step(self, answer: Consensus) -> Contribution | BaseException | None:
        self._channel.answers.put(answer)
        try:
            return self._channel.events.get()
        except KeyboardInterrupt:
            with suppress(queue.Empty):  # the lock must outlast the thread's work
                self._channel.events.get(timeout=_PATIENCE)
            raise


def _abandon(thread: threading.Thread, channel: Channel) -> None:
    channel.answers.put(None)
    if thread is not threading.current_thread():
        thread.join(timeout=_PATIENCE)
