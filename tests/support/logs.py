"""Requests as each tool's documents say that it writes them."""

import itertools
import json
import math
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

BERLIN = timezone(timedelta(hours=1))


def jmeter(requests):
    yield "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,failureMessage,bytes,URL"
    for r in requests:
        started, elapsed = round((r.time - r.latency) * 1000), round(r.latency * 1000)
        yield f'{started},{elapsed},{r.entry},200,"OK, thanks",Users 1-1,text,true,,512,http://shop/{r.entry}'


def k6_json(requests):
    yield json.dumps({"type": "Metric", "data": {"name": "http_reqs", "type": "counter"}, "metric": "http_reqs"})
    for r in requests:
        url, time = (
            f"http://shop/{r.entry}?id=7",
            datetime.fromtimestamp(r.time, BERLIN).isoformat().replace("+", "123+"),
        )
        tags = {"expected_response": "true", "method": "GET", "name": url, "status": "200", "url": url}
        for metric, value in (("http_reqs", 1), ("http_req_duration", r.latency * 1000), ("http_req_waiting", 1.5)):
            yield json.dumps({"metric": metric, "type": "Point", "data": {"time": time, "value": value, "tags": tags}})


def k6_csv(requests):
    yield "metric_name,timestamp,metric_value,check,error,expected_response,group,method,name,status,url,extra_tags"
    for r in requests:
        for metric, value in (("http_reqs", 1), ("http_req_duration", r.latency * 1000)):
            yield f"{metric},{int(r.time)},{value:f},,,true,,GET,http://shop/{r.entry}/,200,http://shop/{r.entry}/,"


def _common(request, time):
    stamp = datetime.fromtimestamp(time, BERLIN)
    month = "JanFebMarAprMayJunJulAugSepOctNovDec"[3 * stamp.month - 3 :][:3]
    line = f'10.0.0.1 - - [{stamp:%d}/{month}/{stamp:%Y:%H:%M:%S %z}] "GET /{request.entry}?q=1 HTTP/1.1" 200 512'
    return f'{line} "-" "Mozilla/5.0 (X11) 1.234"'


def nginx(requests):
    return (f"{_common(r, r.time)} {r.latency:.3f}" for r in requests)


def nginx_json(requests):
    for r in requests:
        record = {"msec": f"{r.time:.3f}", "request": f"GET /{r.entry} HTTP/1.1", "status": "200"}
        yield json.dumps(record | {"request_time": f"{r.latency:.3f}"})


def apache(requests):
    return (f"{_common(r, r.time - r.latency)} {round(r.latency * 1e6)}" for r in requests)


def locust(requests):
    yield (
        "Timestamp,User Count,Type,Name,Requests/s,Failures/s,50%,Total Request Count,Total Failure Count,"
        "Total Median Response Time,Total Average Response Time"
    )
    counts, spent = Counter(), Counter()
    for second, batch in itertools.groupby(requests, lambda r: math.ceil(r.time)):
        for r, name in itertools.product(batch, ("own", "Aggregated")):
            key = f"GET,/{r.entry}" if name == "own" else ",Aggregated"
            counts[key] += 1
            spent[key] += 1000 * r.latency
        for key in sorted(counts, reverse=True):
            yield f"{second},10,{key},0,0,N/A,{counts[key]},0,0,{spent[key] / counts[key]}"


def cpu(windows):
    yield "time,cpu.busy"
    yield from (f"{datetime.fromtimestamp(w.time, UTC).isoformat()},{w.values['cpu.busy']}" for w in windows)


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path
