"""The checker alone: a sound certificate written out, and one forgery for each condition."""

from dataclasses import replace

import numpy as np
import pytest

from streaming_mpm.matching.general.certificate import BlossomCertificate, check
from streaming_mpm.matching.general.close_pairs import close_pairs
from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.interface import Discounts, Request
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.errors import SolverError
from streaming_mpm.model.graphs import DISTANCES, MatrixGraph, PointGraph
from tests.support.general_graphs import edge_graph, listed


def ints(*values):
    return np.array(values, np.int64)


def pairs(*ends):
    return Pairs(*ints(*ends).T)


# A triangle tied to the centre of a star, which leaves two vertices free. The unit is 1.
EDGES = [(0, 1, 2), (1, 2, 2), (0, 2, 2), (2, 3, 10), (3, 4, 8), (3, 5, 10)]
REQUEST = Request(edge_graph(EDGES))
SOUND = BlossomCertificate(
    pairs=pairs((0, 1), (3, 4)),
    exponent=0,
    tolerance=0.0,
    duals=ints(6, 6, 6, 2, 6, 6),
    cap=6,
    places=np.arange(6),
    starts=ints(0),
    stops=ints(3),
    blossom_duals=ints(5),
    barrier=np.arange(6) == 3,
    odd_sets=ints(0, 0, 0, -1, 1, 2),
)


@pytest.mark.parametrize("graph", [REQUEST.graph, MatrixGraph(REQUEST.graph.dense(), False)])
def test_a_sound_certificate_passes_and_gives_its_tolerance(graph):
    assert check(Request(graph), SOUND) == 0
    assert check(Request(graph), SOUND._replace(tolerance=1e-9)) == 1e-9


def test_no_barrier_is_needed_when_the_cap_is_half_the_gain():
    assert check(replace(REQUEST, gain=12.0), SOUND._replace(barrier=None, odd_sets=None)) == 0


@pytest.mark.parametrize(
    ("forged", "message"),
    [
        ({"pairs": pairs((0, 1), (3, 6))}, "no such vertex: vertex 6"),
        ({"pairs": pairs((0, 1), (1, 2))}, "matched twice: vertex 1"),
        ({"pairs": pairs((0, 1), (4, 5))}, "forbidden pair: edge 4–5"),
        ({"tolerance": 1.0}, "loose tolerance"),
        ({"cap": 2**62}, "dual out of range"),
        ({"cap": 5}, "dual above the cap: vertex 0"),
        ({"duals": ints(6, 6, 6, 2, 6, 5)}, "free below the cap: vertex 5"),
        ({"places": ints(0, 1, 1, 3, 4, 5)}, "places repeat: place 2"),
        ({"stops": ints(7)}, "no such places: blossom 0"),
        ({"stops": ints(4)}, "even blossom: blossom 0"),
        ({"blossom_duals": ints(-1)}, "negative blossom dual: blossom 0"),
        (
            {"starts": ints(0, 2), "stops": ints(3, 5), "blossom_duals": ints(5, 0)},
            "blossoms cross: blossom 1",
        ),
        ({"pairs": pairs((3, 4)), "cap": 6}, "blossom not full: blossom 0"),
        ({"blossom_duals": ints(4)}, "negative slack: edge 0–1"),
        ({"pairs": pairs((0, 1), (3, 5))}, "matched with slack: edge 3–5"),
        ({"barrier": None}, "no barrier"),
        ({"odd_sets": ints(0, 0, 0, -1, 1, 1)}, "even set: set 1"),
        ({"odd_sets": ints(0, 0, 0, -1, 1, -1)}, "barrier too large"),
        ({"odd_sets": ints(0, 3, 4, -1, 1, 2)}, "edge leaves an odd set: edge 0–1"),
    ],
)
def test_a_forged_certificate_names_its_fault(forged, message):
    with pytest.raises(SolverError, match=f"^{message}"):
        check(REQUEST, SOUND._replace(**forged))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"gain": 11.0}, "cap above the gain"),
        ({"previous": pairs((3, 5)), "penalty": 3.0}, "negative slack: edge 3–5"),
        (
            {"discounts": Discounts(ints(3, 2), ints(2, 3), np.full(2, 1.5))},
            "negative slack: edge 2–3",
        ),
        ({"graph": edge_graph([*EDGES, (4, 5, 1e300)])}, "edge leaves an odd set: edge 4–5"),
    ],
)
def test_the_certificate_of_another_request_fails(changed, message):
    with pytest.raises(SolverError, match=f"^{message}"):
        check(replace(REQUEST, **changed), SOUND)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_blocks_of_points_miss_no_close_pair(distance, sign):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 80, (900, 2))
    costs = PointGraph(points, points, distance, np.inf, False, sign).dense()
    reach = np.quantile(costs, 0.02) / 2 * rng.uniform(0.7, 1.3, 900)
    graph = PointGraph(points, points, distance, np.quantile(np.abs(costs), 0.99), False, sign)
    found = {
        pair for edges in close_pairs(graph, reach) for pair in listed(Pairs(*edges[:2]).upper())
    }
    close = np.triu(graph.dense() < reach[:, None] + reach)
    assert found == set(listed(Pairs(*np.nonzero(close))))
    assert len(found) > 1000


def test_a_point_that_moved_is_found_inside_a_large_blossom():
    rng = np.random.default_rng(0)
    points = np.repeat([[0, 0], [500, 0]], 601, axis=0) + rng.normal(0, 1, (1202, 2))
    graph = PointGraph(points, points, two_sided=False)
    proof = solve(Request(graph)).certificate()
    assert (proof.stops - proof.starts).max() == 601
    check(Request(graph), proof)
    loner = np.argmax(proof.duals[:601])
    for other in rng.choice(np.setdiff1d(np.arange(601), loner), 5):
        moved = points.copy()
        moved[loner] = points[other]
        with pytest.raises(SolverError, match=f"negative slack: edge ({loner}–|\\d+–{loner})"):
            check(Request(PointGraph(moved, moved, two_sided=False)), proof)
