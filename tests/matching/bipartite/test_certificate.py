"""The checker by itself: one sound certificate, and one forged for each condition."""

import numpy as np
import pytest

from streaming_mpm import SolverError
from streaming_mpm.matching.bipartite.certificate import BipartiteCertificate, check
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import MatrixGraph, PointGraph

GRAPH = MatrixGraph(np.array([[1.0, 4, 6], [2, 3, np.inf]]))


def certificate(rows=(0, 1), cols=(0, 1), u=(2, 3), v=(-1, 0, 0)):
    return BipartiteCertificate(
        Pairs(np.array(rows), np.array(cols)), np.array(u, float), np.array(v, float)
    )


def test_a_sound_certificate_passes_and_a_discount_spoils_it():
    check(Request(GRAPH), certificate())
    with pytest.raises(SolverError, match=r"^feasible: the pair 0, 2"):
        check(
            Request(GRAPH, previous=Pairs(np.array([0]), np.array([2])), penalty=5.0), certificate()
        )


@pytest.mark.parametrize(
    ("forged", "gain", "condition"),
    [
        ({"cols": (0, 3)}, None, "matching: there is no column 3"),
        ({"cols": (0, 0)}, None, "matching: column 0 is in too many"),
        ({"cols": (0, 2)}, None, "allowed: the pair 1, 2"),
        ({"u": (np.nan, 3)}, None, "finite"),
        ({"u": (1, 3), "v": (0, 0, 0)}, None, "feasible: the pair 1, 0"),
        ({"u": (1, 3)}, None, "tight: the pair 0, 0"),
        ({"v": (-1, 0, -1)}, None, "unmatched: column 2"),
        ({}, 2.5, "cap: the dual of row 1"),
        ({"rows": (0,), "cols": (0,), "u": (1, 1), "v": (0, 0, 0)}, None, "largest"),
    ],
)
def test_a_forged_certificate_names_its_broken_condition(forged, gain, condition):
    with pytest.raises(SolverError, match=f"^{condition}"):
        check(Request(GRAPH, gain=gain), certificate(**forged))


def test_a_violation_among_many_points_is_not_overlooked():
    points = np.arange(1000.0)[:, None]
    everyone, u = np.arange(1000), np.zeros(1000)
    request = Request(PointGraph(points, points))
    check(request, BipartiteCertificate(Pairs(everyone, everyone), u, -u))
    u[700:] = 2
    with pytest.raises(SolverError, match=r"^feasible: the pair 700, 699"):
        check(request, BipartiteCertificate(Pairs(everyone, everyone), u, -u))
