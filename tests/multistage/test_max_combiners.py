from fractions import Fraction

import numpy as np
import pytest

from streaming_mpm import StageError
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.approximation.max_combiners import combiner_proposals, max_combiner
from streaming_mpm.multistage.constructions import planted, theorem7
from tests.support import brute, paper
from tests.support.streams import KINDS, problems_of, random_settings, random_stream

RATIOS = {1: 1, 2: Fraction(2, 3), 3: Fraction(3, 5), 4: Fraction(1, 2), 7: Fraction(1, 2)}


@pytest.mark.parametrize("stages", [2, 3, 4, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_every_candidate_equals_the_transcription(stages, kind):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        messages = random_stream(seed, stages, kind=kind, form="edges", size=5)
        for message in messages:
            message["edges"] = [[u, v, rng.random()] for u, v, _ in message["edges"]]
        plain, penalty = paper.stages_of(messages), [0.1, 0.6, 3][seed % 3]
        expected = [
            sum(paper.parts(plain, solution, penalty, maximise=True))
            for solution in paper.max_candidates(plain, penalty)
        ]
        problems = problems_of(messages, penalty=penalty, objective="max")
        candidates = combiner_proposals(problems, penalty, None).candidates
        totals = [-sequence_loss(problems, candidate, penalty) for candidate in candidates]
        assert sorted(totals) == pytest.approx(sorted(expected))
        best = max_combiner(problems, penalty).matchings
        assert -sequence_loss(problems, best, penalty) == pytest.approx(max(expected))


@pytest.mark.parametrize("stages", RATIOS)
def test_the_papers_ratio(stages):
    for seed in range(40):
        settings = random_settings(seed, objective="max", coverage="optional")
        messages = random_stream(seed, stages, negative=False)
        problems = problems_of(messages, **settings)
        matchings, ratio = max_combiner(problems, settings["penalty"])
        total = brute.total(messages, brute.named(problems, matchings), **settings)
        assert total >= RATIOS[stages] * brute.optimum(messages, **settings)
        assert ratio == float(RATIOS[stages])


@pytest.mark.parametrize("rules", [False, True])
def test_any_stream_gets_legal_matchings_and_only_a_true_ratio(rules):
    claims = set()
    for seed in range(200):
        settings = random_settings(seed, objective="max", coverage=["full", "optional"][seed % 2])
        messages = random_stream(seed, 2 + seed % 3, rules=rules, coverage=settings["coverage"])
        problems = problems_of(messages, **settings)
        matchings, ratio = max_combiner(problems, settings["penalty"])
        total = brute.total(messages, brute.named(problems, matchings), **settings)
        assert ratio is None or total >= ratio * brute.optimum(messages, **settings) - 1e-9
        claims.add(ratio is None)
    assert claims == {False, True}


def test_no_ratio_with_a_negative_profit():
    messages = [{"costs": [[5]]}, {"costs": [[-9]]}]
    matchings, ratio = max_combiner(problems_of(messages, penalty=1, objective="max"), 1)
    assert ([pairs.size for pairs in matchings], ratio) == ([1, 0], None)


def test_on_the_hard_construction():
    messages, settings, optimum = theorem7(planted(30))
    problems = problems_of(messages, **settings)
    matchings, ratio = max_combiner(problems, settings["penalty"])
    assert ratio * optimum <= -sequence_loss(problems, matchings, settings["penalty"]) <= optimum


def test_no_stages():
    assert max_combiner([], 1).matchings == []


def test_wrong_objective():
    with pytest.raises(StageError, match="'max-combiner' is for the objective 'max', not 'min'"):
        max_combiner(problems_of([{"costs": [[1]]}], penalty=1), 1)
