"""Road times in the service, from a real OSRM."""

import os
import pickle

import pytest

from streaming_mpm import Dispatcher, Router
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.shard_map import ShardMap
from tests.support.osrm import NEAR_BY_AIR, NEAR_BY_ROAD, ORDER, hang, report
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import ServiceProcess, ServiceThread, read

SETTINGS = {"tick": 0.03, "stale": 1000, "task_topics": True}


def place_order(probe):
    for name, point in ("ann", NEAR_BY_AIR), ("bo", NEAR_BY_ROAD):
        probe.send(f"mpm/city/report/worker/{name}", report(point, fixed=True))
    probe.send("mpm/city/report/task/order", report(ORDER))


def offer_to(probe, worker):
    def newest():
        return [m for m in map(read, probe.heard["mpm/city/task/order"]) if m["worker"] == worker]

    return wait_until(newest, f"an offer to {worker}")[0]


def test_the_environment_names_the_router_and_a_kill_repeats_no_request(
    tmp_path, broker, probe, osrm, proxy
):
    router = {"MPM_ROUTER": proxy.url.replace("//", "//ann:secret@"), "MPM_ROUTER_TIMEOUT": "60"}
    flags = "--tick", "0.03", "--task-topics"
    with ServiceProcess(tmp_path, *flags, broker=broker.url, env=os.environ | router) as service:
        place_order(probe)
        offer = offer_to(probe, "bo")
        drive = osrm.table([NEAR_BY_ROAD], [ORDER]).item()
        assert offer["arrive_at"] - offer["at"] == pytest.approx(drive, abs=1e-3)
        probe.send("mpm/city/config", {"tick": 1e6})
        wait_until(lambda: '"tick":1000000' in service.get("/api/feed?feed=city")[1], "the config")
        assert proxy.take() == 2
        service.kill()
        service.start()
        probe.send("mpm/city/event", {"event": "accept", "task": "order", "worker": "bo"})
        wait_until(lambda: b"accepted" in probe.heard["mpm/city/task/order"][-1], "the event")
        assert (proxy.take(), service.metric("mpm_router_cells_total", feed="city")) == (0, 2)
        assert "secret" not in service.log.read_text() + service.get("/api/feed?feed=city")[1]


def test_a_feeds_config_cannot_name_a_router(broker, probe, proxy):
    with ServiceThread(broker.port, SETTINGS | {"speed": 5}) as service:
        probe.send("mpm/city/config", {"router": proxy.url})
        assert "--router" in probe.messages("mpm/city/error", 1)[0]["message"]
        place_order(probe)
        offer_to(probe, "ann")
        assert (proxy.sizes, service.metric("mpm_router_up", feed="city")) == ([], None)


def test_a_silent_router_shows_in_the_metrics_until_it_is_back(broker, probe, proxy, caplog):
    proxy.instead, router = hang, Router(proxy.url, 0.2)
    with ServiceThread(broker.port, SETTINGS, router=router) as service:
        place_order(probe)
        offer_to(probe, "ann")
        service.wait_for("mpm_router_up", 0, feed="city")
        assert service.metric("mpm_router_fallbacks_total", feed="city") >= 1
        assert service.metric("mpm_router_wait_seconds_total", feed="city") >= 0.19
        assert service.get("/readyz")[0] == 200
        assert caplog.messages.count("router_failed") == 1
        proxy.instead, router.timeout = None, PATIENCE
        offer_to(probe, "bo")
        service.wait_for("mpm_router_up", 1, feed="city")


def test_a_feed_that_waits_for_the_router_holds_up_no_other(broker, probe, proxy):
    proxy.instead = hang
    with ServiceThread(broker.port, SETTINGS, router=Router(proxy.url, 3600), threads=1):
        place_order(probe)
        wait_until(lambda: proxy.sizes, "a request")
        probe.send("mpm/yard/report/worker/ann", {"x": 1, "y": 1})
        assert probe.payloads("mpm/yard/matching", 1)
        proxy.closed.set()


def test_each_shard_of_a_cluster_is_sent_a_router_that_works(osrm):
    whole = ServiceConfig(router=Router(osrm.url, PATIENCE))
    for config in pickle.loads(pickle.dumps(ShardMap(2).configs(whole, "id"))):
        dispatcher = Dispatcher(router=config.router, **config.defaults)
        dispatcher.report_worker("bo", report(NEAR_BY_ROAD), now=0)
        dispatcher.report_task("order", report(ORDER), now=0)
        assert dispatcher.tick(0)[0].arrive_at == osrm.table([NEAR_BY_ROAD], [ORDER]).item()
