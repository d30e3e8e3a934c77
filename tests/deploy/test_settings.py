"""Settings from the environment, and the files that give them."""

import os
import re
import subprocess
import sys

import click
import pytest
import yaml

from streaming_mpm.cli.main import cli
from streaming_mpm.protocol.settings import FeedSettings
from tests.support.servers import Server, free_port
from tests.support.service import CLI, Probe
from tests.support.shared import ROOT, program

DEPLOY = ROOT / "deploy"
UNIT = DEPLOY / "systemd" / "streaming-mpm.service"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def options_of(name):
    command = cli.get_command(click.Context(cli), name)
    return [option for option in command.params if isinstance(option, click.Option)]


@pytest.mark.parametrize("name", cli.list_commands(click.Context(cli)))
def test_every_flag_is_an_environment_variable(name):
    for option in options_of(name):
        flag = option.opts[0][2:].upper().replace("-", "_")
        # A command that read the service's client id would take over the service's session.
        is_own = flag == "CLIENT_ID" and name != "serve"
        assert option.envvar == (f"MPM_COMMAND_{flag}" if is_own else f"MPM_{flag}")


def test_the_files_set_only_variables_that_the_service_reads():
    known = {option.envvar for option in options_of("serve")} | {"MPM_PASSWORD", "MPM_API_TOKEN"}
    assert {f"MPM_{key.upper()}" for key in FeedSettings().to_dict()} <= known
    for path in (DEPLOY / "Dockerfile", DEPLOY / "compose.yaml", DEPLOY / "env.example", UNIT):
        assert set() < set(re.findall(r"MPM_\w+", path.read_text())) <= known


def test_compose_publishes_on_loopback_and_mounts_files_that_exist():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        sources = [volume.split(":")[0] for volume in service["volumes"]]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))


def test_the_broker_and_the_service_of_compose_work_from_the_environment_alone(tmp_path):
    port, http = free_port(), free_port()
    folders = [os.path.dirname(program("mosquitto")), os.environ["PATH"]]  # noqa: PTH120
    logins = {"MPM_PASSWORD": "a $ecret", "FEED_LOGINS": "vans:* yard:key"}
    environment = os.environ | logins | {"PATH": os.pathsep.join(folders)}
    start = ["sh", DEPLOY / "start-broker.sh", tmp_path, f"{port} 127.0.0.1"]
    settings = SERVICES["mpm"]["environment"] | {
        "MPM_BROKER": f"mqtt://127.0.0.1:{port}",
        "MPM_HTTP": str(http),
        "MPM_ALLOWED_HOST": "mpm,",
        "MPM_STATE": str(tmp_path / "state.sqlite"),
        "MPM_PENALTY": "2",
        "MPM_TICK": "50ms",
        "MPM_DISTANCE": "manhattan",
        "MPM_WORKER_TOPICS": "true",
    }
    with (
        Server(start, port, tmp_path / "broker.log", env=environment),
        Server([*CLI, "serve"], http, tmp_path / "service.log", env=environment | settings),
        Probe(port, "mpm/status", "mpm/yard/#", login=("yard", "key")) as device,
        Probe(port, login=("yard", "guess")) as stranger,
    ):
        assert stranger.code.is_failure
        device.payloads("mpm/status", 1)
        device.send("mpm/yard/report/task/dock", {"x": 0, "y": 0})
        device.send("mpm/yard/report/worker/ann", {"x": 3, "y": 4})
        assert device.messages("mpm/yard/worker/ann", 1)[0]["task"] == "dock"
        assert device.messages("mpm/yard/matching", 2)[-1]["cost"] == 7


def test_systemd_has_no_complaint_about_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(
        UNIT.read_text().replace("/opt/streaming-mpm/bin/streaming-mpm", sys.executable)
    )
    done = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert UNIT.name.encode() not in done.stderr
