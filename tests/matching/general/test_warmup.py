import sys

import numpy as np

from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.general.sweep import sweep
from streaming_mpm.matching.general.warmup import exercise
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.graphs import MatrixGraph
from tests.support.general_graphs import solved_stream, symmetric


def signatures():
    return {
        f"{name}.{key}": len(value.signatures)
        for name, module in list(sys.modules.items())
        if name.startswith("streaming_mpm.matching.general.")
        for key, value in vars(module).items()
        if hasattr(value, "signatures")
    }


def test_each_kernel_is_compiled_once_and_before_any_stage():
    exercise()
    before = signatures()
    for seed in range(60):
        for request, _ in solved_stream(seed, [0, 1, 2, 9, 50][seed % 5]):
            sweep(request.graph)
    matrix = np.asfortranarray(symmetric(np.random.default_rng(0).random((50, 50))))
    matrix.setflags(write=False)
    solve(Request(MatrixGraph(matrix, False)))
    assert signatures() == before
    assert max(before.values()) == 1
