"""CHAOS_KILLS=200 gives the long run; -s shows the tally."""

import os

import pytest

from tests.support import chaos

KILLS = int(os.environ.get("CHAOS_KILLS", 12))


@pytest.mark.timeout(120 + 60 * KILLS)
def test_kills_cuts_and_broker_restarts_change_no_answer(tmp_path):
    tally = chaos.run(tmp_path, KILLS, stages=max(2000, 20 * KILLS))
    print(tally)
    assert tally["kills"] == KILLS
