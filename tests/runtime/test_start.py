"""The compiler's cache, the state folder, and signals during the start."""

import gc
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numba import TypingError
from numba.core.runtime import _nrt_python, rtsys

from queuesight.common.compiled import compilation, kernel
from queuesight.config.loading import load_config
from queuesight.solver.solution import solve
from tests.support.models import ONE_QUEUE, TWO_TIERS, network_of, queue_window
from tests.support.random_models import of_any_kind
from tests.support.servers import QUEUESIGHT, ROOT, Daemon, cli, until

SIGNALS = dict.fromkeys(["browse.rate", "browse.latency", "web.busy", "db.busy"], "up")
KERNEL = """
import subprocess, sys
from queuesight.common.compiled import compilation, kernel, needs_compiling
from queuesight.parts.factor import FACTOR

@kernel
def scaled(x):
    return FACTOR * x

if sys.argv[1:] and needs_compiling(scaled):
    compilation.elsewhere["scaled"] = subprocess.Popen([sys.executable, "-Bm", sys.argv[1]], stdout=sys.stderr).wait
print(scaled(21), sum(scaled.dispatcher.stats.cache_hits.values()))
"""


@pytest.fixture
def run(tmp_path):
    """Runs a module with one kernel, and gives its result and how often that came from the cache."""
    package = tmp_path / "queuesight"
    shutil.copytree(ROOT / "daemon/queuesight/common", package / "common", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "parts").mkdir()
    (package / "__init__.py").touch()
    (package / "parts/scaled.py").write_text(KERNEL)

    def run(*helper, factor=2, room=resource.RLIM_INFINITY):
        (package / "parts/factor.py").write_text(f"FACTOR = {factor}\n")
        return subprocess.run(
            [sys.executable, "-B", "-m", "queuesight.parts.scaled", *helper],
            cwd=tmp_path,
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout.split()

    return run


def test_the_cache_survives_damage_and_a_full_disk_and_follows_every_source(run, tmp_path):
    assert run() == ["42", "0"]
    for pattern, size in (("*.nbc", 100), ("*.nbi", 0)):
        os.truncate(next(tmp_path.rglob(pattern)), size)
        assert run() == ["42", "0"]
    assert run() == ["42", "1"]
    assert run(factor=3, room=3000) == run(factor=3) == ["63", "0"]  # the index fits, and the code doesn't


def test_a_kernel_waits_for_another_process_that_compiles_it_and_is_compiled_anyway_if_that_fails(run):
    assert run("queuesight.parts.scaled") == ["42", "1"]
    assert run("no_such_module", factor=3) == ["63", "0"]


@pytest.mark.parametrize("arguments", [["--help"], ["export", "schema"], ["check", "--offline"]], ids=" ".join)
def test_the_quick_commands_dont_load_the_compiler(write_config, arguments):
    file = [write_config(TWO_TIERS, signals=SIGNALS)] * (arguments[0] == "check")
    done = cli(*arguments, *file, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}, check=True)
    assert " typer\n" in done.stderr and "numba" not in done.stderr and "too long" not in done.stdout


@pytest.mark.parametrize("seed", range(8))
def test_kernels_give_the_same_as_plain_python(monkeypatch, seed):
    network = network_of(of_any_kind(seed))
    compiled = solve(network, network.values).measurements
    monkeypatch.setattr(compilation, "wanted", False)
    assert solve(network, network.values).measurements == pytest.approx(compiled, rel=1e-6)


def test_a_kernel_that_is_given_other_types_is_compiled_for_them_and_misreads_nothing():
    class Pair(NamedTuple):
        numbers: object
        factor: object

    total = kernel(lambda pair: pair.numbers.sum() * pair.factor)
    numbers, frozen = np.arange(6.0), np.broadcast_to(np.arange(6.0), 6)
    others = numbers[::2], numbers.reshape(2, 3), np.arange(6), numbers.astype(np.float32), frozen
    for pair in (Pair(numbers, 2), Pair(numbers, 3), Pair(numbers, 0.5), *(Pair(other, 2) for other in others)):
        assert total(pair) == pair.numbers.sum() * pair.factor
    with pytest.raises(TypingError):
        total(Pair(None, 2))
    with pytest.raises(TypeError, match="compiled for other types"):
        total(Pair(numbers.astype(numbers.dtype.newbyteorder()), 2))


def test_a_kernel_frees_all_that_it_makes_and_keeps_no_argument():
    networks = [network_of(of_any_kind(seed)) for seed in range(8)]

    def held():
        for network in networks:
            solve(network, network.values)
        gc.collect()
        made = rtsys.get_allocation_stats()
        return made.mi_alloc - made.mi_free, [sys.getrefcount(network.shape.task) for network in networks]

    _nrt_python.memsys_enable_stats()
    try:
        assert held() == held()
    finally:
        _nrt_python.memsys_disable_stats()


def test_the_environment_names_the_state_folder_unless_the_file_does_or_has_state_beside_it(write_config, monkeypatch):
    monkeypatch.setenv("QUEUESIGHT_STATE", "/volume")
    path = write_config(ONE_QUEUE)
    assert load_config(path).state == Path("/volume")
    (path.parent / "state").mkdir()
    (path.parent / "state/queuesight.db").touch()
    assert load_config(path).state == path.parent / "state"
    path.write_text(path.read_text() + "state: /other\n")
    assert load_config(path).state == Path("/other")


def test_the_flag_names_the_state_folder_and_solve_reads_it_though_it_is_read_only(tmp_path, broker, mqtt_daemon):
    daemon = mqtt_daemon(None, "--state", folder := tmp_path / "volume", state="elsewhere")
    broker.publish("queuesight/shop", [queue_window(i, 0.03) for i in range(30)])
    daemon.wait_for("windows_total", 30)
    daemon.stop(signal.SIGKILL)  # so that the windows are in the log alone
    (folder / "queuesight.db-shm").unlink()
    for path in (*folder.iterdir(), folder):
        path.chmod(0o555)
    powerless = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    command = [*powerless, QUEUESIGHT, "solve", daemon.config_file, "--state", folder, "--format", "json"]
    answer = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert answer["headroom"] == pytest.approx(1 / (24 * 0.03), rel=0.03)
    assert not (folder / "queuesight.db-shm").exists()
    assert not (tmp_path / "elsewhere").exists()


def test_a_sighup_during_the_start_is_neither_fatal_nor_lost(tmp_path, broker):
    def blocks_sighup():
        return int(Path(f"/proc/{daemon.process.pid}/status").read_text().split("SigBlk:")[1].split()[0], 16) & 1

    services = {"shop": {"model": ONE_QUEUE}}
    config = {"version": 1, "sources": {"bus": {"type": "mqtt", "url": broker.url}}, "services": services}
    daemon = Daemon(tmp_path, config, cwd=tmp_path).start(wait=False)
    try:
        until(blocks_sighup)
        daemon.send(signal.SIGHUP)
        until(lambda: daemon.events("reloaded"))
    finally:
        assert daemon.stop() == 0
