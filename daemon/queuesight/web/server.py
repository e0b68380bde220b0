"""The HTTP routes. Whatever takes more than a moment runs off the event loop."""

import asyncio
import hmac
import html
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from datetime import UTC, tzinfo
from importlib.resources import files
from typing import Any
from zoneinfo import ZoneInfo

from aiohttp import web
from pydantic_core import to_json

from queuesight.common.errors import InputError, RunError, quoted, unknown
from queuesight.common.logs import log
from queuesight.config.schema import NO_TOKEN, parse_listen
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import Member
from queuesight.web import views
from queuesight.web.metrics import CONTENT_TYPE, Exposition

MAX_WAITING = 8  # requests for the solver
OVERLOADED = (
    "the service is overloaded, so what is measured now is no normal state; "
    "wait until it has recovered, or insist with `force`"
)
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Refusal(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def _json(data: Any, status: int = 200) -> web.Response:
    return web.Response(body=to_json(data, inf_nan_mode="null"), status=status, content_type="application/json")


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except (Refusal, InputError) as error:
        response = _json({"error": str(error)}, getattr(error, "status", 400))
    except RunError as error:
        response = _json({"error": str(error)}, 503)
    response.headers.update(_HEADERS)
    return response


def _zone(request: web.Request) -> tzinfo:
    try:
        return ZoneInfo(request.query["tz"])
    except (LookupError, ValueError, OSError):
        return UTC


def _check_arguments(request: web.Request, *known: str) -> None:
    for key in request.query.keys() - set(known):
        raise InputError(unknown("argument", key, known))


class Routes:
    def __init__(self, engine: Engine) -> None:
        self.engine, self._exposition = engine, Exposition(engine)
        engine.on_publish = self._exposition.prepare
        self._static = {file.name: file.read_bytes() for file in files("queuesight.web").joinpath("static").iterdir()}
        self._runbook = html.escape(files("queuesight").joinpath("shipped/runbook.md").read_text(encoding="utf-8"))
        # Apart, so that no amount of what-if can hold up a scrape.
        self._scrapes, self._solver = ThreadPoolExecutor(1, "scrape"), ThreadPoolExecutor(2, "api")
        self._waiting = 0

    def table(self) -> list[web.RouteDef]:
        service = "/api/v1/services/{name:[^/]+}"
        return [
            web.get("/metrics", self.metrics),
            web.get("/-/healthy", self.healthy),
            web.get("/-/ready", self.ready),
            web.get("/api/v1/services", self.overview),
            web.get(service, self.service),
            web.get(f"{service}/history", self.history),
            web.get(f"{service}/events", self.events),
            web.get(f"{service}/explain", self.explain),
            web.get(f"{service}/curve", self.curve),
            web.get(f"{service}/what-if", self.what_if),
            web.post(f"{service}/accept", self.accept),
            web.get("/runbook", self.runbook),
            web.get("/", self.static),
            web.get("/static/{file}", self.static),
        ]

    async def metrics(self, request: web.Request) -> web.StreamResponse:
        pieces = await asyncio.get_running_loop().run_in_executor(self._scrapes, self._exposition.render)
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE} | _HEADERS)
        response.content_length = sum(map(len, pieces))
        with suppress(ConnectionError):
            await response.prepare(request)
            pieces.reverse()
            while pieces and request.method != "HEAD":
                await response.write(pieces.pop())
                await asyncio.sleep(0)  # a quick reader never makes `write` wait
        return response

    async def healthy(self, _: web.Request) -> web.Response:
        return web.Response(text="healthy\n")

    async def ready(self, _: web.Request) -> web.Response:
        return web.Response(text="ready\n") if self.engine.ready else web.Response(text="not ready\n", status=503)

    async def static(self, request: web.Request) -> web.Response:
        name = request.match_info.get("file", "index.html")
        if name not in self._static:
            raise Refusal(404, "there is no such file")
        return web.Response(body=self._static[name], content_type=_TYPES[name.rpartition(".")[2]], charset="utf-8")

    async def runbook(self, _: web.Request) -> web.Response:
        """Its text as it is, with an anchor for each alert."""
        text = re.sub(r"(?m)^## (\w+)", lambda match: f'<b id="{match[1].lower()}">{match[0]}</b>', self._runbook)
        page = f'<!doctype html><html lang="en"><title>Queuesight alerts</title><pre>{text}</pre></html>'
        return web.Response(text=page, content_type="text/html")

    async def overview(self, request: web.Request) -> web.Response:
        return await asyncio.to_thread(lambda: _json(views.overview(self.engine, _zone(request))))

    async def service(self, request: web.Request) -> web.Response:
        return await self._solving(views.service, self.engine, self._member(request), _zone(request))

    async def history(self, request: web.Request) -> web.Response:
        engine, member = self.engine, self._member(request)
        return await asyncio.to_thread(lambda: _json({"history": member.history(engine.store, engine.config.history)}))

    async def events(self, request: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(views.events, self.engine, self._member(request)))

    async def curve(self, request: web.Request) -> web.Response:
        return await self._solving(views.curve, self._member(request))

    async def explain(self, request: web.Request) -> web.Response:
        return await self._solving(views.explanation, self.engine, self._member(request))

    async def what_if(self, request: web.Request) -> web.Response:
        member = self._member(request)
        _check_arguments(request, "load", "set")
        try:
            load = float(request.query.get("load", 1))
        except ValueError:
            raise InputError(f"load must be a number, not {quoted(request.query['load'])}") from None

        return await self._solving(views.what_if, self.engine, member, request.query.getall("set", []), load)

    async def accept(self, request: web.Request) -> web.Response:
        self._authorize(request)
        _check_arguments(request, "parameter", "force")
        engine, member, subjects = self.engine, self._member(request), request.query.getall("parameter", [])
        if member.report and member.report.condition == "overloaded" and request.query.get("force") != "true":
            raise Refusal(409, OVERLOADED)
        events = await asyncio.to_thread(member.accept, subjects, engine.store, engine.config.history)
        return _json({"accepted": [event.subject for event in events]})

    def _authorize(self, request: web.Request) -> None:
        """Only a header carries the token. A browser never adds that by itself, so another site can't borrow it."""
        try:
            token = self.engine.config.api.secret("token")
        except InputError as error:
            log.error("api_token_unreadable", error=str(error))
            raise Refusal(503, "the daemon can't read its token") from None
        if not token:
            raise Refusal(403, NO_TOKEN)
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != request.host:
            raise Refusal(403, "requests from other sites are refused")
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {token}".encode()):
            raise Refusal(401, "the token is missing or wrong; it goes in the header `Authorization: Bearer TOKEN`")

    def _member(self, request: web.Request) -> Member:
        if not self.engine.ready:
            raise Refusal(503, "the daemon is starting")
        member = self.engine.members.get(request.match_info["name"])
        if member is None:
            raise Refusal(404, f"there is no service {quoted(request.match_info['name'])}")
        return member

    async def _solving(self, view: Callable[..., Any], *arguments: Any) -> web.Response:
        if self._waiting >= MAX_WAITING:
            raise Refusal(429, "too many questions are waiting for the solver; ask again shortly")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._solver, lambda: _json(view(*arguments)))
        finally:
            self._waiting -= 1


@asynccontextmanager
async def serve(engine: Engine, listen: str) -> AsyncIterator[str]:
    """Gives the URL at which it listens."""
    application = web.Application(middlewares=[_guard], client_max_size=1 << 16)
    application.add_routes(Routes(engine).table())
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *parse_listen(listen)).start()
        except OSError as error:
            raise RunError(
                f"can't listen on {listen}: {error.strerror}; choose another address with --listen"
            ) from None
        host, port = runner.addresses[0][:2]
        url = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        log.info("listening", url=url)
        yield url
    finally:
        await runner.cleanup()
