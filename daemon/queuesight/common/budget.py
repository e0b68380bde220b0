"""Work that may take only so long.

Python can't stop a thread. So the work runs on one of its own, and must change nothing that others see. Whoever waits
for it walks away when the time is up, and the work ends itself at its next `check`.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from queuesight.common.compiled import compilation

GLANCE = 0.1  # seconds

T = TypeVar("T")


class OverBudget(Exception):
    pass


class _Own(threading.local):
    given_up: threading.Event | None = None


_own = _Own()


def check() -> None:
    if _own.given_up is not None and _own.given_up.is_set():
        raise OverBudget


def within(seconds: float, work: Callable[[], T], stopping: Callable[[], bool] = bool) -> tuple[T, float]:
    """Its result, and the CPU time that it took. Compiling is no part of the `seconds`."""
    if seconds <= 0:
        raise OverBudget
    outcome, given_up = Future[tuple[T, float]](), threading.Event()

    def attempt() -> None:
        _own.given_up = given_up
        try:
            outcome.set_result((work(), time.thread_time()))
        except Exception as error:
            outcome.set_exception(error)

    deadline = time.monotonic() + seconds
    threading.Thread(target=attempt, daemon=True).start()
    while not wait([outcome], min(GLANCE, seconds)).done:
        deadline += GLANCE * bool(compilation.under_way)
        if stopping() or time.monotonic() > deadline:
            given_up.set()
            raise OverBudget
    return outcome.result()
