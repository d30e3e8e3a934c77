import re
import subprocess
import sys

from tests.support.servers import PATIENCE
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT


def test_each_order_is_delivered_and_the_chilled_ones_by_the_courier_with_a_fridge(tmp_path):
    with ServiceProcess(tmp_path) as service:
        command = [sys.executable, ROOT / "examples" / "couriers.py", "--broker", service.url]
        out = subprocess.check_output([*command, "--interval", "0.02"], text=True, timeout=PATIENCE)
    delivered = {int(k): courier for k, courier in re.findall(r"order-\w+-(\d+) done (\w+)", out)}
    assert sorted(delivered) == list(range(12))
    assert {delivered[k] for k in (0, 4, 8)} == {"ann"}
