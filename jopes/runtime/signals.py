"""Ctrl-C and SIGTERM: when they stop the work at once, and when they wait for it to be saved."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

# What each signal does until someone chooses otherwise.
_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


def _raise_interrupt(number: int) -> None:
    raise KeyboardInterrupt


class Stop:
    """A signal handler that remembers the first request to stop."""

    def __init__(self, at_once: Callable[[int], None] = _raise_interrupt):
        self.received: list[int] = []
        # Whether the first request waits for the work to notice it.
        self.deferred = False
        self._at_once = at_once

    def is_set(self) -> bool:
        return bool(self.received)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        first = not self.received
        self.received.append(number)
        if first and self.deferred:
            return
        # A second Ctrl-C is impatience. A second SIGTERM is routine: `timeout` and job queues send
        # one to the process and one to its group.
        if first or number == signal.SIGINT:
            self._at_once(number)

    def install(self, numbers: Iterable[signal.Signals]) -> list[signal.Signals]:
        """Handle those of the signals that nobody else handles or ignores, and return them."""
        if threading.current_thread() is not threading.main_thread():
            return []
        free = [number for number in numbers if signal.getsignal(number) == _DEFAULTS[number]]
        for number in free:
            signal.signal(number, self)
        return free

    @contextlib.contextmanager
    def installed(self, numbers: Iterable[signal.Signals]) -> Iterator[None]:
        taken = self.install(numbers)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, _DEFAULTS[number])


@contextlib.contextmanager
def deferred_stop(catch_term: bool) -> Iterator[Stop]:
    """Let Ctrl-C wait until the block sees `is_set()` and leaves. A second one does not wait.

    With `catch_term`, SIGTERM waits too, and ends the process once the block is left.
    """
    if (stop := _outer_stop()) is not None:
        # This outlasts the block, since whoever installed it has results still to write.
        stop.deferred = True
        yield stop
        return

    stop = Stop()
    stop.deferred = True
    try:
        with stop.installed([signal.SIGINT, signal.SIGTERM] if catch_term else [signal.SIGINT]):
            yield stop
    finally:
        if signal.SIGTERM in stop.received:
            signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def unattended() -> Iterator[None]:
    """Under an outer `Stop`, let the system end the process on a signal during the block.

    This is for native code with nothing to save, such as Aer's, during which Python runs no signal
    handler. A shell reports the same status as it would for the handler's exit.
    """
    stop = _outer_stop()
    # The system ends no container's first process, so there the signal would be lost.
    if stop is None or os.getpid() == 1:
        yield
        return
    handled = [number for number in _DEFAULTS if signal.getsignal(number) is stop]
    for number in handled:
        signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, stop)


def _outer_stop() -> Stop | None:
    """The handler that a program around this call has installed, if any."""
    if threading.current_thread() is not threading.main_thread():
        return None
    handlers = map(signal.getsignal, _DEFAULTS)
    return next((handler for handler in handlers if isinstance(handler, Stop)), None)
