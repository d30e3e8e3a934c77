"""Ids with their positions: the rows of a table of tracks, or of fixed sites."""

from dataclasses import replace

import numpy as np

from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.sheet import Sheet, open_sheet
from streaming_mpm.formats.tables.values import read_labels, read_numbers
from streaming_mpm.model.arrays import NONE, Flags, Floats
from streaming_mpm.model.errors import StageError, errors_at, show

DEGREES = ("latitude", "longitude")


def read_points(sheet: Sheet, axes: tuple[str, ...], columns: list[int]) -> tuple[Floats, Flags]:
    """Return the points, and which of them can be used. A note counts the others."""
    points = read_numbers(sheet, columns, "degrees" if axes == DEGREES else "position")
    usable = np.logical_and.reduce([np.isfinite(axis) for axis in points.T])
    sheet.note_rows(~usable, "dropped {} with no position")
    if axes != DEGREES:
        return points, usable
    latitude, longitude = points.T
    unfixed = (latitude == 0) & (longitude == 0)
    off_earth = usable & ((np.abs(latitude) > 90) | (np.abs(longitude) > 360))
    if 2 * off_earth.sum() > usable.sum():
        row = int(np.argmax(off_earth))
        problem = (
            f"{points[row].tolist()} is not a latitude and a longitude in degrees; if they are "
            "swapped or planar, name them with --latitude-column or --x-column and the like"
        )
        raise sheet.error(row, columns[0], problem, "bad_point")
    sheet.note_rows(unfixed, "dropped {} with the position 0, 0")
    sheet.note_rows(off_earth, "dropped {} with a latitude or longitude out of range")
    return points, usable & ~unfixed & ~off_earth


def read_sites(path: str, tracks: Sheet) -> tuple[list[str], Floats]:
    """Read the ids and points of `--tasks`, with the tracks' options where the headings match."""
    with errors_at(f"--tasks {path}"):
        sheet = open_sheet(
            path,
            replace(tracks.options, columns={}, separator=None),
            tracks.limits,
            lambda text: tracks.note(f"--tasks {path}: {text}"),
            lambda found: _site_headings(found, tracks).has(*tracks.headings.axes()[:2]),
        )
        sheet.headings = _site_headings(sheet.headings, tracks)
        return _sites(sheet, tracks.headings.axes())


def _site_headings(found: Headings, tracks: Sheet) -> Headings:
    flagged = Headings(found.names, tracks.options.columns)
    given = {
        role: name
        for role, name in flagged.given.items()
        if flagged.has(role) and (name in found.names or not name.isdigit())
    }
    kept = {role: name for role, name in given.items() if role in (*DEGREES, "x", "y")}
    if "task" in flagged.given:
        kept["site"] = flagged.given["task"]
    elif "id" in given and not Headings(found.names, {}).has("site"):
        kept["site"] = given["id"]
    return Headings(found.names, kept)


def _sites(sheet: Sheet, axes: tuple[str, ...]) -> tuple[list[str], Floats]:
    columns = [sheet.headings.need(role) for role in axes]
    label = sheet.headings.need("site")
    sheet.load([label], columns)
    (ids,) = read_labels(sheet, sheet.text(label))
    points, usable = read_points(sheet, axes, columns)
    sheet.note_rows(usable & (ids.codes == NONE), "dropped {} with no id")
    rows = np.flatnonzero(usable & (ids.codes != NONE))
    if not len(rows):
        raise StageError("bad_table", "no row has both an id and a position")
    codes, first, group = np.unique(ids.codes[rows], return_index=True, return_inverse=True)
    earlier = rows[first][group]
    for k in np.flatnonzero((points[rows] != points[earlier]).any(axis=1)):
        problem = (
            f"{show(ids.names[codes[group[k]]])} has another position on line "
            f"{sheet.line(earlier[k])}; a site has one"
        )
        raise sheet.error(int(rows[k]), label, problem, "duplicate_id")
    return ids.named(codes), points[rows[first]]
