"""On a real cluster of three nodes. CHAOS_ROUNDS=1 gives the long run; -s shows its tally."""

import json
import os
import random
from contextlib import closing

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from streaming_mpm.service.shard_map import shard_of
from streaming_mpm.service.store.postgres.store import PostgresStore
from tests.support import cluster_chaos
from tests.support.chaos import Trial
from tests.support.cluster_chaos import ClusterProcess
from tests.support.foreign import tracker_position
from tests.support.postgres import Postgres
from tests.support.ray_cluster import RayCluster
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import Probe, ServiceThread, read, undisturbed
from tests.support.web import TOKEN, call, reason
from tests.support.yard import GREEDY, YARD

ROUNDS = int(os.environ.get("CHAOS_ROUNDS", 0))
USUAL = ["kill_actor", "restart_postgres", "kill_node", "crash_postgres", "kill_actor"]
FAULTS = [*USUAL, "cut_off_node", "kill_driver"] * ROUNDS or USUAL
SHARDS = 4 if ROUNDS else 2
LOOPBACK = {"127.0.0.1"}


@pytest.fixture(scope="module")
def ray():
    with RayCluster(2, 2) as cluster:
        yield cluster


def replayed(folder, feed, stream, settings):
    (folder / "stream.jsonl").write_text("\n".join(map(json.dumps, stream)))
    flags = [f"--{name}={value}" for name, value in settings.items()]
    command = ["replay", str(folder / "stream.jsonl"), "--feed", feed, *flags]
    return CliRunner().invoke(cli, command).stdout_bytes.splitlines()


def document(service, path):
    status, found = call(service, "GET", f"/api/{path}")
    assert status == 200, found
    return found


@pytest.mark.timeout(600 + 600 * ROUNDS)
def test_killed_actors_a_lost_node_and_database_restarts_change_no_answer(tmp_path, ray, broker):
    faults = random.Random(0).sample(FAULTS, len(FAULTS))
    with (
        Postgres() as postgres,
        ClusterProcess(tmp_path, ray, broker, postgres.url(), "--shards", SHARDS) as service,
        Probe(broker.port, "mpm/status") as watcher,
        Trial(broker.port, 300 * len(faults)) as trial,
    ):
        assert service.hosts() == LOOPBACK
        assert {shard_of(feed, SHARDS) for feed in trial.streams} == set(range(SHARDS))
        print(cluster_chaos.run(service, postgres, trial, faults))

        for feed, stream in trial.streams.items():
            service.wait_for("mpm_stages_total", len(stream), feed=feed)
            answers = list(dict.fromkeys(trial.probe.heard[f"mpm/{feed}/matching"]))
            assert answers == replayed(tmp_path, feed, stream, trial.settings[feed])
        assert service.metric("mpm_shards_up") == service.metric("mpm_shards") == SHARDS
        assert service.hosts() == LOOPBACK
        status = watcher.heard["mpm/status"]
        wait_until(lambda: status[-1:] == [b"online"], "the status")
        assert service.stop() == 0
        wait_until(lambda: status[-1] == b"offline", "the status")
        assert "s3cret" not in service.log.read_text()


@pytest.mark.timeout(600)
def test_listed_feeds_from_a_single_service_to_the_dashboard(
    tmp_path, ray, broker, probe, database
):
    with ServiceThread(broker.port, GREEDY, database):
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
    padding = [f"{k:0200}" for k in range(1500)]  # Too much for Ray to send inline.
    (tmp_path / "feeds").write_text("\n".join(["yard", "vans", *padding]))
    flags = "--shards", 2, "--feed-list", tmp_path / "feeds", "--penalty", 2, "--mode", "greedy"
    (tmp_path / "token").write_text(TOKEN)
    flags += "--tick", 0.2, "--api-token-file", tmp_path / "token", "--devices", "vans=traccar"
    with ClusterProcess(tmp_path, ray, broker, database, *flags) as service:
        owner = service.pids()[shard_of("yard", 2)]
        ray.process(owner).kill()
        for feed, message in [("unlisted", YARD[0]), ("yard", YARD[1]), ("yard", YARD[2])]:
            probe.send(f"mpm/{feed}/stage", message)
        assert probe.payloads("mpm/yard/matching", 3) == undisturbed("yard", YARD, **GREEDY)
        for device in ("worker/ann", "task/depot"):
            probe.send(f"mpm/vans/report/{device}", {"lat": 52.5, "lon": 13.4, "fixed": True})
        vans = probe.heard["mpm/vans/matching"]
        wait_until(lambda: vans and read(vans[-1])["pairs"] == [["ann", "depot"]], "the devices")

        service.wait_for("mpm_running_objective", 17, feed="yard")
        wait_until(lambda: service.metric("mpm_feeds") == 2, "both feeds")
        assert [feed["feed"] for feed in document(service, "feeds")["feeds"]] == ["vans", "yard"]
        assert document(service, "matching?feed=yard")["matching"]["pairs"] == [[0, 1], [1, 0]]
        assert [row["total"] for row in document(service, "history?feed=yard")["history"]] == [
            3,
            9,
            17,
        ]

        posted = call(service, "POST", "posted/stages", YARD[0])
        assert posted == (200, {"matchings": [read(undisturbed("posted", YARD, **GREEDY)[0])]})
        assert reason(call(service, "POST", "yard/stages", {"costs": 1}))[0] == 400
        assert reason(call(service, "GET", "absent/assignments")) == (404, "unknown_feed")
        assert document(service, "feeds/vans/tasks/depot")["worker"] == "ann"
        assert len(document(service, "feeds/yard/assignments")["assignments"]) == 2

        accept = {"event": "accept", "task": "depot", "worker": "ann"}
        probe.send("mpm/vans/event", accept)
        service.wait_for("mpm_tasks", 1, feed="vans", state="accepted")
        owner = service.pids()[shard_of("vans", 2)]
        ray.process(owner).kill()
        probe.send("mpm/vans/event", accept | {"event": "start"})
        service.wait_until_replaced(owner)
        service.wait_for("mpm_tasks", 1, feed="vans", state="started")
        [task] = document(service, "fleet?feed=vans")["tasks"]
        assert (task["id"], task["worker"], task["state"]) == ("depot", "ann", "started")

        probe.send("positions", tracker_position())
        service.wait_for("mpm_workers", 2, feed="vans")
        service.wait_for("mpm_device_messages_total", 1, feed="vans", outcome="position")

        with closing(PostgresStore(database)) as usurper:
            usurper.begin_term(usurper.shard_map(), usurper.shard_map())
        assert service.process.wait(PATIENCE) == 1
        assert "another service has taken over" in service.log.read_text()
