"""The status page in headless Chromium."""

import re
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.models import ONE_QUEUE, queue_window, tier
from tests.support.servers import cli, program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page, errors, origins = browser.new_page(timezone_id="UTC"), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
    assert errors == []
    assert len(origins) == 1  # it asks nothing of any other host


def test_the_page_follows_a_service_from_warm_up_through_drift_to_stale(page, broker, mqtt_daemon):
    shop = {"model": ONE_QUEUE, "track": ["api.demand"], "objectives": {"api.latency": "100ms"}}
    daemon = mqtt_daemon({"a": shop, "shop": shop}, stale_after="8s")
    page.goto(f"{daemon.url}/#shop")
    expect(page.locator("h1")).to_have_text("No window has arrived yet.")
    broker.publish("queuesight/shop", [queue_window(i) for i in range(5)])
    expect(page.locator("#lead")).to_contain_text("5 of 20 windows")
    page.fill("[name=load]", "3")

    broker.publish("queuesight/shop", [queue_window(i, 0.01 if i < 25 else 0.02) for i in range(5, 40)])
    expect(page.locator("h1")).to_contain_text(
        "api on cpu costs 100% more CPU than its baseline since 00:12; headroom fell"
    )
    expect(page.locator("#model")).to_contain_text("48% CPU")
    expect(page.locator("#events")).to_contain_text(re.compile(r"api.demand rose from 10 ms to (19\.9|20) ms"))
    for part in ("#parameters .band", "#parameters .baseline", "#latency .dots", "#latency .mark", "#curve .limit"):
        expect(page.locator(part).first).to_be_attached()
    page.click("#what-if button")
    expect(page.locator("#what-if")).to_contain_text("Overloaded: cpu.cores")
    page.select_option("[name=address]", "cpu.replicas")
    page.fill("[name=value]", "2")
    page.click("#what-if button")
    expect(page.locator("#what-if table")).to_contain_text("72%")

    page.click("#accept button")
    expect(page.locator("#accept")).to_contain_text("api: {token_file: FILE}")

    page.set_viewport_size({"width": 360, "height": 700})
    expect(page.locator("#lead .badge")).to_have_text("stale")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.click(".brand")
    expect(page.locator(".services strong")).to_have_text(["shop", "a"])
    daemon.stop(signal.SIGKILL)
    expect(page.locator("#trouble")).to_contain_text("doesn't answer")


def test_a_model_that_the_data_contradicts_is_shown_so_and_gives_an_autoscaler_nothing(page, broker, mqtt_daemon):
    daemon = mqtt_daemon({"shop": {"model": tier({"api": {"rate": 5, "demand": 0.01}}, cores=4)}})
    records = [
        {"time": 30 * i, "api.rate": 10, "api.latency": 0.014, "cpu.busy": 0.12 if i < 25 else 1.66} for i in range(60)
    ]
    broker.publish("queuesight/shop", records[:25])
    page.goto(f"{daemon.url}/#shop")
    expect(page.locator("#room")).to_contain_text("The highest load seen is 1.00× the present one")
    assert daemon.gauge("headroom_low_ratio") < daemon.gauge("headroom_ratio") < daemon.gauge("headroom_high_ratio")
    assert (daemon.gauge("model_trusted"), daemon.gauge("replicas_needed", horizon="0s")) == (1, 1)

    broker.publish("queuesight/shop", records[25:])
    expect(page.locator("#lead .badge")).to_have_text("unreliable")
    expect(page.locator("#reason")).to_contain_text("if that CPU belongs to something else")
    assert daemon.gauge("model_trusted") == 0
    assert not re.search("queuesight_(headroom|replicas_needed|bottleneck)", daemon.metrics())
    page.click("#what-if button")
    expect(page.locator("#what-if")).to_contain_text("doesn't explain the data")
    assert "headroom and replicas are withheld" in cli("solve", daemon.config_file, "--state", check=True).stdout


def test_the_button_and_the_command_accept_a_new_normal(page, broker, mqtt_daemon):
    shop = {"model": ONE_QUEUE, "track": ["api.demand"]}
    daemon = mqtt_daemon({"a": shop, "b": shop}, api={"token": "sesame"})
    for name in "ab":
        broker.publish(f"queuesight/{name}", [queue_window(i, 0.01 if i < 25 else 0.02) for i in range(35)])
    daemon.wait_for("windows_total", 70)
    page.goto(f"{daemon.url}/#a")
    page.click("#accept button")
    page.fill("[name=token]", "barley")
    page.click("#accept button")
    expect(page.locator("#accept")).to_contain_text("the token is missing or wrong")
    page.fill("[name=token]", "sesame")
    page.click("#accept button")
    expect(page.locator("#accept")).to_be_hidden()
    assert (daemon.gauge("drift", service="a"), daemon.gauge("drift", service="b")) == (0, 1)

    accept = ["accept", daemon.config_file, "--service", "b", "--url", daemon.url]
    assert "did you mean 'api.demand'" in cli(*accept, "api.demnd").stderr
    assert cli(*accept).stdout == "b has a new baseline of api.demand.\n"
    assert daemon.gauge("drift") == 0
    daemon.stop()
    assert (cli(*accept).returncode, "no daemon answers" in cli(*accept).stderr) == (1, True)


def test_names_stay_text(page, broker, mqtt_daemon):
    name = "<img src=x id=injected> & 100%"
    daemon = mqtt_daemon({name: {"model": tier({name: {"rate": 20, "demand": 0.01}})}})
    broker.publish(
        f"queuesight/{name}", [{"time": 30 * i, f"{name}.rate": 20, f"{name}.latency": 0.02} for i in range(3)]
    )
    page.goto(daemon.url)
    page.click(".services a")
    expect(page.locator("#model .entry")).to_contain_text(name)
    assert page.locator("#injected").count() == 0
