"""Work that may take only so long.

Python can't stop a thread. So the work runs on another one, and must change nothing that others see. Whoever waits
for it walks away when the time is up, and the work ends itself at its next `check`.
"""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import TypeVar

from queuesight.common.compiled import compilation

GLANCE = 0.1  # seconds

T = TypeVar("T")
_Jobs = SimpleQueue[Callable[[], None] | None]  # of a thread, which ends at None


class OverBudget(Exception):
    pass


class _Own(threading.local):
    given_up: threading.Event | None = None


_own, _idle = _Own(), list[_Jobs]()
os.register_at_fork(after_in_child=_idle.clear)


def check() -> None:
    if _own.given_up is not None and _own.given_up.is_set():
        raise OverBudget


def within(seconds: float, work: Callable[[], T], stopping: Callable[[], bool] = bool) -> tuple[T, float]:
    """Its result, and the CPU time that it took. Compiling is no part of the `seconds`."""
    if seconds <= 0:
        raise OverBudget
    outcome, given_up = Future[tuple[T, float]](), threading.Event()

    def attempt() -> None:
        _own.given_up, started = given_up, time.thread_time()
        try:
            outcome.set_result((work(), time.thread_time() - started))
        except Exception as error:
            outcome.set_exception(error)

    deadline = time.monotonic() + seconds
    (worker := _idle_worker()).put(attempt)
    while not wait([outcome], min(GLANCE, seconds)).done:
        deadline += GLANCE * bool(compilation.under_way)
        if stopping() or time.monotonic() > deadline:
            given_up.set()
            worker.put(None)
            raise OverBudget
    _idle.append(worker)
    return outcome.result()


def _idle_worker() -> _Jobs:
    """A new thread for each window would add half to its cost."""
    try:
        return _idle.pop()
    except IndexError:
        threading.Thread(target=_serve, args=(jobs := _Jobs(),), daemon=True).start()
        return jobs


def _serve(jobs: _Jobs) -> None:
    for job in iter(jobs.get, None):
        job()
