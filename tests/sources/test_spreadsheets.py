"""What a spreadsheet adds to a table gives the clean file's result, with a note."""

import pytest

import queuesight
from tests.support.models import ONE_QUEUE, queue_window

CONFIG = queuesight.load({"version": 1, "services": {"shop": {"model": ONE_QUEUE}}})
ROWS = [[*queue_window(i).values()] for i in range(6)]
HEADER = ["time", "api.rate", "api.latency", "cpu.busy"]
TABLES = {
    "units": [HEADER, ["UTC", "1/s", "[ms]", "cores"], *([t, r, 1000 * latency, b] for t, r, latency, b in ROWS)],
    "the units": [HEADER, ["", "-", "-", "-"], *ROWS],
    "totals": [HEADER, *ROWS, ["Total", 130, "", 1.3], ["Average:", 22]],
    "day numbers": [HEADER, *([f"{25_569 + time / 86_400:.7f}", *rest] for time, *rest in ROWS)],
}


def measured(path, table):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in table))
    return [(report.time, pytest.approx(report.measured)) for report in queuesight.replay(CONFIG, path)]


@pytest.mark.parametrize("kind", TABLES)
def test_it_is_read_as_the_clean_file_is(tmp_path, kind):
    with pytest.warns(UserWarning, match=kind):
        found = [(time, values.expected) for time, values in measured(tmp_path / "sheet.csv", TABLES[kind])]
    assert found == measured(tmp_path / "clean.csv", [HEADER, *ROWS])
