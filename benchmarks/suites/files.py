"""Reading a table of tracks, against `pandas.read_csv` with parsed times.

Each file has the columns of a transit agency's export, in no order: vehicles that report about
once a minute, at odd seconds. Our time runs from the file's name to the last stage message, so it
includes finding the header, dropping bad rows, sorting, and cutting a stage every two minutes. The
peer only makes its data frame. Each figure is the least CPU time of several runs, and the last
stage is checked against one that pandas cuts from the peer's frame.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import Table, duration
from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables.options import TableOptions

EVERY, STALE = 120, 360
TIME_FORMATS = {
    "ISO 8601 with an offset": ("%Y-%m-%dT%H:%M:%S-05:00", 300),
    "ISO 8601, no zone": ("%Y-%m-%d %H:%M:%S", 300),
    "ISO 8601, 20 vehicles, few rows sharing a time": ("%Y-%m-%d %H:%M:%S", 20),
    "month/day/year": ("%m/%d/%Y %H:%M:%S", 300),
}
"""How the times are written, and how many vehicles there are."""


def write_tracks(path: Path, rows: int, time_format: str, vehicles: int) -> None:
    rng = np.random.default_rng(rows)
    report, vehicle = np.divmod(rng.permutation(rows), vehicles)
    distinct, which = np.unique(60 * report + rng.integers(60, size=rows), return_inverse=True)
    times = pd.Timestamp("2024-03-21") + pd.to_timedelta(distinct, unit="s")
    columns = {
        "vehicle_id": 2000 + vehicle,
        "timestamp": times.strftime(time_format).to_numpy()[which],
        "speed": rng.uniform(0, 25, rows).round(5),
        "route_id": vehicle % 80,
        "latitude": rng.normal(30.3, 0.1, rows).round(6),
        "longitude": rng.normal(-97.7, 0.1, rows).round(6),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def ours(path: Path) -> dict[str, Any]:
    last: dict[str, Any] = {}
    for message in Source(path, TableOptions(every=EVERY, stale=STALE)).messages():
        last = message
    return last


def peer(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["timestamp"])


def least_times(jobs: list[tuple[Callable[[Path], Any], Path]], runs: int) -> list[float]:
    """Return each job's least CPU time. They alternate, so that other load slows all alike."""
    seconds = np.empty((runs, len(jobs)))
    for run, k in np.ndindex(seconds.shape):
        read, path = jobs[k]
        began = time.process_time()
        read(path)
        seconds[run, k] = time.process_time() - began
    return seconds.min(axis=0).tolist()


def check(last: dict[str, Any], frame: pd.DataFrame) -> None:
    fresh = frame[frame.timestamp >= pd.Timestamp(last["time"]) - pd.Timedelta(seconds=STALE)]
    latest = fresh.sort_values("timestamp").groupby("vehicle_id").last()
    assert last["nodes"] == list(map(str, latest.index))
    assert np.array_equal(last["points"], latest[["latitude", "longitude"]].to_numpy())


def run(quick: bool) -> None:
    rows, runs = (5_000, 1) if quick else (500_000, 5)
    table = Table(
        f"Reading {rows:,} track rows",
        ["Times", "Ours", "pandas", "Ours ÷ pandas", "÷ a tenth of the rows"],
    )
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        for name, shape in TIME_FORMATS.items():
            write_tracks(large, rows, *shape)
            write_tracks(small, rows // 10, *shape)
            check(ours(large), peer(large))
            jobs = [(ours, small), (ours, large), (peer, large)]
            tenth, seconds, peer_seconds = least_times(jobs, runs)
            ratio, growth = seconds / peer_seconds, seconds / tenth
            figures = duration(seconds), duration(peer_seconds), f"{ratio:.2f}×", f"{growth:.1f}×"
            table.row(name, *figures)
