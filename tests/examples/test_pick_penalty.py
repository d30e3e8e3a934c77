import subprocess
import sys

from tests.support.shared import ROOT


def test_it_picks_the_fewest_changes_within_the_allowance():
    command = [sys.executable, ROOT / "examples" / "pick_penalty.py"]
    _, afresh, *lines, advice = subprocess.check_output(command, text=True).splitlines()
    rows = [
        (int(p), int(changes), float(extra[:-1])) for p, changes, extra in map(str.split, lines)
    ]
    penalty, changes, _ = min((row for row in rows if row[2] <= 2), key=lambda row: row[1])
    assert advice.startswith(f"Use penalty {penalty}:")
    assert changes < int(afresh.split()[1])
    assert rows[-1][2] > 2
