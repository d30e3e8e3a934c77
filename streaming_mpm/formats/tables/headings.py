"""Find columns by their usual names, or by the names or positions that the user gave."""

from collections.abc import Mapping, Sequence

from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.parse.column_names import rank, words

_FLAGGED_AS = {"site": "task", "first": "worker", "second": "task", "date": "time"}


def flag(role: str) -> str:
    """Return the command-line flag that names the column of a role."""
    return f"--{_FLAGGED_AS.get(role, role)}-column"


class Headings:
    """A header row, and the roles of its columns."""

    def __init__(self, names: Sequence[str], given: Mapping[str, str]) -> None:
        self.names = names
        self.given = given

    def candidates(self, role: str) -> list[int]:
        """Return the columns that fit `role` best."""
        if role in self.given:
            return self._called(self.given[role])
        taken = {k for name in self.given.values() for k in self._called(name)}
        ranks = {k: rank(name, role) for k, name in enumerate(self.names) if k not in taken}
        best = min((found for found in ranks.values() if found is not None), default=-1)
        return [k for k, found in ranks.items() if found == best]

    def _called(self, wanted: str) -> list[int]:
        exact = [k for k, name in enumerate(self.names) if name == wanted]
        joined = "".join(words(wanted))
        alike = [k for k, name in enumerate(self.names) if "".join(words(name)) == joined]
        placed = [k for k in range(len(self.names)) if str(k + 1) == wanted]
        listed = wanted.split(",") if "," in wanted else []
        parts = [self._called(part.strip()) for part in listed]
        several = [k for part in parts for k in part] if all(parts) else []
        return exact or alike or placed or several

    def show(self, columns: Sequence[int], most: int = 8) -> str:
        """Name the first of these columns, by their headings or else by their positions."""
        shown = (
            show(self.names[k]) if self.names[k] else f"column {k + 1}" for k in columns[:most]
        )
        more = len(columns) - most
        return ", ".join(shown) + f" and {more:,} more" * (more > 0)

    def has(self, *roles: str) -> bool:
        return all(self.candidates(role) for role in roles)

    def find(self, role: str) -> int | None:
        """Return the one column of a role, or None. Refuse a header in which several fit."""
        found = self.candidates(role)
        if len(found) > 1:
            raise StageError(
                "ambiguous",
                f"the columns {self.show(found)} could each be the "
                f"{role}; choose one with {flag(role)}",
            )
        if not found and role in self.given:
            name = self.given[role]
            raise StageError("bad_table", f"{flag(role)}: {unknown('column', name, self.names)}")
        return found[0] if found else None

    def need(self, role: str) -> int:
        """Return the one column of a role. Refuse a header that has none."""
        found = self.find(role)
        if found is None:
            otherwise = ", or give --layout matrix if each column is a task's" * (role == "cost")
            raise StageError(
                "bad_table",
                f"no column for the {_FLAGGED_AS.get(role, role)} among "
                f"{self.show(range(len(self.names)))}; name it with {flag(role)}, by its heading "
                f"or its position from 1{otherwise}",
            )
        return found

    def clock(self) -> list[int]:
        """Return the columns that give the time: none, one, or a date and a time of day."""
        time = self.find("time")
        dates = self.candidates("date") if time is not None else [self.find("date")]
        return [k for k in [*dates[: len(dates) == 1], time] if k is not None]

    def axes(self) -> tuple[str, ...]:
        """Return the roles of the coordinates."""
        planar, degrees = (sum(map(self.has, roles)) for roles in ("xy", ("latitude", "longitude")))
        if degrees >= planar and not self.given.keys() & {"x", "y"}:
            return "latitude", "longitude"
        return ("x", "y", "z") if self.has("z") else ("x", "y")

    def are_lettered(self) -> bool:
        """Say whether the headings are labels such as A to Z, where t, x and y mean nothing."""
        letters = sum(len(name) == 1 for name in self.names)
        return not self.given and letters >= max(7, len(self.names) - 2)

    def layout(self) -> str | None:
        """Return the kind of table that has such headings, or None if they leave it open."""
        if self.are_lettered():
            return None
        ends = self.has("worker", "task") or (
            self.has("first", "second") and rank(self.names[0], "worker") is None
        )
        when = any(self.has(role) for role in ("time", "date", "stage"))
        if self.has(*self.axes()) and when and not (ends and "cost" in self.given):
            is_costed = ends and any(rank(name, "cost") == 0 for name in self.names)
            return "edges" if is_costed and not self.given.keys() & {"id", "time"} else "tracks"
        return "edges" if ends and self.has("cost") else None


def check_distinct(headings: Headings, columns: Sequence[int]) -> None:
    for k in columns:
        if columns.count(k) > 1:
            raise StageError(
                "ambiguous",
                f"{headings.show([k])} cannot serve twice; name each column "
                "with its --…-column flag",
            )
