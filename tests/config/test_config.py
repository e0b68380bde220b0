from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from queuesight.common.errors import InputError
from queuesight.config.loading import load_config, parse_config
from queuesight.config.schema import RunnableConfig
from tests.support.servers import ROOT, cli

GOOD = """\
version: 1
window: 30s
sources:
  prom: {type: prometheus, url: "http://localhost:9090"}
services:
  shop:
    source: prom
    model:
      processors:
        web: {cores: 2}
      tasks:
        web:
          processor: web
          entries:
            browse: {rate: 100, demand: 5ms, calls: {query: 0.4}}
        db:
          processor: web
          entries:
            query: {demand: 10ms}
    track: [browse.demand]
    signals:
      browse.rate: sum(rate(requests[$window]))
    objectives: {browse.latency: 250ms}
    tracker: {type: imm}
    drift: {for: 3}
"""


def parse(text):
    return parse_config(text, Path("shop.yaml"))


@pytest.mark.parametrize(
    ("right", "wrong", "line", "message"),
    [
        ("demand: 10ms", "demnd: 10ms", 19, "query.demnd: unknown key 'demnd'; did you mean 'demand'?"),
        ("source: prom", "source: prim", 7, "unknown source 'prim'; did you mean 'prom'?"),
        ("{query: 0.4}", "{qeury: 0.4}", 15, "calls.qeury: unknown entry 'qeury'; did you mean 'query'?"),
        ("db:\n          processor: web", "db:\n          processor: wbe", 17, "did you mean 'web'?"),
        ("{demand: 10ms}", "{calls: {browse: 1}}", None, "calls form a cycle"),
        ("demand: 5ms", "demand: 5mss", 15, "unknown unit 'mss'; did you mean 'ms'?"),
        ("demand: 5ms", "demand: -5ms", 15, "browse.demand: must be at least 0"),
        ("rate: 100", "rate: 100ms", 15, "browse.rate: must be a plain number"),
        ("rate: 100", "rate: .nan", 15, "browse.rate: must be a"),
        ("rate: 100", "rate: 100, users: 3", 15, "either a rate or users"),
        ("rate: 100, ", "", 11, "no entry has any load"),
        (
            "[browse.demand]",
            "[brows.demand]",
            20,
            "track[0]: unknown parameter 'brows.demand'; did you mean 'browse.demand'?",
        ),
        ("[browse.demand]", "[browse.latency]", 20, "'browse.latency' is not a parameter"),
        ("browse.rate:", "browse.rates:", 22, "did you mean 'browse.rate'?"),
        ("latency: 250ms", "latency: soon", 23, "not a duration"),
        ("type: imm", "type: emk", 24, "tracker.type: unknown value 'emk'"),
        ("type: imm", "modes: {a: {}, b: {set: {web.discipline: fifo}}}", 24, "unknown discipline 'fifo'"),
        (
            "type: prometheus",
            "type: promethus",
            4,
            "sources.prom.type: unknown value 'promethus'; did you mean 'prometheus'?",
        ),
        ("url:", "uri:", 4, "sources.prom.uri: unknown key 'uri'; did you mean 'url'?"),
        ("version: 1", "version: 2", 1, "reads version 1"),
        ("version: 1\n", "", 1, "version: this key is required"),
        ("window: 30s", "window: 30s\nwindow: 1m", 3, "'window' is given twice"),
        ("    drift:", "\tdrift:", 25, "indented with a tab"),
        ("demand: 5ms", "demand: 0,5ms", 15, "decimal comma"),
        ("{cores: 2}", "{cores: 2, replicas: 5000}", 10, "must be at most 1000"),
    ],
)
def test_a_mistake_gets_one_message_with_file_line_key_and_nearest_name(right, wrong, line, message):
    with pytest.raises(InputError) as error:
        parse(GOOD.replace(right, wrong))
    assert str(error.value).startswith(f"shop.yaml:{line}:" if line else "shop.yaml:")
    assert message in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.slow
def test_the_command_exits_with_2_and_no_traceback(tmp_path):
    (tmp_path / "shop.yaml").write_text(GOOD.replace("cores", "coers"))
    for name in ("shop.yaml", "absent.yaml"):
        result = cli("check", tmp_path / name)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
        assert name in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "shop.yaml").write_bytes(GOOD.replace("5ms", "5000µs").replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "shop.yaml").services == parse(GOOD).services


def test_a_guess_at_the_code_page_is_said(tmp_path):
    (tmp_path / "shop.yaml").write_bytes(GOOD.replace("shop:", "café:").encode("cp1252"))
    with pytest.warns(UserWarning, match="shop.yaml:6: this is not UTF-8"):
        assert list(load_config(tmp_path / "shop.yaml").services) == ["café"]


def test_yaml_guesses_no_types():
    service = parse(GOOD.replace("query", "no").replace("10ms", "1e-2").replace("shop:", "2026:")).services["2026"]
    assert service.model.tasks["db"].entries["no"].demand == 0.01


def test_anchors_and_merges_work():
    text = "x-size: &size {cores: 3, replicas: 4}\n" + GOOD.replace("{cores: 2}", "{<<: *size, cores: 2}")
    processor = parse(text).services["shop"].model.processors["web"]
    assert (processor.cores, processor.replicas) == (2, 4)


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)),
        "a: &a [*a]",
        "a: " + "[" * 100_000,
        GOOD + "#" * 9_000_000,
        GOOD.replace("{cores: 2}", "{cores: 1000, replicas: 1000}").replace("rate: 100", "users: 100000"),
        GOOD.replace("query: {demand: 10ms}", "{query: {}, " + ", ".join(f"e{i}: {{}}" for i in range(1001)) + "}"),
    ],
    ids=["aliases", "recursion", "depth", "size", "effort", "entries"],
)
def test_past_a_limit_it_is_refused(tmp_path, text):
    (tmp_path / "shop.yaml").write_text(text)
    with pytest.raises(InputError, match="limit"):
        load_config(tmp_path / "shop.yaml")


@pytest.mark.parametrize(
    "source",
    [
        '{type: prometheus, url: "ftp://me:hunter2@host"}',
        '{type: prometheus, url: "http://me:hunter2/x@host"}',
        '{type: prometheus, url: "http://me:hunter2@host", token: hunter2}',
        '{type: prometheus, url: "http://host", token: [hunter2]}',
        '{type: prometheus, url: "http://me:hunter2@host}',
        '"http://me:hunter2@host"',
        "{type: prometheus, url: http://host, token:hunter2}",
    ],
)
def test_no_message_holds_a_secret(source):
    with pytest.raises(InputError) as error:
        parse(GOOD.replace('{type: prometheus, url: "http://localhost:9090"}', source))
    assert "hunter2" not in str(error.value)


def test_the_daemon_needs_a_source_for_each_service():
    with pytest.raises(InputError, match="needs `signals`"):
        parse_config(GOOD.replace("browse.rate: sum(rate(requests[$window]))", "{}"), Path("shop.yaml"), RunnableConfig)


JUNK = st.recursive(
    st.none() | st.text(max_size=6) | st.floats() | st.integers(),
    lambda s: st.lists(s, max_size=3) | st.dictionaries(st.text(max_size=4), s, max_size=3),
    max_leaves=5,
)


@given(st.data())
def test_any_value_anywhere_is_accepted_or_explained(data):
    config = node = yaml.safe_load(GOOD)
    key = data.draw(st.sampled_from(list(node)))
    while isinstance(node[key], dict) and data.draw(st.integers(0, 5)):
        node = node[key]
        key = data.draw(st.sampled_from(list(node)))
    node[key] = data.draw(JUNK)
    try:
        assert parse(yaml.safe_dump(config)).services
    except InputError as error:
        assert str(error).startswith("shop.yaml:")


@pytest.mark.parametrize(
    "path",
    [
        *ROOT.glob("config/*.yaml"),
        ROOT / "daemon/queuesight/shipped/example.yaml",
        ROOT / "deploy/compose/queuesight.yaml",
        ROOT / "deploy/kubernetes/base/config.yaml",
    ],
    ids=lambda path: path.name,
)
def test_every_example_passes_check(path):
    result = cli("check", "--offline", path)
    assert result.returncode == 0, result.stderr
    assert "can't be determined" not in result.stdout
