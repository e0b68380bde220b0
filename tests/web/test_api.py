import json
from urllib.parse import quote

import pytest
from pytest import approx

from tests.support.models import ONE_QUEUE, queue_window, tier
from tests.support.servers import Gauges, cli, http

REGRESSION = [queue_window(i, 0.01 if i < 25 else 0.02) for i in range(35)]


@pytest.fixture
def drifting(broker, mqtt_daemon):
    def start(**settings):
        service = {"model": ONE_QUEUE, "track": ["api.demand"]}
        daemon = mqtt_daemon(dict.fromkeys(["roomy", "tight", "shop", "silent"], service), **settings)
        broker.publish("queuesight/shop", REGRESSION)
        for name, demand in [("roomy", 0.005), ("tight", 0.03)]:
            broker.publish(f"queuesight/{name}", [queue_window(i, demand) for i in range(25)])
        daemon.wait_for("windows_total", 85)
        return daemon

    return start


def test_the_reading_routes(drifting):
    daemon = drifting()
    listed = [(service["name"], service["status"]) for service in daemon.api("services")["services"]]
    assert listed == [("shop", "drift"), ("tight", "ok"), ("roomy", "ok"), ("silent", "waiting")]
    assert daemon.api("services/shop?tz=Asia/Tokyo")["headline"] == (
        "Slow since 09:12, most likely because api requests on cpu cost 2.0 times as much CPU. "
        "Now the latency of api is 38.5 ms, and is seldom above 13.2 ms. "
        "There is room for 2.1× this traffic, down from 4.2×; the CPU of cpu gives first."
    )
    curve = daemon.api("services/shop/curve")
    assert curve["latency"]["api"][10] == approx(0.02 / (1 - 0.48 * curve["load"][10]), rel=0.01)
    assert curve["latency"]["api"][-1] is None
    assert daemon.api("services/shop/what-if?load=2&set=cpu.replicas=2")["predicted"]["cpu.utilization"] == approx(
        0.48, rel=0.01
    )
    for path, status, message in [
        ("nobody", 404, "no service"),
        ("shop/what-if?set=cpu.coers=2", 400, "did you mean 'cpu.cores'?"),
        ("silent/explain", 503, "there is nothing to explain. No window has arrived yet"),
        ("shop/what-if?load=x", 400, "must be a number"),
        ("shop/what-if?set=app.threads=10000&set=cpu.cores=1000&set=cpu.replicas=1000", 400, "limit"),
    ]:
        reply = http(f"{daemon.url}/api/v1/services/{path}")
        assert (reply[0], message in json.loads(reply[1])["error"]) == (status, True)
    assert http(f"{daemon.url}/api/v1/services/shop/accept", "POST", {"Authorization": "Bearer "})[0] == 403


def test_accepting_needs_the_token_and_the_same_site(drifting):
    daemon = drifting(api={"token": "hunter2"})
    url, token = f"{daemon.url}/api/v1/services/shop/accept", {"Authorization": "Bearer hunter2"}
    assert http(url, "GET", token)[0] == 405
    assert http(url, "POST")[0] == http(url, "POST", {"Authorization": "Bearer hunter3"})[0] == 401
    assert http(url, "POST", token | {"Origin": "https://elsewhere.example"})[0] == 403
    assert http(f"{url}?paramter=x", "POST", token)[0] == 400
    assert daemon.gauge("drift", service="shop") == 1
    assert http(url, "POST", token) == (200, '{"accepted":["api.demand"]}')
    daemon.stop()
    assert (daemon.start().gauge("drift", service="shop"), daemon.gauge("drift_ratio", service="shop")) == (
        0,
        approx(1, rel=1e-3),
    )
    assert "hunter2" not in daemon.log


def test_what_cannot_be_saved_is_not_accepted(drifting, tmp_path):
    (tmp_path / "a file").touch()
    daemon = drifting(api={"token": "hunter2"}, state=str(tmp_path / "a file/state"))
    status, body = http(f"{daemon.url}/api/v1/services/shop/accept", "POST", {"Authorization": "Bearer hunter2"})
    assert (status, "nothing was accepted" in body, daemon.gauge("drift", service="shop")) == (503, True, 1)


def test_odd_names_stay_text_in_the_gauges_and_the_api(broker, mqtt_daemon):
    name, entry = 'a "b" \\ {c} é%2F', 'GET /x"} 1'
    daemon = mqtt_daemon({name: {"model": tier({entry: {"rate": 20, "demand": 0.01}})}})
    broker.publish(f"queuesight/{name}", {"time": 60, f"{entry}.rate": 20, "cpu.busy": 0.4})
    daemon.wait_for("windows_total", 1)
    assert Gauges(daemon.metrics()).all("demand_seconds")[0].labels == {"service": name, "entry": entry}
    assert daemon.api(f"services/{quote(name, safe='')}")["name"] == name


def test_a_port_in_use_is_a_plain_failure(mqtt_daemon):
    daemon = mqtt_daemon(state=None)
    result = cli("run", daemon.config_file, "--listen", daemon.port)
    assert (result.returncode, f"can't listen on {daemon.port}" in result.stderr) == (1, True)
    assert "'127.0.0.1'" in result.stderr  # with no host given, it is loopback
