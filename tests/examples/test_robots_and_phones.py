import re
import subprocess
import sys

from tests.support.servers import PATIENCE, Mosquitto
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT

EXAMPLE = ROOT / "examples" / "robots_and_phones.py"


def test_each_task_goes_to_the_nearest_device_that_can_take_it(tmp_path):
    [flags] = re.findall(r"streaming-mpm serve (.*)", EXAMPLE.read_text())
    with (
        Mosquitto(tmp_path / "broker") as broker,
        ServiceProcess(tmp_path, *flags.split(), broker=broker.url) as service,
    ):
        command = [sys.executable, EXAMPLE, "--broker", broker.url]
        printed = subprocess.check_output(command, text=True, timeout=PATIENCE)
        assert "refused" not in [event["event"] for event in service.events()]
    workers = [line.split()[-1] for line in printed.splitlines()]
    assert workers == ["acme:near", "acme:middle", "acme:far", "ann:phone", "van-2"]
