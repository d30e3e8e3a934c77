import os
import subprocess
import sys

from tests.support.servers import PATIENCE
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT
from tests.support.web import TOKEN


def test_the_order_goes_to_the_courier_with_a_fridge(tmp_path):
    environment = os.environ | {"MPM_API_TOKEN": TOKEN}
    with ServiceProcess(tmp_path, env=environment) as service:
        command = [sys.executable, ROOT / "examples" / "web_backend.py"]
        command += [f"http://127.0.0.1:{service.http_port}"]
        printed = subprocess.check_output(command, env=environment, text=True, timeout=PATIENCE)
    nobody, unskilled, *states = printed.splitlines()
    assert ("no workers" in nobody, "skills" in unskilled) == (True, True)
    assert [line.split()[2].strip(",.") for line in states] == [
        "offered",
        "accepted",
        "started",
        "done",
    ]
    assert "van" in states[0]
