from pathlib import Path
from typing import Annotated

import typer

from queuesight.cli.options import ConfigFile, DaemonUrl, ServiceName
from queuesight.common.errors import InputError


def accept(
    config_file: ConfigFile,
    parameters: Annotated[
        list[str] | None, typer.Argument(metavar="[PARAMETER]...", help="By default, all that are drifting.")
    ] = None,
    service: ServiceName = None,
    url: DaemonUrl = None,
    force: Annotated[bool, typer.Option("--force", help="Even during an overload.")] = False,
    token_file: Annotated[Path | None, typer.Option(help="A file with the token, if not the configured one.")] = None,
) -> None:
    """Tell the running daemon that this is the new normal.

    The present cost becomes the baseline, and its alert clears. The daemon needs a token for this: `api.token_file`.
    """
    from queuesight.config.loading import load_config
    from queuesight.config.schema import NO_TOKEN, ApiSettings
    from queuesight.runtime.client import ask, route_of
    from queuesight.runtime.member import member_name

    config = load_config(config_file)
    name = member_name(*config.pick_member(service))
    token = (ApiSettings(token_file=token_file) if token_file else config.api).secret("token")
    if not token:
        raise InputError(NO_TOKEN)
    if not token.isprintable():
        raise InputError("the token holds a line break or a control character")
    query = [("parameter", parameter) for parameter in parameters or ()] + [("force", "true")] * force
    accepted = ask(route_of(config, service, url, "accept"), query, token)["accepted"]
    print(f"{name} has a new baseline of {', '.join(accepted)}." if accepted else f"Nothing in {name} is drifting.")
