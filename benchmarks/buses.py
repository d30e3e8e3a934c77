"""Stage messages that match Austin's recorded buses to stops. The data is not in the project."""

import gzip
import json
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import SHARED

Message = dict[str, Any]
_STREAM, _TRACKS = SHARED / "streams" / "buses-to-stops.jsonl.gz", SHARED / "tracks"
_STEP, _OLDEST_REPORT = pd.Timedelta(minutes=2), pd.Timedelta(minutes=5)


def are_at_hand() -> bool:
    return _STREAM.exists() and _TRACKS.exists()


def morning() -> list[Message]:
    """Return `buses-to-stops`, as a JSON reader gives it."""
    with gzip.open(_STREAM, "rt") as lines:
        return [json.loads(line) for line in lines]


def from_tracks(start: str, stops: slice, length: int = 60) -> list[Message]:
    """Return a stage for every 2 minutes from the time of day `start`, with some of the stops.

    A bus is at its last reported position, and leaves when that is more than 5 minutes old.
    """
    reports = pd.read_csv(_TRACKS / "buses.csv.gz", usecols=[0, 1, 5, 6]).query("latitude != 0")
    reports["time"] = pd.to_datetime(reports["timestamp"].str[:19])
    reports = reports.sort_values("time", kind="stable")
    places = pd.read_csv(_TRACKS / "stops.csv")[stops]
    first, messages = reports["time"].iloc[len(reports) // 2].normalize(), []
    for now in pd.date_range(first + pd.Timedelta(f"{start}:00"), periods=length, freq=_STEP):
        recent = reports[reports["time"].between(now - _OLDEST_REPORT, now)]
        buses = recent.groupby("vehicle_id").last()
        message = {
            "workers": [f"bus-{number}" for number in buses.index],
            "tasks": [f"stop-{number}" for number in places["stop_id"]],
            "worker_points": buses[["latitude", "longitude"]].to_numpy().tolist(),
            "task_points": places[["stop_lat", "stop_lon"]].to_numpy().tolist(),
            "distance": "haversine",
        }
        messages.append(message)
    return messages


def haversine_matrix(worker_points: Any, task_points: Any) -> np.ndarray:
    """Return the metres between all workers and tasks, by the usual formula."""
    here, there = np.radians(worker_points), np.radians(task_points)
    lat, lon, to_lat, to_lon = here[:, :1], here[:, 1:], there[:, 0], there[:, 1]
    across = np.cos(lat) * np.cos(to_lat) * np.sin((to_lon - lon) / 2) ** 2
    return 2 * 6_371_008.8 * np.arcsin(np.sqrt(np.sin((to_lat - lat) / 2) ** 2 + across))


def as_matrix(message: Message) -> Message:
    costs = haversine_matrix(message["worker_points"], message["task_points"])
    return {"workers": message["workers"], "tasks": message["tasks"], "costs": costs}
