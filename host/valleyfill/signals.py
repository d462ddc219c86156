"""Turns the first Ctrl-C, or another signal, into a request to stop safely."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event


@contextmanager
def stop_on_signals(stop: Event, *numbers: signal.Signals) -> Iterator[None]:
    """The first of these signals sets `stop`. A second one does what it would have done without this."""
    before = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def request_stop(*_: object) -> None:
        restore()
        stop.set()

    for number in numbers:
        signal.signal(number, request_stop)
    try:
        yield
    finally:
        restore()
