from pathlib import Path
from typing import Annotated

import typer

from queuesight.cli.options import ConfigFile, Listen, LogLevel


def run(
    config_file: ConfigFile,
    listen: Listen = None,
    shard: Annotated[str, typer.Option(metavar="I/N", help="Track share I of N, counting from 0.")] = "0/1",
    state: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep state here, whatever the configuration says.")
    ] = None,
    log_level: Annotated[LogLevel, typer.Option(help="The least that is logged.")] = LogLevel.info,
) -> None:
    """Run the daemon.

    SIGHUP reloads the configuration, and SIGTERM stops it.
    """
    import asyncio
    from functools import partial

    from queuesight.common import logs
    from queuesight.common.compiled import compilation
    from queuesight.config.loading import load_config
    from queuesight.config.schema import RunnableConfig
    from queuesight.runtime import daemon
    from queuesight.runtime.shards import parse_shard
    from queuesight.web.server import serve

    logs.configure(log_level)
    config = load_config(config_file, RunnableConfig)
    config.check_secrets()
    compilation.announce = lambda message: logs.log.info("compiling", message=message)
    server = partial(serve, listen=listen or config.listen)
    asyncio.run(
        daemon.run(
            config, state or config.state, parse_shard(shard), server, partial(daemon.follow_sources, config_file)
        )
    )
