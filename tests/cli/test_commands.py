"""The installed command, on files."""

import csv
import io
import json
import os
import subprocess
import sys

import pytest
from pytest import approx

from queuesight.config.loading import load_config
from tests.support.models import DEMANDS, ONE_QUEUE, TWO_TIERS, guessing, queue_window, tier
from tests.support.servers import cli


def output(*arguments, **options):
    result = cli(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_help_imports_no_numerics():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "queuesight", "--help"], capture_output=True, text=True
    )
    assert "replay" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("arguments", [["--version"], ["export", "schema"], ["run", "bad.yaml"], ["solve", "bad.yaml"]])
def test_what_needs_no_solver_compiles_nothing(tmp_path, arguments):
    services = {"shop": {"model": TWO_TIERS, "tracker": {"modes": {"a": {}, "b": {"set": {"db.coers": 1}}}}}}
    (tmp_path / "bad.yaml").write_text(json.dumps({"version": 1, "services": services}))
    result = cli(*arguments, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert result.stdout or "did you mean 'db.cores'" in result.stderr
    assert not list(tmp_path.rglob("*.nbi"))


def test_each_command_has_a_whole_description_and_an_example():
    from typer.testing import CliRunner

    from queuesight.cli.app import EXAMPLES, app

    listing = " ".join(CliRunner().invoke(app, ["-h"], terminal_width=50).output.split())
    for command in EXAMPLES:
        assert command.__doc__.partition("\n")[0] in listing
        assert f"  queuesight {command.__name__} " in CliRunner().invoke(app, [command.__name__, "-h"]).output


def test_solve(write_config):
    config = write_config(ONE_QUEUE, objectives={"api.latency": "100ms"})
    answer = strict(output("solve", config, "--set", "api.demand=15ms", "--load", 2, "--format", "json"))
    assert answer["predicted"]["api.latency"] == approx(0.015 / 0.4)
    assert (answer["stable"], answer["headroom"], answer["bottleneck"]) == (
        True,
        approx(0.85 / 0.6, rel=2e-3),
        "cpu.cores",
    )
    assert output("solve", config).startswith("The load fits, and every objective is met.\nHeadroom 4.5×")
    assert output("solve", config, "--load", 4.75).startswith("Objective BREACHED: api.latency is 200 ms")
    assert "may be only guesses" in output("solve", config)
    assert "Unstable: the load asks more of cpu.cores" in output("solve", config, "--load", 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--set", "api.demnd=1"], "did you mean 'api.demand'?"),
        (["solve", "--set", "cpu.replicas=1.5"], "whole number"),
        (["solve", "--load", "nan"], "load factor"),
        (["solve", "--service", "shp"], "did you mean 'shop'?"),
        (["solve", "--state"], "there is no state"),
        (["simulate", "--change", "2h:api.rate=1"], "outside --duration"),
        (["simulate", "--load", "50"], "overloaded"),
        (["replay"], "give a FILE"),
        (["calibrate", "none.csv", "--method", "greybox"], "did you mean 'gray-box'?"),
        (["calibrate"], "give a FILE"),
        (["calibrate", "--from", "yesterday"], "6h or now-6h for six hours ago"),
        (["compare", "a.csv", "b.csv"], "there is no file 'a.csv'"),
        (["compare", "2h..1h", "1h..now"], "needs a Prometheus `source`"),
        (["compare", "1h..2h", "1h..now"], "must be before the end"),
        (["accept"], "api: {token_file: FILE}"),
        (["run"], "needs a `source`"),
    ],
)
def test_a_wrong_call_exits_with_2(write_config, arguments, message):
    result = cli(arguments[0], write_config(ONE_QUEUE), *arguments[1:])
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_a_simulated_change_is_found_by_replay(write_config):
    config = write_config(TWO_TIERS, track=DEMANDS)
    recording = output("simulate", config, "--duration", "40m", "--change", "25m:query.demand=15ms")
    reports = [
        strict(line) for line in output("replay", config, "-", "--format", "jsonl", input=recording).splitlines()
    ]
    assert len(reports) == 80
    assert (reports[0]["time"], reports[0]["service"]) == (1767225630, "shop")
    assert {"value", "low", "high", "identifiable"} <= reports[-1]["parameters"]["query.demand"].keys()
    assert [reports[i]["parameters"]["query.demand"]["value"] for i in (49, 79)] == approx([0.01, 0.015], rel=0.04)
    assert (reports[49]["drift"], reports[79]["drift"]) == ([], ["query.demand"])
    assert any(report["recalibrated"] for report in reports[50:55])
    summary = output("replay", config, "-", input=recording)
    assert summary.startswith("Condition at the end: healthy.\nSuspect: query.demand; ")
    assert "Drift: query.demand (CPU per request) is 1." in summary
    assert "query.demand rose from" in summary


def test_a_request_log_alone_tracks_a_tier_with_no_cpu_figure(write_config, tmp_path):
    model = tier({"a": {"rate": 10, "demand": 0.01}, "b": {"rate": 5, "demand": 0.04}}, discipline="fcfs")
    config = write_config(model, recalibration={"method": "departures"})
    log = tmp_path / "requests.jsonl"
    log.write_text(
        output(
            "simulate", config, "--requests", "--format", "jsonl", "--duration", "25m", "--change", "20m:b.demand=130ms"
        )
    )
    reports = [strict(line) for line in output("replay", config, log, "--format", "jsonl").splitlines()]
    assert reports[-1]["parameters"]["b.demand"]["value"] == approx(0.13, rel=0.1)
    assert any("departures on" in event["detail"] for report in reports for event in report["events"])


def test_calibrate_compares_methods_and_writes_the_result(write_config, tmp_path):
    recording, fitted = tmp_path / "windows.csv", tmp_path / "fitted.yaml"
    recording.write_text(output("simulate", write_config(TWO_TIERS), "--duration", "20m", "--change", "8m:buy.rate=25"))
    config = write_config(
        guessing(TWO_TIERS, dict.fromkeys(DEMANDS, 0.3)), track=[*DEMANDS, "browse.delay", "db.background"]
    )
    config.write_text("# Ours.\n" + config.read_text())
    result = strict(output("calibrate", config, recording, "--compare", "--write", fitted, "--format", "json"))
    assert result["parameters"]["query.demand"]["value"] == approx(0.01, rel=0.05)
    assert result["methods"]["single-qp"]["parameters"]["buy.demand"]["value"] == approx(0.02, rel=0.1)
    assert "log of single requests" in result["methods"]["departures"]["unsuitable"]
    network = load_config(fitted).services["shop"].network
    for address, parameter in result["parameters"].items():
        assert network.values[network.slots[address].place] == approx(parameter["value"], rel=1e-3)
    assert fitted.read_text().startswith("# Ours.\n")


@pytest.mark.parametrize("track", [["api.demand"], ["api.demand", "api.delay"]])
def test_milliseconds_read_as_seconds_fail_and_are_saved_only_by_force(write_config, tmp_path, track):
    config, fitted = write_config(ONE_QUEUE, track=track), tmp_path / "fitted.yaml"
    records = [queue_window(i) for i in range(40)]
    text = "".join(json.dumps(record | {"api.latency": 1000 * record["api.latency"]}) + "\n" for record in records)
    result = cli("calibrate", config, "-", "--write", fitted, input=text)
    assert (result.returncode, fitted.exists()) == (1, False)
    assert "the fit misses its data" in result.stderr
    assert "api.latency" in result.stderr
    assert cli("calibrate", config, "-", "--write", fitted, "--force", input=text).returncode == 1
    assert fitted.exists()


def test_compare_gives_a_pull_request_its_verdict_and_status(write_config, tmp_path):
    config, files = write_config(TWO_TIERS), [tmp_path / name for name in ("main.csv", "branch.csv")]
    files[0].write_text(output("simulate", config, "--duration", "20m"))
    files[1].write_text(
        output("simulate", config, "--duration", "20m", "--load", 1.2, "--set", "query.demand=14ms", "--seed", 2)
    )
    result = strict(output("compare", config, *files, "--format", "json"))
    ratio = result["parameters"]["query.demand"]
    assert (result["verdict"], result["dearer"]) == ("dearer", ["query.demand"])
    assert 1.2 < ratio["low"] < 1.4 < ratio["high"] < 1.6
    assert result["headroom"] == approx({"before": 4, "after": 4 / 1.4}, rel=0.05)
    failed = cli("compare", config, *files, "--format", "markdown", "--fail-if-dearer")
    assert failed.returncode == 3
    assert "| query.demand | CPU per request |" in failed.stdout
    assert output("compare", config, *reversed(files), "--fail-if-dearer").startswith("Cheaper: query.demand")


def test_a_name_stays_text_in_csv(write_config):
    config = write_config(tier({'=SUM(1,"2")': {"rate": 20, "demand": 0.01}}))
    recording = output("simulate", config, "--duration", "5m")
    assert '\'=SUM(1,"2").rate' in next(csv.reader(io.StringIO(recording)))
    assert cli("replay", config, "-", input=recording).stderr == ""


def test_it_starts_where_no_cache_can_be_written():
    script = (
        "from queuesight.common.compiled import needs_compiling; from queuesight.common.linear import whitener_of as k;"
        "print(type(k.dispatcher._cache).__name__, needs_compiling(k))"
    )
    # With only this locator, and no folder for it, numba finds nowhere to write: just as on a read-only file system.
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"
    }
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment).stdout
        == "NullCache False\n"
    )
