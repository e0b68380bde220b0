"""What is sent to which store, and by which way."""

import asyncio
import json
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from queuesight.sources.prometheus.client import connect
from queuesight.sources.prometheus.replies import Unavailable
from queuesight.sources.settings import PrometheusSettings
from tests.support.servers import WebServer

EMPTY = json.dumps({"status": "success", "data": {"resultType": "matrix", "result": []}})


def ask(url):
    async def asking():
        async with connect(PrometheusSettings.model_validate({"url": url, "timeout": 5})) as client:
            return await client.query_range("up", time.time() - 600, time.time(), 10)

    return asyncio.run(asking())


def recording(asked, **headers):
    return WebServer(lambda path, _: asked.append(path) or (200, EMPTY, headers))


def test_only_victoria_metrics_is_told_not_to_use_its_cache(running):
    """It is known by a header. `test_stores.py` has a real one, which would move the times."""
    for headers, last in (({}, set()), ({"X-Server-Hostname": "vm"}, {"nocache"})):
        ask(running(recording(asked := [], **headers)).url)
        assert parse_qs(urlsplit(asked[-1]).query).keys() - {"query", "start", "end", "step"} == last


def test_the_proxy_of_the_environment_is_used_but_not_for_this_host(running, monkeypatch):
    proxy, direct = running(recording(proxied := [])), running(recording(asked := []))
    for name in ("http_proxy", "https_proxy"):
        monkeypatch.setenv(name, proxy.url)
    monkeypatch.setenv("no_proxy", "elsewhere.invalid")
    ask("http://metrics.invalid:9090")
    ask(direct.url)
    assert ([urlsplit(path).netloc for path in proxied], len(asked)) == (["metrics.invalid:9090"], 1)
    with pytest.raises(Unavailable, match="through the environment's proxy: HTTP 501"):  # it knows no CONNECT
        ask("https://metrics.invalid")
