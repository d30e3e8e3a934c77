"""Runs one node of a Ray cluster until it is killed: `ray_node.py head|worker PORT FOLDER CPUS`.

Start it only through tests.support.ray_cluster, which gives it its environment. `ray start` will
not join a cluster under the setting that keeps Ray on loopback.
"""

import os
import signal
import sys

from ray._private.node import Node
from ray._private.parameter import RayParams

_QUICK_TO_NOTICE_A_DEATH = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 500,
    "health_check_failure_threshold": 4,
    "health_check_timeout_ms": 2000,
}


def main(role, port, folder, cpus):
    assert os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    if role == "head":
        own = {"gcs_server_port": int(port), "_system_config": _QUICK_TO_NOTICE_A_DEATH}
    else:
        own = {"gcs_address": f"127.0.0.1:{port}"}
    parameters = RayParams(
        node_ip_address="127.0.0.1",
        temp_dir=folder,
        num_cpus=int(cpus),
        num_gpus=0,
        resources={"TPU": 0},
        object_store_memory=80 * 2**20,
        plasma_directory=folder,
        min_worker_port=0,
        max_worker_port=0,
        node_manager_port=0,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        **own,
    )
    node = Node(parameters, head=role == "head")
    print(f"node {node.node_id} is up", flush=True)
    signal.pause()


if __name__ == "__main__":
    main(*sys.argv[1:])
