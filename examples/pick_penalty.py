"""Pick a penalty from a CSV of past positions.

Makes a morning's tracks of 30 vans that should cover 20 depots, and compares penalties on them. The
dispatcher accepts at most 2% more distance than solving afresh, and within that wants the fewest
changes. On the command line, the same table is:

    streaming-mpm compare vans.csv --tasks depots.csv --every 2min --penalty 100 --penalty 300 …
"""

import csv
import random
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.planning.compare import compare

PENALTIES = (30, 100, 300, 1000, 3000)
EXTRA_DISTANCE = 0.02


def write_files(vans: Path, depots: Path) -> None:
    """Each van wanders through town, and reports about once a minute."""
    rng = random.Random(1)

    def somewhere() -> tuple[float, float]:
        return rng.uniform(48.10, 48.16), rng.uniform(11.52, 11.62)

    with depots.open("w", newline="") as file:
        rows = [(f"depot-{k}", *somewhere()) for k in range(20)]
        csv.writer(file).writerows([("depot", "lat", "lon"), *rows])
    with vans.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("Vehicle", "Time", "Latitude", "Longitude"))
        for van in range(30):
            (lat, lon), time = somewhere(), datetime(2024, 3, 21, 8)
            while time.hour < 10:
                writer.writerow((f"{van:03}", time, f"{lat:.5f}", f"{lon:.5f}"))
                lat, lon = rng.gauss(lat, 0.001), rng.gauss(lon, 0.0015)
                time += timedelta(seconds=rng.randint(45, 75))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        vans, depots = Path(folder, "vans.csv"), Path(folder, "depots.csv")
        write_files(vans, depots)
        stages = list(Source(vans, TableOptions(every=120, tasks=str(depots))).stages())

    afresh, *others = compare(stages, PENALTIES, ["patient"], time_limit=0)
    rows = [row for row in others if row.mode == "patient"]
    print("penalty  changes  extra distance")
    print(f" afresh  {afresh.changes:7}")
    for row in rows:
        print(f"{row.penalty:7g}  {row.changes:7}  {row.cost / afresh.cost - 1:14.1%}")

    affordable = [row for row in rows if row.cost <= (1 + EXTRA_DISTANCE) * afresh.cost]
    choice = min(affordable, key=lambda row: row.changes)
    print(
        f"Use penalty {choice.penalty:g}: {1 - choice.changes / afresh.changes:.0%} fewer changes."
    )


if __name__ == "__main__":
    main()
