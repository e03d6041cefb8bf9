"""Threads for sync code that may never return.

The standard pool cannot give up on a call: a hung one keeps its thread and blocks the exit.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any


class _Abandoned(BaseException):
    pass


class _Runner(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.calls: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]]] = SimpleQueue()
        self.start()

    def run(self) -> None:
        with contextlib.suppress(_Abandoned, RuntimeError):  # the latter when the loop has closed
            while True:
                call, future = self.calls.get()
                outcome: tuple[Any, BaseException | None]
                try:
                    outcome = (call(), None)
                except _Abandoned:
                    raise
                except BaseException as error:
                    outcome = (None, error)
                future.get_loop().call_soon_threadsafe(_settle, future, outcome)

    def abandon(self) -> None:
        """End the thread as soon as it runs Python again, so that it makes no more calls."""
        import ctypes

        thread_id = ctypes.c_ulong(self.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(_Abandoned))


def _settle(future: asyncio.Future[Any], outcome: tuple[Any, BaseException | None]) -> None:
    if not future.done():
        future.set_result(outcome)


_idle: list[_Runner] = []


async def in_thread(call: Callable[[], Any]) -> Any:
    runner = _idle.pop() if _idle else _Runner()
    future = asyncio.get_running_loop().create_future()
    context = copy_context()
    runner.calls.put((lambda: context.run(call), future))
    try:
        result, error = await future
    except asyncio.CancelledError:
        runner.abandon()
        raise
    _idle.append(runner)
    if error is not None:
        raise error
    return result
