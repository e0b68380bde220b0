import json
from pathlib import Path
from typing import Annotated

import typer

from queuesight.cli.options import ConfigFile, ServiceName
from queuesight.common.errors import InputError, RunError

TIMEOUT = 60.0  # seconds


def accept(
    config_file: ConfigFile,
    parameters: Annotated[
        list[str] | None, typer.Argument(metavar="[PARAMETER]...", help="By default, all that are drifting.")
    ] = None,
    service: ServiceName = None,
    url: Annotated[str | None, typer.Option(help="Of the daemon, if not where `listen` says.")] = None,
    token_file: Annotated[Path | None, typer.Option(help="A file with the token, if not the configured one.")] = None,
) -> None:
    """Tell the running daemon that this is the new normal.

    The present cost becomes the baseline, and its alert clears. The daemon needs a token for this: `api.token_file`.
    """
    import asyncio
    from urllib.parse import quote

    from queuesight.config.loading import load_config
    from queuesight.config.schema import NO_TOKEN, ApiSettings, parse_listen
    from queuesight.runtime.member import member_name

    config = load_config(config_file)
    name = member_name(*config.pick_member(service))
    token = (ApiSettings(token_file=token_file) if token_file else config.api).secret("token")
    if not token:
        raise InputError(NO_TOKEN)
    if not token.isprintable():
        raise InputError("the token holds a line break or a control character")
    host, port = parse_listen(config.listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    base = (url or (f"[{host}]:{port}" if ":" in host else f"{host}:{port}")).rstrip("/")
    route = f"{'http://' * ('://' not in base)}{base}/api/v1/services/{quote(name, safe='')}/accept"
    accepted = asyncio.run(_post(route, parameters or [], token))
    print(f"{name} has a new baseline of {', '.join(accepted)}." if accepted else f"Nothing in {name} is drifting.")


async def _post(route: str, parameters: list[str], token: str) -> list[str]:
    import aiohttp
    from yarl import URL

    query, headers = [("parameter", name) for name in parameters], {"Authorization": f"Bearer {token}"}
    try:
        target = URL(route, encoded=True)
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT)) as session,
            session.post(target, params=query, headers=headers, allow_redirects=False) as reply,
        ):
            body = json.loads(await reply.read())
        if reply.status == 200:
            return list(body["accepted"])
        refusal = str(body["error"])
    except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError):
        where = route.partition("/api/v1/")[0].rpartition("@")[2]
        raise RunError(f"no daemon answers at {where}; start `queuesight run`, or give its --url") from None
    raise (InputError if reply.status in (400, 404) else RunError)(f"the daemon refuses: {refusal}")
