"""Ctrl-C, SIGTERM and a closed terminal."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def catching_stop_signals(on_signal: Callable[[int], None]) -> Iterator[None]:
    """Only the main thread may handle signals; in another, this does nothing."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    hang_up = getattr(signal, "SIGHUP", None)
    if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(hang_up)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {n: signal.signal(n, lambda number, _: on_signal(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Stopped(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.exit_code = 128 + number


def raise_stopped(number: int) -> None:
    raise Stopped(number)
