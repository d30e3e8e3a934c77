"""Gather wanted trips into blocks, since a router answers only whole tables."""

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.model.arrays import Floats, Ints, distinct
from streaming_mpm.router import Block, points_of

_LEAST_SCORE = 1e-3
"""A row of a block is not worth asking for below this score, even if there is room."""


def covering(origins: Ints, destinations: Ints) -> list[Block]:
    """Return two blocks that hold all these trips, and few others if some places are new.

    A new origin lacks all its trips, and the other origins lack only those to new destinations.
    """
    starts, which, counts = np.unique(origins, return_inverse=True, return_counts=True)
    lacks_most = 2 * counts > counts.max(initial=0)
    return [
        Block(starts[kind], distinct(destinations[kind[which]]))
        for kind in (lacks_most, ~lacks_most)
        if kind.any()
    ]


def best_blocks(origins: Ints, destinations: Ints, scores: Floats, cells: float) -> list[Block]:
    """Return at most `tuning.BLOCKS` blocks with a high total score, within so many cells.

    The side with fewer places is divided into neighbourhoods, as neighbours want the same partners.
    Each neighbourhood is a block, with the partners that score most for the cells that they add.
    """
    if len(distinct(origins)) < len(distinct(destinations)):
        return [Block(b, a) for a, b in best_blocks(destinations, origins, scores, cells)]
    if not len(scores):
        return []
    partners, partner_of = np.unique(origins, return_inverse=True)
    places, place_of = np.unique(destinations, return_inverse=True)
    points = points_of(places)
    points[:, 1] *= np.cos(np.radians(points[:, 0].mean()))
    groups = _neighbourhoods(points, np.arange(len(places)), min(tuning.BLOCKS, len(places)))
    group_of, sizes = np.empty(len(places), np.int64), np.array([len(group) for group in groups])
    group_of[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), sizes)
    lines, line_of = np.unique(group_of[place_of] * len(partners) + partner_of, return_inverse=True)
    totals, line_sizes = np.bincount(line_of, scores), sizes[lines // len(partners)]
    order = np.argsort(-totals / line_sizes, kind="stable")
    fits = (np.cumsum(line_sizes[order]) <= cells) & (totals[order] >= _LEAST_SCORE)
    in_group, partner = np.divmod(lines[order[fits]], len(partners))
    return [Block(partners[partner[in_group == k]], places[groups[k]]) for k in distinct(in_group)]


def _neighbourhoods(points: Floats, members: Ints, count: int) -> list[Ints]:
    """Divide the members into so many groups of about equal size, as a k-d tree does."""
    if count == 1:
        return [members]
    own = points[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    first = _neighbourhoods(points, members[:cut], count // 2)
    return first + _neighbourhoods(points, members[cut:], count - count // 2)
