"""What the status page says six minutes into each incident: python -m benchmarks.page [FOLDER FOR SCREENSHOTS]"""

import asyncio
import sys
import time
from functools import partial
from pathlib import Path

from playwright.async_api import async_playwright

from benchmarks.common import Marks, data, load_case, read_rows
from queuesight.common import logs
from queuesight.config.loading import load_config
from queuesight.runtime import daemon
from queuesight.runtime.shards import Shard
from queuesight.web.server import serve
from tests.support.servers import program

CASE, AFTER = "incidents/60s", 360
VIEWS = {
    "wide-light": (1200, "light"),
    "wide-dark": (1200, "dark"),
    "narrow-light": (375, "light"),
    "narrow-dark": (375, "dark"),
}
VERBS = {"demand": "cost", "delay": "wait", "calls": "make", "replicas": "has"}
OPENINGS = {"healthy": "Users aren't hurt", "slow": "Slow", "overloaded": "Overloaded"}


def true_condition(window, service):
    """By the recording alone."""
    values, model = window.values, service.model
    shares = [values[f"{name}.busy"] / p.cores / values[f"{name}.replicas"] for name, p in model.processors.items()]
    for name, task in model.tasks.items():
        shares += [values[f"{name}.busy_threads"] / task.threads / values[f"{name}.replicas"]] if task.threads else []
    slow = any(values[address] > bound for address, bound in service.objectives.items())
    return "overloaded" if max(shares) >= 0.95 else "slow" if slow else "healthy"


def names(sentence, cause):
    if cause == "rate":
        return "traffic is" in sentence
    name, quantity, *_ = cause.split(".")
    return f" {name} " in sentence and f" {VERBS[quantity]} " in sentence


async def look(browser, url, prefix):
    for view, (width, scheme) in VIEWS.items():
        page = await browser.new_page(viewport={"width": width, "height": 800}, color_scheme=scheme, timezone_id="UTC")
        await page.goto(url)
        await page.wait_for_selector("#timeline svg")
        sentence = await page.inner_text("h1")
        if prefix:
            await page.screenshot(path=f"{prefix}-{view}.png", full_page=True)
        await page.close()
        if not prefix:
            break
    return sentence


async def play(marks, folder, engine):
    monitor, windows = load_case(CASE, "windows.csv.gz")
    due = {min(int(row["from"]) + AFTER, int(row["to"])): row for row in read_rows(f"{CASE}/incidents.csv")}
    engine.ready = True
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        for window in windows:
            await engine.deliver(monitor.name, (), window, time.time())
            if incident := due.get(window.time):
                await engine.idle()
                sentence = await look(browser, f"{engine.url}#{monitor.name}", folder and folder / str(len(marks.rows)))
                condition = true_condition(window, monitor.service)
                right = sentence.startswith(OPENINGS[condition]) and names(sentence, incident["cause"])
                marks.add(incident["incident"], sentence, f"{condition}, {incident['cause']}", right)


if __name__ == "__main__":
    logs.configure("error")
    marks, folder = Marks(), Path(sys.argv[1]) if sys.argv[1:] else None
    config, server = load_config(data(CASE) / "config.yaml"), partial(serve, listen="127.0.0.1:0")
    asyncio.run(daemon.run(config, None, Shard(), server, partial(play, marks, folder)))
    marks.finish()
