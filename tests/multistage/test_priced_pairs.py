"""The pairs that windows hold on large two-sided stages, against enumeration and HiGHS."""

import numpy as np
import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.approximation import metric
from streaming_mpm.multistage.exact import exact
from tests.support import brute
from tests.support.priced import priced_stream
from tests.support.streams import problems_of


@pytest.mark.parametrize("window", [2, 3])
def test_any_stream_gets_legal_matchings_no_worse_than_greedy(window, monkeypatch):
    monkeypatch.setattr(metric, "MOST_FOR_EVERY_K", 0)
    for seed in range(150):
        messages, settings = priced_stream(seed, window)
        if "nodes" in messages[0] or settings["objective"] == "max":
            continue
        totals = []
        for mode in ("window", "greedy"):
            engine = Engine(mode=mode, window=window, **settings)
            answers = [a for message in messages for a in engine.push(Stage.from_dict(message))]
            totals.append(brute.total(messages, [a.pairs for a in answers], **settings))
            assert {answer.method for answer in answers} <= {f"metric{window}", mode}
        assert totals[0] <= totals[1], seed


@pytest.mark.parametrize("method", [metric.metric2, metric.metric3])
@pytest.mark.parametrize("shape", [(8, 130), (125, 15), (0, 140)])
def test_unequal_sides_come_close_to_the_optimum(method, shape):
    rng, messages = np.random.default_rng(0), []
    workers, tasks = (rng.random((count, 2)) * 10 for count in shape)
    for _ in range(2 if method is metric.metric2 else 3):
        workers, tasks = (side + rng.normal(0, 0.3, side.shape) for side in (workers, tasks))
        messages.append({"worker_points": workers, "task_points": tasks})
    problems = problems_of(messages, penalty=0.5)
    matchings, ratio = method(problems, 0.5)
    best = sequence_loss(problems, exact(problems, 0.5).matchings, 0.5)
    assert ratio is None
    assert best - 1e-9 <= sequence_loss(problems, matchings, 0.5) <= 1.02 * best
