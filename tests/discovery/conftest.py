import asyncio
import time
from typing import NamedTuple

import pytest

from queuesight.config.loading import load_config
from queuesight.monitor.monitor import Monitor
from queuesight.runtime.checkup import examine
from queuesight.sources.prometheus.client import connect
from queuesight.sources.prometheus.ranges import history
from tests.support.servers import Prometheus, cli


class Initialised(NamedTuple):
    """What `init` made of a real Prometheus."""

    url: str
    path: object
    config: object
    said: str

    def ask(self, question, name):
        async def asking():
            async with connect(self.config.sources["prometheus"]) as client:
                return await question(client, self.config.schema_of(name))

        return asyncio.run(asking())

    def windows(self, name, minutes=66):
        """By member."""

        async def fetch(client, schema):
            found = {}
            async for fetched in history(client, schema, time.time() - 60 * minutes, time.time() - 60):
                for _, members in fetched.windows:
                    for labels, window in members.items():
                        found.setdefault(labels, []).append(window)
            return found

        return self.ask(fetch, name)

    def replay(self, name):
        monitor = Monitor(name, self.config.services[name], self.config.window_of(name))
        return [monitor.step(window) for window in self.windows(name)[()]]

    def findings(self, name):
        return self.ask(examine, name)


@pytest.fixture(scope="module")
def initialise(tmp_path_factory):
    servers = []

    def run(stored, *options, **server):
        folder = tmp_path_factory.mktemp("init")
        servers.append(Prometheus(folder, history=str(stored), **server).start())
        result = cli("init", "--prometheus", servers[-1].url, *options)
        assert result.returncode == 0, result.stderr
        (path := folder / "queuesight.yaml").write_text(result.stdout)
        return Initialised(servers[-1].url, path, load_config(path), result.stderr)

    yield run
    for server in servers:
        server.stop()
