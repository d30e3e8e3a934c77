"""A dispatcher with a real OSRM. Expected times come from requests of the tests' own."""

import numpy as np
import pytest

from streaming_mpm import Dispatcher, Router
from streaming_mpm.dispatch import tuning
from tests.support.helsinki import Helsinki
from tests.support.osrm import CENTRE, NEAR_BY_AIR, NEAR_BY_ROAD, ORDER, report
from tests.support.servers import PATIENCE

ISLAND = (60.164224, 24.953373)
"""Its street is joined to no other on this map."""
OFF_MAP = (60.21, 24.94)


@pytest.fixture
def router(proxy):
    return Router(proxy.url, PATIENCE)


def with_two_couriers(**settings):
    d = Dispatcher(stale=1e6, **settings)
    d.report_task("order", report(ORDER), now=0)
    d.report_worker("ann", report(NEAR_BY_AIR), now=0)
    d.report_worker("bo", report(NEAR_BY_ROAD), now=0)
    return d


def seconds(osrm, origin, destination):
    return osrm.table([origin], [destination]).item()


def test_only_what_has_moved_is_asked_for(osrm, proxy, router):
    city = Helsinki(osrm, 0, 20, 30, connected=False)
    d = city.dispatcher(router=router)
    for moved, cells in (0, 600), (0, 0), (2, 60):
        city.workers[:moved] += 0.001
        city.times = osrm.table(city.workers, city.tasks)
        ours, best = city.tick(d)
        assert ours == pytest.approx(best)
        assert (proxy.take() - cells) in range(moved**2 + 1)  # Their offers are asked for first.
    d.report_task("new", report(CENTRE), now=0)
    d.report_task("twin", report(CENTRE), now=0)
    d.tick(0)
    assert proxy.take() == d.routing.cells == 20


def test_pairs_that_are_forbidden_anyway_are_not_asked_for(proxy, router):
    d = with_two_couriers(router=router, max_distance=500)
    d.report_task("ice", report(CENTRE, skills=["fridge"]), now=0)
    assert [offer.worker for offer in d.tick(0)] == ["ann"]
    assert proxy.take() == 1


def test_times_are_asked_for_again_after_an_hour(proxy, router):
    d = with_two_couriers(router=router)
    for now, cells in (0, 2), (3000, 0), (3700, 2):
        d.tick(now)
        assert proxy.take() == cells


@pytest.mark.parametrize("connected", [True, False])
def test_a_fifth_of_a_large_table_gives_offers_close_to_the_best(osrm, proxy, router, connected):
    city = Helsinki(osrm, 500, 200, 200, connected=connected)
    d = city.dispatcher(router=router)
    ours, best = city.tick(d)
    assert proxy.take() == d.routing.cells <= 8000
    assert ours.offers == best.offers == len(d.assignments())
    assert ours.cost <= 1.01 * best.cost
    offers = d.assignments()
    assert [a.arrive_at for a in offers] == [city.times[a.worker, a.task] for a in offers]
    assert (d.tick(0), proxy.take()) == (offers, 0)


def test_a_fleet_too_large_to_sample_whole_is_served_from_shortlists(osrm, router, monkeypatch):
    for name in "MOST_SAMPLED", "MOST_CELLS", "LEAST_ROAD_CELLS":
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "BLOCKS", 15)
    city = Helsinki(osrm, 1, 150, 30)
    d = city.dispatcher(router=router)
    ours, best = city.tick(d)
    assert d.routing.cells <= 900
    assert ours.offers == 30
    assert ours.cost <= 1.2 * best.cost


def test_no_route_forbids_a_pair(osrm, router):
    assert seconds(osrm, NEAR_BY_AIR, ISLAND) == np.inf
    d = with_two_couriers(router=router)
    d.report_task("island", report(ISLAND), now=0)
    assert [offer.task for offer in d.tick(0)] == ["order"]
    assert (d.why("island").reason, d.tasks["island"].reason) == ("too_far", "too_far")


def test_a_place_off_the_map_goes_straight_and_spoils_nothing_else(osrm, proxy, router):
    d, straight = with_two_couriers(router=router), with_two_couriers(speed=5)
    for dispatcher in d, straight:
        dispatcher.report_task("far", report(OFF_MAP), now=0)
    straight.remove_worker("bo", now=0), straight.remove_task("order", now=0)
    ann, bo = d.tick(0)
    assert [ann] == straight.tick(0)
    assert bo.arrive_at == seconds(osrm, NEAR_BY_ROAD, ORDER)
    assert (d.routing.failure, d.routing.off_map) == (None, 1)
    d.remove_task("far", now=0)
    d.tick(0)
    assert d.routing.off_map == 0


def test_a_busy_worker_is_free_after_its_way_by_road(osrm, router):
    d = with_two_couriers(router=router)
    d.remove_worker("ann", now=0)
    d.report_task("order", {"to": report(CENTRE), "service": 50}, now=0)
    d.tick(0)
    d.event("accept", "order", "bo", now=0)
    d.report_task("next", report(NEAR_BY_AIR), now=0)
    way = [NEAR_BY_ROAD, ORDER, CENTRE, NEAR_BY_AIR]
    there, onward, back = np.diag(osrm.table(way[:-1], way[1:]))
    held, offer = d.tick(0)
    assert held.arrive_at == there
    assert offer[3:] == pytest.approx((there + 50 + onward, there + 50 + onward + back))


@pytest.mark.parametrize(("speed", "factor"), [(2, 4), (16, 1)])
def test_a_slow_worker_takes_longer_and_a_fast_one_keeps_to_the_road(osrm, router, speed, factor):
    d = with_two_couriers(router=router, speed=8)
    d.remove_worker("ann", now=0)
    d.report_worker("bo", {"speed": speed}, now=0)
    assert d.tick(0)[0].arrive_at == factor * seconds(osrm, NEAR_BY_ROAD, ORDER)


def test_a_tick_goes_on_at_speed_while_the_router_is_down(proxy, router):
    d = with_two_couriers(router=router, speed=7)
    proxy.instead = lambda request: request.answer(503, b"")
    assert d.tick(0) == with_two_couriers(speed=7).tick(0)
    assert "503" in d.routing.failure
    proxy.instead = None
    assert [offer.worker for offer in d.tick(5)] == ["bo"]
    assert d.routing.failure is None


def test_a_router_that_fails_partway_leaves_no_task_without_an_offer(osrm, proxy, router):
    city = Helsinki(osrm, 2, 100, 100)
    proxy.instead = lambda r: r.forward() if len(proxy.sizes) < 30 else r.answer(503, b"")
    d = city.dispatcher(router=router)
    ours, best = city.tick(d)
    assert (ours.offers, "503" in d.routing.failure) == (best.offers, True)


def test_points_on_a_plane_are_not_sent_to_the_router(proxy, router):
    d = Dispatcher(router=router)
    d.report_worker("ann", {"x": 1, "y": 1, "fixed": True}, now=0)
    d.report_task("order", {"x": 51, "y": 1}, now=0)
    assert (d.tick(0)[0].arrive_at, proxy.sizes) == (10, [])


def test_a_snapshot_has_no_url_and_restoring_it_asks_nothing(proxy, router):
    d = with_two_couriers(router=router)
    offers, state, _ = d.tick(0), d.snapshot(), proxy.take()
    assert "127.0.0.1" not in repr(state)
    restored = Dispatcher.restore(state, router=router)
    assert (restored.assignments(), proxy.take()) == (offers, 0)
    assert restored.tick(5) == d.tick(5)
    assert Dispatcher.restore(state).settings.speed == 5
