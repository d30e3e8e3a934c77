import subprocess
import sys

from tests.support.shared import ROOT


def test_it_evens_out_the_loads_three_moves_at_a_time():
    command = [sys.executable, ROOT / "examples" / "rebalance_shards.py"]
    _, *rounds, end = subprocess.check_output(command, text=True).split("loads ")
    assert rounds[0].startswith("[8, 8, 8, 0]")
    assert all(1 <= text.count("  move ") <= 3 for text in rounds)
    assert end.splitlines() == [
        "[6, 6, 6, 6], 0 far from their clients",
        "shard-00 on west-2 would take 2 moves and add 58 ms",
    ]
