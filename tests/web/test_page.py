"""The status page in headless Chromium."""

import re
import signal

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.support.models import ONE_QUEUE, chain, queue_window, solved, tier
from tests.support.servers import cli, program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
SHOP = {"model": ONE_QUEUE, "objectives": {"api.latency": "100ms"}}
SKIPPING = chain(
    ("web", {"cores": 2}, None, {"page": {"rate": 20, "demand": 0.03, "calls": {"logic": 1, "query": 1}}}),
    ("app", {"cores": 2}, None, {"logic": {"demand": 0.01, "calls": {"query": 1}}}),
    ("db", {"cores": 4}, 8, {"query": {"demand": 0.005, "delay": 0.05}}),
)
# The points of each arrow that lie inside a box, and the box that each ends at.
ARROWS = """() => [...document.querySelectorAll(".graph path")].map((path) => {
  const boxes = [...document.querySelectorAll(".graph g")].map((g) => [g.querySelector(".name").textContent, g.querySelector("rect").getBBox()]);
  const within = ({ x, y }, by) => boxes.filter(([, b]) => x > b.x && x < b.x + b.width && y > b.y - by && y < b.y + b.height + by);
  const points = Array.from({ length: 101 }, (_, i) => path.getPointAtLength((path.getTotalLength() * i) / 100));
  return [within(points[0], 1)[0][0], within(points[100], 8)[0][0], points.filter((point) => within(point, -1).length).length];
})"""  # noqa: E501


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page, errors, origins = browser.new_page(timezone_id="Asia/Tokyo"), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
    assert errors == []
    assert len(origins) == 1  # it asks nothing of any other host


def serious_faults(page):
    faults = []
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        found = Axe().run(page).response["violations"]
        faults += [(v["id"], v["nodes"][0]["html"]) for v in found if v["impact"] in ("serious", "critical")]
    return faults


def regression(demand, windows=40):
    return [queue_window(i, 0.01 if i < 25 else demand) for i in range(windows)]


def overload():
    full = {"api.rate": 20, "api.latency": 3.0, "cpu.busy": 1.0}
    return [window | full if i >= 25 else window for i, window in enumerate(regression(0.01))]


def predict(page):
    page.click("#what-if [type=submit]")
    return expect(page.locator("#what-if [aria-live]"))


def test_a_change_has_one_figure_and_one_zone_from_warm_up_on(page, broker, mqtt_daemon):
    daemon, windows = mqtt_daemon({"shop": SHOP}), regression(0.015, 45)
    page.goto(f"{daemon.url}/#shop")
    expect(page.locator("h1")).to_have_text("No window has arrived yet.")
    broker.publish("queuesight/shop", windows[:5])
    expect(page.locator("#lead")).to_contain_text("5 of 20 windows")
    page.fill("[name=load]", "3")

    broker.publish("queuesight/shop", windows[5:])
    expect(page.locator("#events")).to_contain_text("Alert began · api: CPU per request rose")
    change = re.fullmatch(r"Users aren't hurt, but (.* (\d+)% more CPU) since 09:12\.", page.inner_text("h1"))
    assert 48 <= int(change[2]) <= 52
    expect(page.locator("#shares .share").first).to_contain_text(change[1])
    expect(page.locator("#advice li")).to_have_text([re.compile("Rolling back the change in api saves")])
    visible = page.inner_text("main")
    assert (set(re.findall(r"\d+% more", visible)), len(re.findall(r"room for [\d.]+×", visible))) == (
        {f"{change[2]}% more"},
        1,
    )
    assert set(re.findall(r"(\d\d):\d\d", page.text_content("main"))) == {"09"}
    assert not re.search("not determined|MPARD|off by", visible)
    expect(page.locator("#timeline h3")).to_have_text(["Latency", "Traffic", "Cost"])
    expect(page.locator("#timeline line.drift")).to_have_count(3)
    expect(page.locator("[name=load]")).to_have_value("3")
    page.click("summary")
    expect(page.locator("#details .band").first).to_be_attached()
    assert serious_faults(page) == []
    page.click("#accept button")
    expect(page.locator("#accept")).to_contain_text("api: {token_file: FILE}")


def test_the_list_puts_harm_first_and_keeps_focus_order_and_filter(page, broker, mqtt_daemon):
    daemon = mqtt_daemon(dict.fromkeys(["Cheap", "Shop-a", "Shop-b", "full", "stopped"], SHOP))
    stopped = regression(0.01, 25) + [{"time": window["time"], "api.rate": 0} for window in regression(0.01, 30)[25:]]
    stories = {"Cheap": regression(0.005, 65), "full": overload(), "stopped": stopped}
    for name, windows in (stories | {"Shop-a": regression(0.01, 25), "Shop-b": regression(0.0102, 30)}).items():
        broker.publish(f"queuesight/{name}", windows)
    page.goto(daemon.url)
    expect(page.locator(".services .badge")).to_have_text(["overloaded", "idle", "cheaper", "ok", "ok"])
    assert serious_faults(page) == []

    page.fill("[type=search]", "sHOP")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    said = page.inner_text("a:focus")
    broker.publish("queuesight/Shop-b", queue_window(34))
    expect(page.locator("a:focus")).not_to_have_text(said, use_inner_text=True)
    page.keyboard.press("Enter")
    expect(page.locator("#lead strong")).to_have_text("Shop-b")
    page.go_back()
    expect(page.locator(".services strong")).to_have_text(["Shop-a", "Shop-b"])
    expect(page.locator("a:focus strong")).to_have_text("Shop-b")
    expect(page.locator("[type=search]")).to_have_value("sHOP")


def test_a_lost_source_or_daemon_is_in_sight_at_once_and_a_stale_answer_is_marked(page, broker, mqtt_daemon):
    daemon = mqtt_daemon({"shop": SHOP}, stale_after="4s")
    broker.publish("queuesight/shop", regression(0.01, 25))
    page.set_viewport_size({"width": 360, "height": 600})
    page.goto(f"{daemon.url}/#shop")
    expect(page.locator("#lead .badge")).to_have_text("stale")
    predict(page).to_contain_text("this may be out of date")
    assert page.evaluate("[scrollY > 500, document.documentElement.scrollWidth]") == [True, 360]
    for server, words in ((broker, "Source bus is down"), (daemon, "The daemon doesn't answer")):
        server.stop(signal.SIGKILL)
        expect(page.locator("#trouble")).to_contain_text(words, timeout=10_000)
        expect(page.locator("#trouble")).to_be_in_viewport()


def test_what_if_asks_before_it_guesses_and_the_diagram_is_true(page, broker, mqtt_daemon):
    daemon = mqtt_daemon({"shop": {"model": SKIPPING, "objectives": {"page.latency": "250ms"}}})
    signals = {a: value for a, value in solved(SKIPPING).items() if a.endswith((".latency", ".busy"))}
    broker.publish("queuesight/shop", [{"time": 30 * i, "page.rate": 20} | signals for i in range(1, 26)])
    daemon.wait_for("windows_total", 25)
    page.goto(f"{daemon.url}/#shop")
    page.fill("[name=load]", "1,5")
    predict(page).to_contain_text("With 1.5× the traffic, from the service as it was at 09:12:It would hold")
    page.fill("[name=load]", "1,500")
    predict(page).to_contain_text("Times this traffic: is “1,500” 1.500, or 1500?")
    page.fill("[name=load]", "1")
    page.select_option("[name=address]", "page.demand")
    page.fill("[name=value]", "12")
    predict(page).to_have_text("page: CPU per request: is that 12 ms, or 12 s? Add the unit.")
    page.fill("[name=value]", "12 parsecs")
    predict(page).to_contain_text("page.demand: ")
    page.fill("[name=value]", "80 ms")
    predict(page).to_contain_text(re.compile("An objective would break. page: latency would be .* objective of 250 ms"))
    page.fill("[name=value]", "56ms")
    page.click("text=Add a change")
    page.select_option("[name=address] >> nth=1", "db.threads")
    page.fill("[name=value] >> nth=1", "2")
    predict(page).to_contain_text(re.compile("at 56ms, and db: threads at 2.*the thread pool of db can't keep up"))

    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 700})
        expect(page.locator(".graph")).to_be_visible()
        assert page.evaluate(ARROWS) == [["page", "logic", 0], ["page", "query", 0], ["logic", "query", 0]]


def test_a_model_that_the_data_contradicts_is_shown_so_and_gives_an_autoscaler_nothing(page, broker, mqtt_daemon):
    daemon = mqtt_daemon({"shop": {"model": tier({"api": {"rate": 5, "demand": 0.01}}, cores=4)}})
    records = [
        {"time": 30 * i, "api.rate": 10, "api.latency": 0.014, "cpu.busy": 0.12 if i < 25 else 1.66} for i in range(60)
    ]
    broker.publish("queuesight/shop", records[:25])
    page.goto(f"{daemon.url}/#shop")
    daemon.wait_for("windows_total", 25)
    expect(page.locator("#curves")).to_contain_text("has learned from up to 1.00× this traffic")
    assert daemon.gauge("headroom_low_ratio") < daemon.gauge("headroom_ratio") < daemon.gauge("headroom_high_ratio")
    assert (daemon.gauge("model_trusted"), daemon.gauge("replicas_needed", horizon="0s")) == (1, 1)

    broker.publish("queuesight/shop", records[25:])
    expect(page.locator("#reason")).to_contain_text("if that CPU belongs to something else")
    assert daemon.gauge("model_trusted") == 0
    assert not re.search("queuesight_(headroom|bottleneck)", daemon.metrics())
    predict(page).to_contain_text("doesn't explain the data")
    assert "headroom and replicas are withheld" in cli("solve", daemon.config_file, "--state", check=True).stdout


def test_an_overload_says_what_to_do_and_is_accepted_only_after_a_warning(page, broker, mqtt_daemon):
    daemon = mqtt_daemon({"a": SHOP, "b": SHOP}, api={"token": "sesame"})
    broker.publish("queuesight/a", overload())
    broker.publish("queuesight/b", regression(0.02))
    daemon.wait_for("windows_total", 80)
    page.goto(f"{daemon.url}/#a")
    expect(page.locator("h1")).to_have_text(
        re.compile(r"Overloaded since 09:12, most likely because api requests on cpu cost [45]\.\d times as much CPU")
    )
    expect(page.locator("#advice li").first).to_contain_text("Rolling back the change in api saves 2.99 s")
    expect(page.locator(".graph .cause")).to_contain_text("api")
    assert serious_faults(page) == []
    page.click("#accept button")
    for token, words in (("barley", "the token is missing or wrong"), ("sesame", "this is no normal state")):
        page.fill("[name=token]", token)
        page.click("#accept button")
        expect(page.locator("#accept")).to_contain_text(words)
    assert daemon.gauge("drift", service="a") == 1
    page.click("#accept button")
    expect(page.locator("#accept")).to_be_hidden()
    assert (daemon.gauge("drift", service="a"), daemon.gauge("drift", service="b")) == (0, 1)

    of_b = [daemon.config_file, "--service", "b", "--url", daemon.url]
    assert "Rolling back the change in api saves" in cli("explain", *of_b).stdout
    assert "did you mean 'api.demand'" in cli("accept", *of_b, "api.demnd").stderr
    assert cli("accept", *of_b).stdout == "b has a new baseline of api.demand.\n"
    daemon.stop()
    refused = cli("accept", *of_b)
    assert (refused.returncode, "no daemon answers" in refused.stderr) == (1, True)


def test_names_stay_text_and_few_signals_make_a_short_page(page, broker, mqtt_daemon):
    name = "<img src=x id=injected> & 100%"
    daemon = mqtt_daemon(
        {name: {"model": tier({name: {"rate": 20, "demand": 0.01}, "b": {"rate": 1, "demand": 0.01}})}}
    )
    broker.publish(f"queuesight/{name}", [{"time": 30 * i, f"{name}.rate": 20, "cpu.busy": 0.2} for i in range(3)])
    page.goto(daemon.url)
    page.click(".services a")
    expect(page.locator(".graph g title").first).to_contain_text(name)
    assert page.locator("#injected").count() == 0
    expect(page.locator("#open")).to_contain_text("The signals don't settle these: ")
    expect(page.locator("#open")).to_be_hidden()
