import subprocess
import sys

from tests.support.osrm import NEAR_BY_AIR, NEAR_BY_ROAD, ORDER
from tests.support.servers import PATIENCE
from tests.support.shared import ROOT


def test_the_nearest_by_road_is_not_the_nearest_by_air(osrm):
    command = [sys.executable, ROOT / "examples" / "road_times.py", osrm.url]
    printed = subprocess.check_output(command, text=True, timeout=PATIENCE)
    ann, bo = osrm.table([NEAR_BY_AIR, NEAR_BY_ROAD], [ORDER])[:, 0]
    assert printed.splitlines() == [
        "By air: ann gets the order, 55 s away; bo is 170 s away.",
        f"By road: bo gets the order, {bo:.0f} s away; ann is {ann:.0f} s away.",
    ]
