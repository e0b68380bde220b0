"""Files as people save them."""

import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from queuesight.common.errors import InputError
from queuesight.sources.cells import Locale, parse_number, parse_time
from queuesight.sources.files.lines import FileOptions
from queuesight.sources.files.recording import open_recording
from queuesight.sources.records import Schema
from queuesight.sources.settings import Signal
from tests.support.models import ONE_QUEUE, network_of

CLEAN = """\
time,api.rate,api.latency,cpu.utilization
1768392000,1200,0.0123,0.45
1768392030,987.5,,0.5
1768392060,1300,0.00045,0.55
"""
EXPECTED = [
    (1768392000, approx({"api.rate": 1200, "api.latency": 0.0123, "cpu.utilization": 0.45})),
    (1768392030, approx({"api.rate": 987.5, "cpu.utilization": 0.5})),
    (1768392060, approx({"api.rate": 1300, "api.latency": 0.00045, "cpu.utilization": 0.55})),
]
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = "\n".join([HEADER.replace(",", ";"), *(row.replace(",", ";").replace(".", ",") for row in ROWS)])
GRAFANA = """\
"Time","api.rate","api.latency","cpu.utilization"
2026-01-14 12:00:00,1.2K req/s,12.3 ms,45%
2026-01-14 12:00:30,987.5 req/s,,50%
2026-01-14 12:01:00,1.30K req/s,450 µs,55.0%
"""


def dated(pattern, zone=UTC):
    rows = (row.split(",", 1) for row in ROWS)
    return "\n".join(
        [HEADER, *(f'"{datetime.fromtimestamp(int(time), zone):{pattern}}",{rest}' for time, rest in rows)]
    )


@pytest.fixture
def read(tmp_path):
    def read(content, signals=None, **options):
        path, read.warnings = tmp_path / "windows.csv", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        schema = Schema(network_of(ONE_QUEUE), signals or {}, 30)
        with open_recording(path, schema, FileOptions(**options), read.warnings.append) as recording:
            return [(window.time, window.values) for window in recording.windows()]

    return read


VARIANTS = {
    "clean": CLEAN,
    **{encoding: GRAFANA.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "decimal commas and thousands": GERMAN.replace("1200", "1.200").replace("1300", "1 300"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Shop, last hour\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "header case and spaces": CLEAN.replace(HEADER, " Time , API.Rate,api.Latency ,CPU.utilization"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join([HEADER, *reversed(ROWS)]),
    "two exports in one": CLEAN + CLEAN,
    "milliseconds": "\n".join([HEADER, *(row.replace(",", "000,", 1) for row in ROWS)]),
    "iso": dated("%Y-%m-%dT%H:%M:%SZ"),
    "offset": dated("%Y-%m-%d %H:%M:%S%z", ZoneInfo("Asia/Kolkata")),
    "day first": dated("%d.%m.%Y %H:%M:%S"),
    "american": dated("%m/%d/%Y %I:%M:%S %p"),
    "month name": dated("%b %d, %Y %H:%M:%S UTC"),
    "null": CLEAN.replace(",,", ",N/A,"),
    "unit in the header": CLEAN.replace("api.latency", "api.latency (ms)")
    .replace("0.0123", "12.3")
    .replace("0.00045", "0.45"),
    "json lines": "\n".join(json.dumps({"time": time, **values.expected}) for time, values in EXPECTED),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_untidy_file_gives_what_the_clean_one_does(read, name):
    assert read(VARIANTS[name]) == EXPECTED
    assert read.warnings == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "time;api.rate\n30;1,200\n60;1,300",
            r"row 2: column 'api.rate': '1,200' could have a decimal mark or a thousands",
        ),
        ("time,api.rate\n01/02/2026 10:00,5", r"row 2: column 'time': .* day first or month first"),
        ("time,api.rate\n2026-01-14 10:00 IST,5", r"row 2: column 'time': the zone 'IST'"),
        ("time,api.rate\n10:00:30,5", r"row 2: column 'time': '10:00:30' is not a time"),
        (CLEAN.replace("0.0123", "45%"), r"row 2: column 'api.latency': '%' is not a unit of latency"),
        (CLEAN.replace("987.5", "many"), r"row 3: column 'api.rate': 'many' is not a number"),
        (CLEAN.replace("987.5", "--inf"), "is not a number"),
        (CLEAN.replace("987.5", "987,5"), r"row 3 has 5 cells"),
        (CLEAN[:-12], r"row 4 has 3 cells"),
        (CLEAN + "1768392030,5,,0.5", r"row 5: column 'api.rate': an earlier row has another value"),
        (
            "time,api.rate\n" + "".join(f"{30 * i},1\n" for i in range(1, 1200)) + "33000,2",
            r"row 1201: column 'api.rate': an earlier row has another",
        ),
        (CLEAN.replace("time", "when"), "no header with a `time` column"),
        (CLEAN.replace("api.latency", "API.rate"), "another column already gives api.rate"),
        ("time,requests\n30,5", "no row with a signal"),
        ('{"time": 30, "api.rate": 5}\n{"time": 60,', "row 2: not valid JSON"),
        ("time,api.rate\n30," + "1" * 2_000_000, "longer than the limit"),
        (b"PK\x03\x04", "save it as CSV"),
        ("", "is empty"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_ambiguous_or_wrong_gets_its_row_column_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_spreadsheets_error_in_the_first_column_is_no_comment(read):
    assert read("api.latency,time,api.rate\n#N/A,30,5\n# a remark") == [(30, {"api.rate": 5})]


def test_options_settle_what_a_file_leaves_open(read):
    text = "time;api.rate\n01/02/2026 10:00;1,200"
    assert read(text, decimal=",", day_first=True, zone=ZoneInfo("Europe/Berlin")) == [(1769936400, {"api.rate": 1.2})]
    with pytest.raises(InputError, match="change of the clocks"):
        read("time,api.rate\n2026-10-25 02:30,1", zone=ZoneInfo("Europe/Berlin"))


def test_a_signal_maps_another_column_with_a_scale(read):
    text = CLEAN.replace("api.latency", "Mean response").replace("0.0123", "12.3").replace("0.00045", "450 us")
    assert read(text, {"api.latency": Signal(column="Mean response", scale=0.001)}) == EXPECTED


def test_a_column_that_matches_no_address_is_reported(read):
    read(CLEAN.replace("api.latency", "api.latancy"))
    assert len(read.warnings) == 1
    assert "'api.latancy'; did you mean 'api.latency'?" in read.warnings[0]


def test_rows_that_dont_fit_the_window_are_reported(read):
    read("time,api.rate\n60,1\n120,1")
    assert "rows are 1m apart, but `window` is 30s" in read.warnings[0]


def test_requests_fold_into_windows(read):
    rows = [f"{15 + i / 2},api,{0.1 if i <= 30 else 0.3}" for i in range(121)]
    windows = read("\n".join(["time,entry,latency", *reversed(rows), "20,admin,1"]))
    assert windows == [
        (end, approx({"api.rate": 2, "api.latency": latency}, rel=0.04))
        for end, latency in [(30, 0.1), (60, 0.3), (90, 0.3)]
    ]
    assert "unknown entry 'admin'" in read.warnings[0]


@given(
    st.floats(0, 1e9), st.sampled_from([("{:f}", "."), ("{:,f}", "."), ("{:e}", "."), ("{:f}", ","), ("{:,f}", ",")])
)
def test_numbers_come_back_as_written(number, style):
    text = style[0].format(number)
    text = text.translate(str.maketrans(".,", ",.")) if style[1] == "," else text
    assert parse_number(f"{text} ms", "latency", Locale(style[1])) == approx(number / 1000, rel=1e-6, abs=1e-9)


@given(st.text("0123456789.,-+:/ eEKmsTZ%_", max_size=24) | st.text(max_size=8) | st.floats() | st.integers())
def test_any_cell_is_read_or_explained(cell):
    for parse in (lambda: parse_number(cell, "rate", Locale(None)), lambda: parse_time(cell, Locale())):
        try:
            assert isinstance(parse(), float | None)
        except InputError as error:
            assert str(error)


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.binary(max_size=6))
def test_any_damage_to_a_file_is_read_or_explained(tmp_path_factory, start, length, junk):
    path = tmp_path_factory.mktemp("damaged") / "windows.csv"
    path.write_bytes(CLEAN.encode()[:start] + junk + CLEAN.encode()[start + length :])
    try:
        with open_recording(path, Schema(network_of(ONE_QUEUE), {}, 30), FileOptions(), lambda _: None) as recording:
            assert len(list(recording.windows())) <= 4
    except InputError as error:
        assert "windows.csv" in str(error)
