"""Grubhub's days of meal deliveries, as orders and shifts, and the rules published with them.

A courier picks up 2 minutes after arriving, or when the meal is ready, and leaves 2 minutes later.
So a task is ready 2 minutes before its meal and takes 4 minutes, and a shift's last task starts 2
minutes before its end. The drop-off is 2 minutes into the 4 that the courier spends at the door.
"""

import csv
import math
from itertools import groupby, pairwise
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

from benchmarks.report import SHARED
from streaming_mpm.dispatch.reports import Arrival
from streaming_mpm.dispatch.travel import Travel
from streaming_mpm.planning.simulate import Trip, simulate

FOLDER = SHARED / "meals"
MINUTE = 60


class WholeMinutes(Travel):
    """A trip's time is rounded up to a minute. The dispatcher is not told so."""

    def seconds(self, trips, rows, cols, speeds):
        return np.ceil(super().seconds(trips, rows, cols, speeds) / MINUTE - 1e-9) * MINUTE


class Score(NamedTuple):
    click_to_door: float
    """The mean over delivered orders, in minutes."""
    undelivered: float
    moves: float
    """These two are for each order placed."""


class Day:
    def __init__(self, name: str) -> None:
        self.name = name
        self.orders, self.couriers = self._table("orders"), self._table("couriers")
        self.restaurants = {row["restaurant"]: row for row in self._table("restaurants")}
        self.pace = self._table("instance_parameters")[0]["meters_per_minute"]

    def play(self, minutes: int = 1, **settings: Any) -> Score:
        """Simulate the day, deciding every so many minutes, and check it against the rules."""
        orders = [
            Arrival(o["order"], o["placement_time"] * MINUTE, self._task(o)) for o in self.orders
        ]
        shifts = [
            Arrival(
                c["courier"],
                c["on_time"] * MINUTE,
                _xy(c) | {"until": (c["off_time"] - 2) * MINUTE},
            )
            for c in self.couriers
        ]
        settings |= {"speed": self.pace / MINUTE, "tick": minutes * MINUTE}
        outcome = simulate(orders, shifts, travel=WholeMinutes(), **settings)
        assert len({trip.order for trip in outcome.trips}) == len(outcome.trips)
        in_turn = sorted(outcome.trips, key=lambda trip: (trip.shift, trip.left_at))
        rounds = (self._replay(list(trips)) for _, trips in groupby(in_turn, lambda t: t.shift))
        delays = [delay for each in rounds for delay in each]
        return Score(mean(delays), 1 - len(delays) / len(orders), outcome.moves / len(orders))

    def _replay(self, trips: list[Trip]) -> list[float]:
        """Work out one courier's deliveries from its departures alone, by the published rules."""
        place = courier = self.couriers[trips[0].shift]
        free, delays = courier["on_time"], []
        for trip in trips:
            order, left = self.orders[trip.order], trip.left_at / MINUTE
            restaurant = self.restaurants[order["restaurant"]]
            there, onward = (
                math.ceil(math.hypot(a["x"] - b["x"], a["y"] - b["y"]) / self.pace)
                for a, b in pairwise((place, restaurant, order))
            )
            pickup = max(order["ready_time"], left + there + 2)
            assert left >= max(free, order["placement_time"])
            assert pickup <= courier["off_time"]
            drop_off = pickup + 2 + onward + 2
            place, free = order, drop_off + 2
            delays.append(drop_off - order["placement_time"])
        return delays

    def _task(self, order: dict[str, Any]) -> dict[str, Any]:
        times = {"service": 4 * MINUTE, "to_service": 4 * MINUTE}
        times["ready_at"] = (order["ready_time"] - 2) * MINUTE
        return _xy(self.restaurants[order["restaurant"]]) | {"to": _xy(order)} | times

    def _table(self, name: str) -> list[dict[str, Any]]:
        with (FOLDER / self.name / f"{name}.txt").open() as lines:
            rows = csv.DictReader(lines, delimiter="\t")
            return [{k: v if v[0].isalpha() else float(v) for k, v in row.items()} for row in rows]


def _xy(row: dict[str, Any]) -> dict[str, float]:
    return {"x": row["x"], "y": row["y"]}


def published() -> dict[str, dict[str, str]]:
    """The published figures of the half-size days, by day."""
    with (FOLDER / "published.csv").open() as lines:
        return {row["instance"]: row for row in csv.DictReader(lines)}
