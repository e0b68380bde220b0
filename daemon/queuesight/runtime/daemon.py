"""The daemon's life: listen, load, follow the sources, reload on SIGHUP, and stop cleanly on SIGTERM."""

import asyncio
import contextlib
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, closing
from pathlib import Path
from typing import Any

from queuesight.common.logs import log
from queuesight.config.loading import load_config
from queuesight.config.schema import Config, RunnableConfig
from queuesight.runtime.engine import Engine
from queuesight.runtime.feeds import Feeds
from queuesight.runtime.shards import Shard
from queuesight.runtime.storage.store import Store

DRAIN = 3.0  # seconds to finish queued windows when stopping
TIDY = 6 * 3600.0  # seconds between full garbage collections

Server = Callable[[Engine], AbstractAsyncContextManager[str]]  # gives its URL
Job = Callable[[Engine], Coroutine[Any, Any, None]]


async def run(config: Config, state: Path | None, shard: Shard, server: Server, job: Job) -> None:
    """Serve, and once the state is loaded do `job`, until told to stop."""
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    folder = state and (state / f"shard-{shard.index}" if shard.count > 1 else state)
    with closing(Store(folder)) as store, closing(Engine(config, store, shard)) as engine:
        async with server(engine) as engine.url:
            stopping = asyncio.create_task(stop.wait())
            loading = in_background(engine.load)
            await asyncio.wait([stopping, loading], return_when=asyncio.FIRST_COMPLETED)
            if not loading.done():
                _leave()  # nothing has been taken in yet
            loading.result()
            _shorten_pauses()
            working = asyncio.create_task(job(engine))
            await asyncio.wait([stopping, working], return_when=asyncio.FIRST_COMPLETED)
            engine.ready = False
            working.cancel()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(DRAIN):
                    await asyncio.wait([working])
                    await engine.idle()
            if working.done() and not working.cancelled():
                working.result()
    _leave()


def _leave() -> None:
    """At once. Python would wait for every thread, and neither the compiler nor the solver can be interrupted."""
    log.info("stopped")
    sys.stdout.flush()
    os._exit(0)


def _shorten_pauses() -> None:
    """The health check waits for the interpreter at each system call, and for every garbage collection."""
    sys.setswitchinterval(0.001)
    gc.freeze()  # numba's many objects would add 100 ms to each full one
    gc.set_threshold(2_000, 2, 2**30)  # a large fleet's takes a second, and finds next to nothing: see `TIDY`


def in_background(work: Callable[[], Any]) -> asyncio.Future[Any]:
    """Like `asyncio.to_thread`, but the process needn't wait for it to exit."""
    outcome: Future[Any] = Future()

    def attempt() -> None:
        outcome.set_running_or_notify_cancel()
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return asyncio.wrap_future(outcome)


async def follow_sources(path: Path, engine: Engine) -> None:
    hangup, feeds = asyncio.Event(), Feeds(engine)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
    try:
        await feeds.update()
        engine.ready = True
        log.info(
            "ready",
            services=len(engine.config.services),
            restored=sum(m.report is not None for m in engine.members.values()),
        )
        tidied = time.monotonic()
        while True:
            if time.monotonic() - tidied > TIDY:
                gc.collect()
                tidied = time.monotonic()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(hangup.wait(), min(engine.config.fleet.expire_after / 4, 30))
            if hangup.is_set():
                hangup.clear()
                await _reload(path, engine, feeds)
            await engine.expire()
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})  # or one could kill it while it stops
        await feeds.close()


async def _reload(path: Path, engine: Engine, feeds: Feeds) -> None:
    try:
        config = await asyncio.to_thread(load_config, path, RunnableConfig)
        config.check_secrets()
        earlier = engine.config
        await engine.reconfigure(config)
    except Exception as error:  # whatever a file brings about, the daemon must go on
        engine.reloaded = False
        log.error("reload_failed", error=str(error), action="the running configuration stays in force")
        return
    for key in ("listen", "state"):
        if getattr(config, key) != getattr(earlier, key):
            log.warning("restart_needed", key=key)
    await feeds.update()
    engine.reloaded = True
    log.info("reloaded", services=len(config.services))
