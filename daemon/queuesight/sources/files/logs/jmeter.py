"""JMeter's results as CSV. `timeStamp` is the start of a request, and `elapsed` is in milliseconds."""

import re
from collections.abc import Iterator

from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.logs.hits import Hit, Row, csv_rows, header_of, number_of, read_each, stamp_of

# With `print_field_names` off, as before JMeter 3.0.
_USUAL = ("timestamp", "elapsed", "label", "responsecode", "responsemessage", "threadname", "datatype", "success")
_HEADLESS = re.compile(r"\d{13},\d+,.*,(true|false)\b")
_TRANSACTION = "Number of samples in transaction"
_NOTHING = ("null", "")  # a transaction's URL and type of data


def recognises(first: str) -> bool:
    return {"timestamp", "elapsed", "label"} <= set(header_of(first)[0]) or bool(_HEADLESS.match(first))


def hits(file: TextFile, first: str, warn: Warn) -> Iterator[Hit]:
    parent = ""

    def read(row: Row) -> Hit | None:
        nonlocal parent
        label = row["label"]
        # A redirect or an embedded resource is logged again as LABEL-N, after the sample that holds it.
        if label.rpartition("-")[0] == parent != "" and label.rpartition("-")[2].isdecimal():
            return None
        parent = label
        started, exact = stamp_of(row["timestamp"], file)
        latency = number_of(row["elapsed"], "`elapsed`") / 1000
        url, failed = row.get("url", ""), row.get("success", "").lower() == "false"
        transaction = row.get("responsemessage", "").startswith(_TRANSACTION) or (url, row.get("datatype")) == _NOTHING
        names = (label,) if transaction or url in ("", "null") else (label, url)
        return Hit(started + latency, names, latency, failed, exact, row.get("threadname", ""), transaction)

    return read_each(file, csv_rows(file, _USUAL if _HEADLESS.match(first) else ()), read, warn)
