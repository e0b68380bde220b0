"""Four bad releases in turn. Each lasts until the shipped rules have alerted on it."""

import re
import time

from benchmarks.real_tier.watched import FIRING, watched
from tests.support.servers import http, until

LONGEST, REST = 540, 60  # seconds
HURT = 'ALERTS{alertname="QueuesightUsersHurt", alertstate="firing"}'
FAULTS = {  # what the headline's first sentences must say
    "loop": ("a query in a loop", r"browse requests on shop make .* calls to \w*postgres"),
    "index": ("a dropped index", r"postgres_\d+ requests on postgres (cost|wait|take)"),
    "pool": ("an exhausted pool", r"the thread pool of shop_pool (is|and .* are) full"),
    "errors": ("a failing release", r"Failing since .*% of checkout requests fail"),
}


def faults(marks):
    with watched() as (app, _, prometheus, daemon):
        for fault, (name, words) in FAULTS.items():
            time.sleep(REST)
            until(lambda: time.sleep(1) or not prometheus.query(f"{FIRING} or {HURT}"), LONGEST, "the alerts to clear")
            http(f"{app}/release?{fault}")
            began, named, alerts = time.monotonic(), None, []
            while not alerts and (seconds := time.monotonic() - began) < LONGEST:
                headline = daemon.api("services/shop")["headline"]
                named = named or (seconds if re.search(words, headline) else None)
                alerts = [s.get("parameter", s["alertname"]) for s, _ in prometheus.query(f"{FIRING} or {HURT}")]
                time.sleep(1)
            print(f"{name}: {headline}", flush=True)
            http(f"{app}/release?none")
            outcome = f"named after {named:.0f} s" if named else "not named"
            outcome += f"; {', '.join(alerts) or 'nothing'} fires after {seconds:.0f} s"
            marks.add(name, outcome, "named, and still so at the alert", bool(alerts and re.search(words, headline)))
