"""CHAOS_KILLS=100 gives the long run; -s shows the tally."""

import os
import random
import time

import pytest

from tests.support.order_chaos import FEED, Day
from tests.support.servers import Relay, wait_until
from tests.support.service import ForkedService

KILLS = int(os.environ.get("CHAOS_KILLS", 8))


@pytest.mark.timeout(240 + 60 * KILLS)
@pytest.mark.parametrize("kind", ["state", "database"])
def test_kills_lose_no_task_or_event_and_move_no_accepted_task(tmp_path, broker, kind, request):
    dice, location = random.Random(0), request.getfixturevalue(kind)
    with (
        Relay(broker.port) as relay,
        ForkedService(tmp_path, "--state", location, broker=relay.url) as service,
        Day(broker.port) as day,
    ):
        faults = [service.kill] * KILLS + [relay.cut, broker.restart] * max(KILLS // 8, 1)
        for fault in dice.sample(faults, len(faults)):
            day.steps(dice.randrange(10, 40))
            time.sleep(dice.uniform(0, 0.003))
            fault()
            if fault == service.kill:
                day.steps(5)
                service.start()
            wait_until(service.is_ready, "the service to be ready")
        endings = day.check()
        print(f"{KILLS} kills, {len(day.events)} events, {dict(endings)}")
        assert endings["done"] > 5 * KILLS
        for state, count in endings.items():
            service.wait_for("mpm_tasks", count, feed=FEED, state=state)
