"""Blocking calls to the engine, off the event loop."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def in_thread(call: Callable[[], T]) -> asyncio.Future[T]:
    """Run `call` in a thread of its own, which ends with it.

    A pool's threads are joined at exit, so an engine that hangs would keep the host from stopping, and
    would take threads from every other user of the pool.
    """
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="docker", daemon=True).start()
    return asyncio.wrap_future(outcome)
