"""CHAOS_ROUNDS=5 gives the long run, with more kinds of fault; -s shows the tally."""

import os
import random

import pytest

from tests.support import cluster_chaos
from tests.support.chaos import Trial
from tests.support.postgres import Postgres
from tests.support.ray_cluster import RayCluster
from tests.support.servers import wait_until
from tests.support.service import Probe

ROUNDS = int(os.environ.get("CHAOS_ROUNDS", 0))
USUAL = ["kill_actor", "restart_postgres", "kill_node", "crash_postgres", "kill_actor"]
FAULTS = [*USUAL, "cut_off_node", "kill_driver"] * ROUNDS or USUAL


@pytest.mark.timeout(600 + 600 * ROUNDS)
def test_killed_actors_a_lost_node_and_database_restarts_change_no_answer(tmp_path, broker):
    faults = random.Random(0).sample(FAULTS, len(FAULTS))
    with (
        Postgres() as postgres,
        RayCluster(2, 2) as ray,
        cluster_chaos.ClusterProcess(
            tmp_path, ray, broker, postgres.url(), "--shards", 3
        ) as service,
        Probe(broker.port, "mpm/status") as watcher,
        Trial(broker.port, 300 * len(faults)) as trial,
    ):
        assert service.hosts() == {"127.0.0.1"}
        assert len({ray.node_of(pid) for pid in service.pids().values()}) == 2
        print(cluster_chaos.run(service, postgres, trial, faults))

        for feed, stream in trial.streams.items():
            service.wait_for("mpm_stages_total", len(stream), feed=feed)
        assert service.metric("mpm_shards_up") == service.metric("mpm_shards") == 3
        assert service.hosts() == {"127.0.0.1"}
        status = watcher.heard["mpm/status"]
        wait_until(lambda: status[-1:] == [b"online"], "the status")
        assert service.stop() == 0
        wait_until(lambda: status[-1] == b"offline", "the status")
        assert "s3cret" not in service.log.read_text()
