"""The shipped rules, dashboard, manifests and package."""

import json
import re
import shutil
import site
import subprocess
import sys
import venv

import jsonschema
import kubernetes_validate
import pytest
import yaml

from tests.support.servers import ROOT, Daemon, Prometheus, cli, program, until

DEPLOY, SHIPPED = ROOT / "deploy", ROOT / "daemon/queuesight/shipped"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_alert_rules_pass_their_cases_and_each_has_a_case_and_a_runbook_entry():
    run(program("promtool"), "test", "rules", DEPLOY / "prometheus/rules.test.yaml")
    cases, runbook = (DEPLOY / "prometheus/rules.test.yaml").read_text(), (SHIPPED / "runbook.md").read_text()
    for rule in yaml.safe_load((SHIPPED / "rules.yaml").read_text())["groups"][0]["rules"]:
        assert f"alertname: {rule['alert']}" in cases
        assert f"## {rule['alert']}\n" in runbook
        assert rule["annotations"]["runbook_url"].endswith(f"/runbook#{rule['alert'].lower()}")
        assert (bool(rule["annotations"]["description"]), rule["labels"]["severity"]) == (True, "warning")


def test_the_rules_as_a_prometheus_rule_fit_its_schema_and_link_to_where_they_are_told():
    from cloudcoil.models.prometheus_operator.v1 import PrometheusRule

    exported = cli("export", "prometheus-rule", "--runbook-url", "https://wiki.example/alerts", check=True).stdout
    rules = PrometheusRule.model_validate(yaml.safe_load(exported), extra="forbid").spec.groups[0].rules
    assert [rule.annotations["runbook_url"] for rule in rules] == [
        f"https://wiki.example/alerts#{rule.alert.lower()}" for rule in rules
    ]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The command from a wheel, in an environment outside the checkout that borrows only the dependencies."""
    folder = tmp_path_factory.mktemp("installed")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, ROOT)
    venv.create(folder / "env")
    run(*pip, "--python", folder / "env/bin/python", "install", "--no-deps", "--no-index", *folder.glob("*.whl"))
    # A folder named in a .pth file is searched, but its own .pth files, one of which is this checkout, are not read.
    (next(folder.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
    # The cache goes by what the sources hold, so the checkout's spares a minute of compiling.
    for compiled in (ROOT / "daemon").rglob("*.nb[ic]"):
        copy = next(folder.glob("env/lib/*/site-packages")) / compiled.relative_to(ROOT / "daemon")
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(compiled, copy)
    return folder


def test_the_demo_from_a_wheel_serves_clean_gauges_that_answer_every_query_of_the_dashboard(installed, running):
    demo = running(
        Daemon(installed, None, "--speed", "300", executable=installed / "env/bin/queuesight", cwd=installed)
    )
    prometheus = running(Prometheus(installed, {"queuesight": demo.port}))
    run(program("promtool"), "check", "metrics", input=demo.metrics())

    dashboard = json.loads(run(installed / "env/bin/queuesight", "export", "dashboard"))
    panels = [panel for panel in dashboard["panels"] if panel["title"] != "Canary"]  # the shop has none
    for query in (target["expr"] for panel in panels for target in panel["targets"]):
        until(lambda query=query: prometheus.query(query.replace("$service", "shop")), what=query)
    metric, label = dashboard["templating"]["list"][1]["query"].removeprefix("label_values(").rstrip(")").split(", ")
    assert [labels[label] for labels, _ in prometheus.query(metric)] == ["shop"]

    until(lambda: "query.demand rose" in demo.log, 120)
    assert demo.log.index(demo.url) < demo.log.index("campaign") < demo.log.index("release") < demo.log.index(" rose ")
    assert "it follows the release of version 2.1 of db" in demo.log
    [(labels, milliseconds)] = until(
        lambda: prometheus.query(dashboard["annotations"]["list"][0]["expr"].replace("$service", "shop"))
    )
    assert (labels["version"], milliseconds) == (
        "2.1",
        1000 * demo.api("services/shop")["report"]["releases"]["db"]["time"],
    )
    assert demo.stop() == 0


def test_a_wheel_exports_rules_that_pass_promtool_and_a_schema_that_knows_every_example(installed):
    def export(what):
        return run(installed / "env/bin/queuesight", "export", what, cwd=installed)

    (installed / "rules.yaml").write_text(export("rules"))
    assert "16 rules found" in run(program("promtool"), "check", "rules", installed / "rules.yaml")
    assert not re.search(
        r"docs/|deploy/|\.md\b", export("rules") + export("runbook") + export("example") + export("dashboard")
    )
    assert next(installed.glob("env/lib/*/site-packages/queuesight/py.typed"))
    validator, example = (
        jsonschema.Draft202012Validator(json.loads(export("schema"))),
        yaml.safe_load(export("example")),
    )
    validator.check_schema(validator.schema)
    for path in (*ROOT.glob("config/*.yaml"), DEPLOY / "kubernetes/base/config.yaml", SHIPPED / "example.yaml"):
        validator.validate(yaml.safe_load(path.read_text()))
    assert not any(
        validator.is_valid(example | slip) for slip in ({"windw": "1m"}, {"window": "long"}, {"services": {"a": {}}})
    )


def test_kubernetes_manifests_fit_their_schemas():
    from cloudcoil.models.keda.v1alpha1 import ScaledObject
    from cloudcoil.models.prometheus_operator.v1 import ServiceMonitor

    folder = DEPLOY / "kubernetes"
    for name in ("service", "statefulset"):
        kubernetes_validate.validate(yaml.safe_load((folder / f"base/{name}.yaml").read_text()), "1.32", strict=True)
    for model, name in ((ServiceMonitor, "servicemonitor"), (ScaledObject, "scaledobject")):
        written = yaml.safe_load((folder / f"operators/{name}.yaml").read_text())
        assert model.model_validate(written, extra="forbid").kind == written["kind"]
    for path in folder.glob("*/kustomization.yaml"):
        kustomization = yaml.safe_load(path.read_text())
        for resource in kustomization["resources"] + [patch["path"] for patch in kustomization.get("patches", [])]:
            assert (path.parent / resource).exists()


def test_the_sharded_overlay_runs_as_many_pods_as_it_has_shards():
    spec = yaml.safe_load((DEPLOY / "kubernetes/sharded/shards.yaml").read_text())["spec"]
    assert spec["template"]["spec"]["containers"][0]["args"][-2:] == ["--shard", f"$(POD_NAME)/{spec['replicas']}"]


def test_each_deployment_keeps_state_on_its_volume():
    pod = yaml.safe_load((DEPLOY / "kubernetes/base/statefulset.yaml").read_text())["spec"]["template"]["spec"]
    [container], volume = pod["containers"], "/var/lib/queuesight"
    assert {"name": "QUEUESIGHT_STATE", "value": volume} in container["env"]
    assert {"name": "state", "mountPath": volume} in container["volumeMounts"]
    service = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]["queuesight"]
    assert f"state:{service['environment']['QUEUESIGHT_STATE']}" in service["volumes"]
    for path in (ROOT / "Dockerfile", DEPLOY / "systemd/queuesight.service"):
        assert f"QUEUESIGHT_STATE={volume}" in path.read_text()


def test_compose_mounts_files_that_exist_and_publishes_on_loopback_only():
    for service in yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for volume in service.get("volumes", []):
            assert not volume.startswith(".") or (DEPLOY / "compose" / volume.partition(":")[0]).is_file()
    run(program("promtool"), "check", "config", "--syntax-only", DEPLOY / "compose/prometheus.yaml")
