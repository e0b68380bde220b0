import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, and before numpy loads

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import pytest
import yaml
from hypothesis import settings

from tests.support import kernels
from tests.support.models import ONE_QUEUE
from tests.support.servers import Daemon, Missing, Mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A missing program skips the test, with its name. Under CI no test may be skipped."""
    report = yield
    if call.excinfo and call.excinfo.errisinstance(Missing):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, f"Skipped: {call.excinfo.value}")
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped under CI: {report.longrepr}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill numba's cache once. Otherwise each worker, and each process that a test starts, would compile the same."""
    if hasattr(session.config, "workerinput"):
        return
    with ProcessPoolExecutor(1) as pool:
        simulator = pool.submit(kernels.load_the_simulators)
        kernels.load_the_daemons()
        kernels.load_the_rarer_solvers()
        simulator.result()


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that the tests import


@pytest.fixture
def running():
    """Starts a server, and stops it after the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def broker(tmp_path, running):
    return running(Mosquitto(tmp_path))


@pytest.fixture
def mqtt_daemon(tmp_path, broker, running):
    """Starts a daemon that listens to `broker`; by default for one M/M/1 service, `shop`."""

    def start(services=None, *arguments, folder=tmp_path, **settings):
        services = services or {"shop": {"model": ONE_QUEUE, "track": ["api.demand"]}}
        config = {
            "version": 1,
            "sources": {"bus": {"type": "mqtt", "url": broker.url, "timeout": 1}},
            "services": services,
        }
        daemon = running(Daemon(folder, config | settings, *arguments))
        daemon.wait_for("source_up", 1)
        return daemon

    return start


@pytest.fixture
def write_config(tmp_path):
    def write(model, window=30, **service):
        path = tmp_path / "config.yaml"
        path.write_text(
            yaml.safe_dump(
                {"version": 1, "window": window, "services": {"shop": {"model": model, **service}}}, sort_keys=False
            )
        )
        return path

    return write
