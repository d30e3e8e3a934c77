"""Columns as positions, with notes on those that look wrong."""

import numpy as np

from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.values import read_numbers
from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.parse.forms import LARGEST_COORDINATE

DEGREES = ("latitude", "longitude")
_STRAY_HEIGHTS = 0.01
"""Up to this share of rows may lack a `z` and be dropped. Past it, `z` is left out instead."""
_SAMPLE_POINTS = 1_000
"""Where the points lie is judged from about this many, which is enough for a note."""
_FAR_DEGREES = 10
"""A table that is this much further from another than the other is wide gets a note."""


def read_points(sheet: Sheet, axes: tuple[str, ...], columns: list[int]) -> tuple[Floats, Flags]:
    """Return the points, and which of them can be used. A note counts the others.

    The points have no `z` if too few rows do.
    """
    points = read_numbers(sheet, columns, "degrees" if axes == DEGREES else "position")
    usable = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
    if len(axes) == 3:
        flat = usable & ~np.isfinite(points[:, 2])
        if flat.sum() > _STRAY_HEIGHTS * usable.sum():
            sheet.note_rows(flat, "left z out of every position, since it is empty in {}")
            points = points[:, :2]
        else:
            usable &= ~flat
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


def usual_box(points: Floats, rows: Ints) -> Floats:
    """Return the least and the greatest of each of the first two coordinates, strays aside."""
    sample = points[rows[:: len(rows) // _SAMPLE_POINTS + 1], :2]
    return np.quantile(_bounded(sample), [0.1, 0.9], axis=0, method="nearest")


def looks_like_degrees(box: Floats) -> bool:
    """Say whether planar points lie as degrees do: in their range, and close for their size."""
    reach, nearest = np.abs(box).max(axis=0), np.abs(box).min(axis=0) * (box.prod(axis=0) > 0)
    is_in_range = reach.min() <= 90 and reach.max() <= 180
    return bool(
        is_in_range and nearest.max() > max(np.ptp(box, axis=0).max(), 5) and (box % 1).any()
    )


def note_swapped(
    sheet: Sheet, points: Floats, usable: Flags, box: Floats, in_degrees: bool, of: str = "tracks"
) -> bool:
    """Warn of points that are far from `box`, and would be near it with their axes swapped."""
    centre, size = box.mean(axis=0), np.ptp(box, axis=0).max()
    near = max(2 * size, 1 if in_degrees else 1_000)
    far = np.flatnonzero(
        usable & ((points[:, 0] < centre[0] - near) | (points[:, 0] > centre[0] + near))
    )
    off, off_swapped = (
        np.abs(_bounded(points[far][:, axes]) - centre).max(axis=1) for axes in ([0, 1], [1, 0])
    )
    swapped = np.zeros_like(usable)
    swapped[far] = 4 * off_swapped < off
    names = "latitude and longitude" if in_degrees else "x and y"
    sheet.note_rows(swapped, f"{names} look swapped in {{}}, far from the {of}")
    return bool(swapped.any())


def note_misplaced(
    sheet: Sheet,
    points: Floats,
    usable: Flags,
    box: Floats,
    axes: tuple[str, ...],
    in_degrees: bool,
    of: str,
) -> None:
    """Warn of a table whose points are far from `box`, which holds those `of` another table."""
    if note_swapped(sheet, points, usable, box, in_degrees, of) or axes != DEGREES:
        return
    own = usual_box(points, np.flatnonzero(usable))
    apart = np.maximum(own[0] - box[1], box[0] - own[1]).max()
    if apart > _FAR_DEGREES + np.ptp(box, axis=0).max():
        sheet.note(f"the rows are {apart:.0f} degrees from the {of}; check for a lost minus sign")


def _bounded(points: Floats) -> Floats:
    """Keep arithmetic finite on points so large that their stage will be refused."""
    return np.clip(points, -LARGEST_COORDINATE, LARGEST_COORDINATE)
