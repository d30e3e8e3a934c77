"""The alert rules and the Grafana dashboards, against a real Prometheus that scrapes the demo."""

import json
import math
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.servers import Prometheus, Server, free_port, open_url, wait_until
from tests.support.service import CLI, Probe
from tests.support.shared import ROOT, program

DEPLOY = ROOT / "deploy"
RULES = DEPLOY / "prometheus" / "alerts.yml"
CASES = Path(__file__).with_name("alerts_test.yml")
PANELS = {
    feed: json.loads((DEPLOY / "grafana" / "dashboards" / name).read_text())["panels"]
    for feed, name in [("couriers", "transitions.json"), ("orders", "orders.json")]
}
"""The panels of each dashboard, by the demo's feed that fills them."""


def promtool(*arguments, **keywords):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, **keywords)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_the_configuration_is_sound_and_each_alert_fires_only_when_it_should():
    promtool("check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    promtool("check", "rules", RULES)
    promtool("test", "rules", CASES)
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r'alertname="(\w+)"', CASES.read_text()))


@pytest.fixture
def demo(tmp_path):
    http, mqtt = free_port(), free_port()
    command = [*CLI, "demo", "--http", http, "--listen", mqtt, "--interval", 0.1, "--couriers", 30]
    with Server(command, mqtt, tmp_path / "demo.log"), Probe(mqtt, "mpm/+/error") as probe:
        probe.send("mpm/couriers/stage", {"cots": []})
        probe.payloads("mpm/couriers/error", 1)
        yield http


def test_every_panel_and_rule_finds_its_metrics_in_the_demo(demo, tmp_path):
    with open_url(f"http://127.0.0.1:{demo}/metrics") as reply:
        promtool("check", "metrics", input=reply.read())
    with Prometheus(tmp_path / "prometheus", demo, [RULES]) as prometheus:

        def expect(query):
            def has_value():
                return any(map(math.isfinite, prometheus.query(query)))

            wait_until(has_value, query)

        for feed, panels in PANELS.items():
            for target in (target for panel in panels for target in panel["targets"]):
                query = target["expr"].replace("$feed", feed)
                expect(re.sub(r"\$__(rate_interval|range)", "1m", query))
        for metric in set(re.findall(r"mpm_\w+", RULES.read_text() + json.dumps(PANELS))):
            expect(metric)


def test_the_panels_use_the_provisioned_source():
    provisioned = DEPLOY / "grafana" / "provisioning" / "datasources" / "prometheus.yaml"
    (source,) = yaml.safe_load(provisioned.read_text())["datasources"]
    used = {panel["datasource"]["uid"] for panels in PANELS.values() for panel in panels}
    assert used == {source["uid"]}
