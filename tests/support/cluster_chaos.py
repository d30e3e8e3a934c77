"""`serve --ray` as a process, and the faults that are thrown at it."""

import json
import random
import time
from collections import Counter

from tests.support.ray_cluster import family, is_gone
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess


class ClusterProcess(ServiceProcess):
    def __init__(self, folder, ray, broker, database, *flags):
        flags = "--ray", ray.address, "--state", database, *flags
        super().__init__(folder, *flags, broker=broker.url, env=ray.environment, cwd=folder)
        self.ray = ray

    def pids(self):
        """Of each shard's newest process."""
        started = [event for event in self.events() if event["event"] == "shard_started"]
        return {event["shard"]: event["pid"] for event in started}

    def events(self):
        """While it writes, the last line may be incomplete."""
        return list(map(json.loads, self.log.read_text().split("\n")[:-1]))

    def wait_until_replaced(self, *pids):
        wait_until(lambda: not set(pids) & set(self.pids().values()), "Ray to restart the shards")
        wait_until(self.is_ready, "every shard to be ready")

    def hosts(self):
        return self.ray.hosts(*family(self.process))


class Faults:
    """Each strikes, lets `meanwhile` send more stages, and returns once the cluster is whole."""

    def __init__(self, service, postgres, meanwhile, dice):
        self._service, self._ray, self._postgres = service, service.ray, postgres
        self._meanwhile, self._dice = meanwhile, dice

    def _victim(self):
        return self._dice.choice(sorted(self._service.pids().items()))[1]

    def kill_actor(self):
        pid = self._victim()
        self._ray.process(pid).kill()
        self._meanwhile()
        self._service.wait_until_replaced(pid)

    def kill_node(self):
        """Its shards must move to the other nodes. Only then is it replaced."""
        node = self._ray.node_of(self._victim())
        pids = [process.pid for process in node.processes()]
        node.kill()
        self._meanwhile()
        self._service.wait_until_replaced(*pids)
        self._ray.add(node.cpus)

    def cut_off_node(self):
        """Ray gives a node up while its shards run on, so for a time each has two owners."""
        pid = self._victim()
        node, stale = self._ray.node_of(pid), self._ray.process(pid)
        frozen = node.processes()
        pids = [process.pid for process in frozen]
        for process in frozen:
            process.suspend()
        self._meanwhile()
        self._service.wait_until_replaced(*pids)
        stale.resume()
        self._meanwhile()
        wait_until(lambda: is_gone(stale), "the stale owner to end")
        node.kill()
        self._ray.add(node.cpus)

    def restart_postgres(self):
        self._without_postgres(self._postgres.stop)

    def crash_postgres(self):
        self._without_postgres(self._postgres.kill)

    def kill_driver(self):
        shards = [self._ray.process(pid) for pid in self._service.pids().values()]
        self._service.kill()
        self._meanwhile()
        self._service.start()
        wait_until(lambda: all(map(is_gone, shards)), "the old driver's shards to end")

    def _without_postgres(self, end):
        end()
        self._meanwhile()
        wait_until(lambda: "database" in self._service.get("/readyz")[1], "/readyz to fail")
        self._postgres.start()
        wait_until(self._service.is_ready, "every shard to be ready")


def run(service, postgres, trial, faults, seed=0):
    """Each of `faults` names a method of Faults, and strikes while stages are being answered."""
    dice, tally = random.Random(seed), Counter()
    share = trial.stages // (3 * len(faults) + 1)
    strikes = Faults(service, postgres, lambda: trial.send(share), dice)
    for fault in faults:
        wait_until(lambda: _unanswered(trial) < 2 * len(trial.streams), "the answers so far")
        trial.send(share)
        time.sleep(dice.uniform(0, 0.003))
        tally["faults with stages unanswered"] += _unanswered(trial) >= 2 * len(trial.streams)
        getattr(strikes, fault)()
        tally[fault] += 1
    tally["repeated answers"] = trial.check()
    tally["stages"] = trial.stages
    return dict(tally)


def _unanswered(trial):
    answered = sum(len(set(heard)) for heard in list(trial.probe.heard.values()))
    return trial.stages - len(trial.unsent) - answered
