"""Ask a running daemon about one service."""

import asyncio
import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import quote

import aiohttp
from pydantic import TypeAdapter
from yarl import URL

from queuesight.common.errors import InputError, RunError
from queuesight.config.schema import Config, parse_listen
from queuesight.diagnosis.explain.explanation import Explanation
from queuesight.runtime.member import member_name

TIMEOUT = 60.0  # seconds


def present_explanation(config: Config, service: str | None, url: str | None) -> Explanation:
    return TypeAdapter(Explanation).validate_python(ask(route_of(config, service, url, "explain")))


def route_of(config: Config, service: str | None, url: str | None, action: str) -> str:
    """With no `url`, the daemon is where `listen` says."""
    host, port = parse_listen(config.listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    base = (url or (f"[{host}]:{port}" if ":" in host else f"{host}:{port}")).rstrip("/")
    name = quote(member_name(*config.pick_member(service)), safe="")
    return f"{'http://' * ('://' not in base)}{base}/api/v1/services/{name}/{action}"


def ask(route: str, query: Sequence[tuple[str, str]] = (), token: str | None = None) -> Any:
    """With a `token`, it is a POST."""
    with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop of its own, as a notebook has
        return thread.submit(asyncio.run, _ask(route, query, token)).result()


async def _ask(route: str, query: Sequence[tuple[str, str]], token: str | None) -> Any:
    method, headers = ("POST", {"Authorization": f"Bearer {token}"}) if token else ("GET", {})
    try:
        target = URL(route, encoded=True)
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT)) as session,
            session.request(method, target, params=query, headers=headers, allow_redirects=False) as reply,
        ):
            body = json.loads(await reply.read())
        if reply.status == 200:
            return body
        refusal = str(body["error"])
    except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError):
        where = route.partition("/api/v1/")[0].rpartition("@")[2]
        raise RunError(f"no daemon answers at {where}; start `queuesight run`, or give its --url") from None
    raise (InputError if reply.status in (400, 404) else RunError)(f"the daemon refuses: {refusal}")
