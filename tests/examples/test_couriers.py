import re
import subprocess
import sys

from tests.support.servers import PATIENCE
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT


def test_each_order_is_collected_by_a_courier_who_was_sent_for_it(tmp_path):
    with ServiceProcess(tmp_path) as service:
        command = [sys.executable, ROOT / "examples" / "couriers.py", "--broker", service.url]
        out = subprocess.check_output([*command, "--interval", "0.02"], text=True, timeout=PATIENCE)
        assert "refused" not in service.log.read_text()
    collected = re.findall(r"(\w+) collects (\S+)", out)
    assert sorted(order for _, order in collected) == sorted(f"order-{k}" for k in range(12))
    assert set(collected) <= set(re.findall(r"(\w+) heads for (\S+)", out))
