import pytest

from streaming_mpm import Engine, SettingsError, Stage, StageError
from streaming_mpm.planning.compare import compare
from streaming_mpm.policies.window import Window
from tests.support import brute
from tests.support.streams import random_settings, random_stream

SWAPS = [Stage.from_matrix(costs) for costs in [[[0, 1], [1, 0]]] + 5 * [[[1, 0], [0, 1]]]]


@pytest.mark.parametrize("seed", range(30))
def test_rows_agree_with_the_engine_and_with_brute_force(seed):
    settings = random_settings(seed, coverage=["full", "optional"][seed % 2])
    messages = random_stream(seed, 3)
    stages = [Stage.from_dict(message) for message in messages]
    others = {name: value for name, value in settings.items() if name != "penalty"}
    afresh, *rows = compare(stages, [settings["penalty"]], **others)
    alone = sum(brute.optimum([message], **settings) for message in messages)
    assert afresh.cost == pytest.approx(alone)
    best, sign = brute.optimum(messages, **settings), -1 if others["objective"] == "max" else 1
    for row in [afresh, *rows]:
        engine = (
            Engine(**others, penalty=0, mode="greedy")
            if row is afresh
            else Engine(**settings, mode=row.mode)
        )
        matchings = [m for stage in stages for m in engine.push(stage)] + engine.flush()
        total = brute.total(messages, [m.pairs for m in matchings], **settings)
        assert (row.total, row.changes) == (pytest.approx(total), sum(m.changes for m in matchings))
        assert sign * row.bound <= sign * best + 1e-9
        if afresh.total:
            assert row.saving == pytest.approx(sign * (afresh.total - total) / abs(afresh.total))


def test_lookahead_says_what_it_knew():
    (_, blind), (_, told) = (compare(SWAPS, [3], ["lookahead"], foresight=n) for n in (0, 5))
    assert "no forecasts" in blind.note
    assert "true next 5 stages" in told.note
    assert told.total == 2 < blind.total


def test_a_mode_that_refuses_gets_a_row_that_says_why(monkeypatch):
    def refuse(*_):
        raise StageError("too_large", "too many pairs")

    monkeypatch.setattr(Window, "push", refuse)
    _, window, greedy = compare(SWAPS, [3], ["window", "greedy"], time_limit=0)
    assert (window.total, window.note) == (None, "refused stage 0: too many pairs")
    assert (greedy.total, greedy.gap) == (10, None)


def test_every_setting_is_a_keyword_and_a_misspelt_one_is_named():
    given = {"coverage": "full", "window": 3, "bound": True, "mode": "greedy", "penalty": 9}
    _, row = compare(SWAPS, [3], ["window"], time_limit=0, **given)
    assert (row.mode, row.penalty, row.note) == ("window", 3, "answers 3 stages at a time")
    with pytest.raises(SettingsError, match="the nearest is 'window'"):
        list(compare(SWAPS, [3], windw=3))
