"""`charge`, `penalties`, `unmatched_costs` and `current`, held to enumeration."""

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.matching.solver import match, verify
from tests.support import brute
from tests.support.priced import priced_stream


@pytest.mark.parametrize("block", range(4))
def test_greedy_gives_and_proves_each_stages_optimum(block):
    for seed in range(100 * block, 100 * block + 100):
        messages, settings = priced_stream(seed)
        engine, before = Engine(mode="greedy", pair_costs=True, **settings), None
        for message in messages:
            stage, table = Stage.from_dict(message), brute.Table(message)
            problem = stage.problem(engine.settings)
            verify(match(problem, engine.ledger.previous, settings["penalty"]))
            [answer] = engine.push(stage)
            best = brute.optimum([message], before, **settings)
            assert brute.total([message], [answer.pairs], before, **settings) == best, seed
            assert answer.cost + answer.transition == best, seed
            assert answer.pair_costs == [table.costs[table.pair(*pair)] for pair in answer.pairs]
            after = table.matching(answer.pairs)
            if settings["objective"] == "min":
                assert answer.changes == len(table.charged(before, after, **settings)), seed
            before = after
