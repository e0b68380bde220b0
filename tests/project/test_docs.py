"""The references against the code."""

import re

import pytest
import yaml
from pydantic import TypeAdapter

from queuesight.calibration.methods import METHODS
from queuesight.calibration.recalibration import RecalibrationSettings
from queuesight.capacity.settings import CapacitySettings
from queuesight.config.schema import ApiSettings, Config, FleetSettings
from queuesight.diagnosis.settings import DriftSettings
from queuesight.estimation.settings import ModeSettings, TrackerSettings
from queuesight.model.schema import Entry, Processor, Task
from queuesight.monitor.report import Report
from queuesight.monitor.service import Service
from queuesight.quality.screening import CAUSES
from queuesight.runtime.tally import WINDOW_OUTCOMES
from queuesight.sources import finding
from queuesight.sources.settings import MqttSettings, PrometheusSettings, ReleaseSettings, Server, Signal
from queuesight.web.families import DAEMON_FAMILIES, SERVICE_FAMILIES
from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
SECTIONS = {
    "Top level": Config,
    "API": ApiSettings,
    "Fleet": FleetSettings,
    "Any source": Server,
    "Prometheus source": PrometheusSettings,
    "MQTT source": MqttSettings,
    "Service": Service,
    "Processor": Processor,
    "Task": Task,
    "Entry": Entry,
    "Signal": Signal,
    "Releases": ReleaseSettings,
    "Tracker": TrackerSettings,
    "Mode": ModeSettings,
    "Recalibration": RecalibrationSettings,
    "Drift": DriftSettings,
    "Capacity": CapacitySettings,
}


def code(cell):
    return re.findall(r"`([^`]+)`", cell)


def table(page, heading):
    """The table under a heading: for each name in the first column, the other cells."""
    section = re.split(r"\n#+ ", (ROOT / "docs" / page).read_text().partition(f"# {heading}\n")[2])[0]
    rows = [[cell.strip() for cell in line.split("|")[1:]] for line in section.splitlines() if line.startswith("| `")]
    return {name: cells for first, *cells in rows for name in code(first)}


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_configuration_reference_has_every_key_with_its_default(heading):
    section, documented = SECTIONS[heading], table("configuration.md", heading)
    inherited = Server.model_fields if section in (PrometheusSettings, MqttSettings) else ()
    fields = {field.alias or name: field for name, field in section.model_fields.items() if name not in inherited}
    assert documented.keys() == fields.keys()
    for key, (default, *_) in documented.items():
        if code(default):
            assert (
                TypeAdapter(fields[key].rebuild_annotation()).validate_python(yaml.safe_load(code(default)[0]))
                == fields[key].default
            )


@pytest.mark.parametrize(
    ("heading", "families"), [("Of a service", SERVICE_FAMILIES), ("Of the daemon", DAEMON_FAMILIES)]
)
def test_the_gauge_reference_has_every_series_with_its_labels(heading, families):
    documented = {name: (tuple(code(cells[0])), bool(cells[1])) for name, cells in table("api.md", heading).items()}
    assert documented == {name: (family.labels, family.perishable) for name, family in families.items()}


def test_every_field_outcome_cause_and_method_is_listed():
    assert table("api.md", "A report").keys() == Report.__dataclass_fields__.keys()
    assert table("operations.md", "What becomes of a window").keys() == set(WINDOW_OUTCOMES)
    assert table("operations.md", "Bad readings").keys() == set(CAUSES)
    assert table("discovery.md", "Findings").keys() == set(finding.CAUSES)
    assert table("methods.md", "Calibration").keys() == {"auto", *METHODS}


def test_the_architecture_page_has_every_part_of_the_package():
    parts = {
        path.name + "/" * path.is_dir()
        for path in (ROOT / "daemon/queuesight").iterdir()
        if path.name[0] not in "_." and path.name != "py.typed"
    }
    assert table("architecture.md", "The tree").keys() == parts


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_prose_is_wrapped_as_the_code_is(page):
    """A table's row can't be wrapped, and a command's output is as it is printed."""
    lines = re.sub(r"(?s)```console.*?```", "", page.read_text()).splitlines()
    assert [line for line in lines if len(line) > (160 if line.startswith("|") else 120)] == []


def test_the_example_in_the_configuration_reference_is_valid():
    example = (ROOT / "docs/configuration.md").read_text().partition("```yaml\n")[2].partition("```")[0]
    assert list(Config.model_validate(yaml.safe_load(example)).services) == ["shop"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
