from typing import Annotated

import typer

from queuesight.cli.options import Listen
from queuesight.cli.output import expect_numerics


def demo(
    listen: Listen = None,
    speed: Annotated[float, typer.Option(min=5, max=10_000, help="Times faster than real time.")] = 60,
) -> None:
    """Run the daemon on a simulated shop.

    The shop meets a traffic surge, a dearer release, and a full database, in two minutes and then again.
    """
    import asyncio
    from datetime import UTC, datetime
    from functools import partial

    from queuesight.common import logs
    from queuesight.common.events import describe, quantity_of
    from queuesight.demo.story import SERVICE, demo_config, play
    from queuesight.monitor.report import Report
    from queuesight.runtime import daemon
    from queuesight.runtime.engine import Engine
    from queuesight.runtime.shards import Shard
    from queuesight.web.headline import headline
    from queuesight.web.server import serve

    def tell(time: float, message: str) -> None:
        print(f"{datetime.fromtimestamp(time):%H:%M:%S}  {message}", flush=True)

    said: object = None

    def on_report(report: Report) -> None:
        nonlocal said
        if (news := [quantity_of(suspect.subject) for suspect in report.suspects[:1]]) != said:
            said, zone = news, datetime.now().astimezone().tzinfo or UTC
            sentences = headline(config.services[SERVICE].network, report, False, report.time, zone)
            tell(report.time, f"  queuesight: {' '.join(sentences)}")
        for event in report.events:
            if event.kind in ("drift", "drift_cleared"):
                tell(
                    event.time, f"  queuesight, {'alert' if event.kind == 'drift' else 'all clear'}: {describe(event)}"
                )

    async def job(engine: Engine) -> None:
        def on_ready() -> None:
            engine.on_report = on_report
            print(f"Open {engine.url}#{SERVICE}   (gauges: {engine.url}metrics)")
            print(f"The shop's clock now runs {speed:g} times faster than yours. Ctrl-C stops it.\n", flush=True)

        print("Playing the history of a three-tier shop...", flush=True)
        await play(engine, speed, tell, on_ready)

    logs.configure("error")
    expect_numerics()
    config = demo_config()
    asyncio.run(daemon.run(config, None, Shard(), partial(serve, listen=listen or config.listen), job))
