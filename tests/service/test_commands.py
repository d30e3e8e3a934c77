"""The commands, as processes."""

import asyncio
import json
import signal
import subprocess
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import linear_sum_assignment

from streaming_mpm.cli.main import cli
from streaming_mpm.service.run import on_signals
from tests.support.servers import PATIENCE, Mosquitto, Prometheus, free_port, wait_until
from tests.support.service import (
    CLI,
    ForkedService,
    Probe,
    ServiceProcess,
    ServiceThread,
    run_cli,
    undisturbed,
)
from tests.support.shared import program, shared_file, shared_stream
from tests.support.yard import GREEDY, PAIRED, YARD, YARD_TOTALS, tied_stream


def invoke(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@contextmanager
def watching(url, feed, count, path):
    """Leaves `count` lines in the file `path`."""
    command = [*CLI, "watch", "--broker", url, "--feed", feed, "--count", str(count)]
    with (
        path.open("wb") as out,
        subprocess.Popen(command, stdout=out, stderr=subprocess.PIPE) as watch,
    ):
        try:
            assert b"Watching" in watch.stderr.readline()
            yield
            assert watch.wait(PATIENCE) == 0
        finally:
            watch.kill()


def assert_each_stage_is_optimal(messages, answers, penalty):
    previous = []
    for message, answer in zip(messages, answers, strict=True):
        workers, tasks = message["workers"], message["tasks"]
        costs = haversine(message["worker_points"], message["task_points"]) + penalty
        for worker, task in previous:
            if worker in workers and task in tasks:
                costs[workers.index(worker), tasks.index(task)] -= penalty
        chosen = [costs[workers.index(w), tasks.index(t)] for w, t in answer["pairs"]]
        best = costs[linear_sum_assignment(costs)]
        assert (len(chosen), sum(chosen)) == (len(best), pytest.approx(best.sum(), rel=1e-9))
        previous = answer["pairs"]


def haversine(first, second):
    (north, east), (north2, east2) = np.radians(first).T[:, :, None], np.radians(second).T
    squares = np.sin((north - north2) / 2) ** 2
    squares = squares + np.cos(north) * np.cos(north2) * np.sin((east - east2) / 2) ** 2
    return 2 * 6_371_008.8 * np.arcsin(np.sqrt(squares))


@pytest.mark.parametrize("kind", ["embedded", "mosquitto"])
def test_the_buses_go_through_publish_serve_and_watch(kind, tmp_path):
    stream, watched = shared_file("streams/buses-to-stops.jsonl.gz"), tmp_path / "watched"
    flags = ["--penalty", 500, "--mode", "greedy"]
    with ExitStack() as stack:
        url = stack.enter_context(Mosquitto(tmp_path)).url if kind == "mosquitto" else None
        service = stack.enter_context(ServiceProcess(tmp_path, *flags, broker=url))
        prometheus = stack.enter_context(Prometheus(tmp_path, service.http_port))
        with watching(service.url, "buses", 60, watched):
            assert (
                invoke("publish", stream, "--feed", "buses", "--broker", service.url).exit_code == 0
            )
        answers = list(map(json.loads, watched.read_bytes().splitlines()))
        total = 'mpm_running_objective{feed="buses"}'
        wait_until(lambda: prometheus.query(total) == [answers[-1]["total"]], "Prometheus")
        assert service.stop() == 0
    assert watched.read_bytes() == invoke("replay", stream, "--feed", "buses", *flags).stdout_bytes
    assert_each_stage_is_optimal(shared_stream("buses-to-stops"), answers, 500)
    assert [event["event"] for event in service.events()][-2:] == ["stopping", "stopped"]


def test_mosquitto_pub_is_a_client_of_the_embedded_broker(tmp_path):
    lines = "".join(json.dumps(stage) + "\n" for stage in YARD)
    with ServiceProcess(tmp_path, "--penalty", 2, "--mode", "greedy") as service:
        where = ["-h", "127.0.0.1", "-p", str(service.port)]
        for feed, quality in (("yard", "1"), ("hasty", "0")):
            publish = [program("mosquitto_pub"), *where, "-q", quality, "-t", f"mpm/{feed}/stage"]
            subprocess.run([*publish, "-m", json.dumps(YARD[0])], check=True)
            subprocess.run([*publish, "-l"], input=lines * 30, text=True, check=True)
            service.wait_for("mpm_duplicates_total", 88, feed=feed)
        subscribe = [program("mosquitto_sub"), *where, "-C", "1", "-t", "mpm/yard/matching"]
        with Probe(service.port, "mpm/status") as other:
            assert other.payloads("mpm/status", 1) == [b"online"]
            heard = subprocess.run(subscribe, capture_output=True, timeout=PATIENCE)
        assert json.loads(heard.stdout)["total"] == 17
        second = run_cli("serve", "--state", service.state, "--http", 0, "--listen", 0)
        assert second.returncode == 1
        assert b"in use by another service" in second.stderr


def test_the_demo_needs_nothing():
    done = run_cli("demo", "--stages", 5, "--interval", 0.01, "--listen", 0, "--http", 0)
    assert done.returncode == 0, done.stderr
    assert [line.split()[1] for line in done.stdout.decode().splitlines()] == list("01234")
    assert b"/metrics" in done.stderr


def test_publish_sends_a_config_and_reports_lines_that_it_cannot_read(broker, probe, tmp_path):
    path = tmp_path / "yard.jsonl"
    path.write_text("\n".join([json.dumps(YARD[0]), '{"stage": }', *map(json.dumps, YARD[1:])]))
    publish = ["publish", path, "--feed", "yard", "--broker", broker.url]
    with ServiceThread(broker.port):
        result = invoke(*publish, "--penalty", 2, "--mode", "greedy")
        assert (result.exit_code, result.stdout) == (1, "")
        assert "line 2" in result.stderr
        invoke(*publish, "--run", "again")
        answers = probe.messages("mpm/yard/matching", 6)
    assert [answer["total"] for answer in answers[:3]] == YARD_TOTALS
    assert [(answer["run"], answer["stage"]) for answer in answers[3:]] == [
        ("again", k) for k in range(3)
    ]


def test_reset_forgets_the_matching_and_keeps_the_config(broker, probe, state):
    with ServiceThread(broker.port, store=state) as running:
        probe.send("mpm/yard/config", GREEDY, retain=True)
        for stage in YARD:
            probe.send("mpm/yard/stage", stage)
        assert invoke("reset", "--feed", "yard", "--broker", broker.url).exit_code == 0
        assert running.metric("mpm_stages_total", feed="yard") == 0
    with ServiceThread(broker.port, store=state):
        probe.send("mpm/yard/stage", YARD[1])
        *_, cleared, answer = probe.payloads("mpm/yard/matching", 5)
    assert cleared == b""
    assert (json.loads(answer)["total"], json.loads(answer)["changes"]) == (4, 0)


def test_delete_leaves_nothing_of_a_feed(broker, probe, state):
    with ServiceThread(broker.port, store=state) as running:
        probe.send("mpm/yard/config", {**GREEDY, "worker_topics": True}, retain=True)
        probe.send("mpm/yard/stage", YARD[0], retain=True)
        assert invoke("delete", "--feed", "yard", "--broker", broker.url).exit_code == 0
        again = invoke("delete", "--feed", "yard", "--broker", broker.url)
        assert (again.exit_code, "no feed 'yard'" in again.stderr) == (1, True)
        assert "yard" not in running.get("/metrics")[1]
    with ServiceThread(broker.port, store=state) as running, Probe(broker.port, "mpm/#") as late:
        late.send("mpm/last", b"word")
        late.payloads("mpm/last", 1)
        assert set(late.heard) == {"mpm/status", "mpm/last"}
        assert running.call(running.service.feeds) == []


def test_a_command_that_no_service_answers_says_so(broker):
    result = invoke("reset", "--feed", "yard", "--broker", broker.url, "--timeout", 0.1)
    assert (result.exit_code, "no service answered" in result.stderr) == (1, True)


def test_a_broker_that_is_not_there_is_named():
    url = f"mqtt://127.0.0.1:{free_port()}"
    result = invoke("watch", "--feed", "yard", "--broker", url)
    assert (result.exit_code, url in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["watch", "--feed", "a/b"], "feed name"),
        (["watch", "--feed", "a", "--prefix", "a/#"], "prefix"),
        (["watch", "--feed", "a", "--broker", "http://127.0.0.1"], "mqtt://host:port"),
        (["watch", "--feed", "a", "--broker", "mqtt://127.0.0.1:port"], "mqtt://host:port"),
        (["serve", "--http", "nowhere"], "127.0.0.1:9464"),
        (["serve", "--penalty", "-1"], "penalty"),
    ],
)
def test_wrong_usage_is_explained(arguments, named):
    result = invoke(*arguments)
    assert (result.exit_code, named in result.stderr) == (2, True)


def test_the_embedded_broker_hands_over_a_window_on_sigterm_and_the_state_outlives_it(tmp_path):
    stream = tied_stream(0, 303)
    with ForkedService(tmp_path) as service:
        with Probe(service.port, "mpm/#") as before:
            before.send("mpm/yard/config", PAIRED, retain=True)
            for message in stream[:301]:
                before.client.publish("mpm/yard/stage", json.dumps(message), 1)
            before.payloads("mpm/yard/matching", 300)
            service.wait_for("mpm_window_fill", 1, feed="yard")
        service.kill()
        with Probe(service.start().port, "mpm/#") as after:
            for message in stream[301:]:
                after.send("mpm/yard/stage", message)
            service.wait_for("mpm_stages_total", 302, feed="yard")
            service.wait_for("mpm_window_fill", 1, feed="yard")
            assert service.stop() == 0
            assert after.payloads("mpm/status", 2)[-1] == b"offline"
    heard = before.heard["mpm/yard/matching"] + after.heard["mpm/yard/matching"]
    assert list(dict.fromkeys(heard)) == undisturbed("yard", stream, **PAIRED)


async def test_signals_work_on_a_loop_that_lacks_signal_handlers(monkeypatch):
    def lacking(*_):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.get_running_loop(), "add_signal_handler", lacking)
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    heard = asyncio.Event()
    try:
        on_signals(heard.set)
        signal.raise_signal(signal.SIGTERM)
        assert await asyncio.wait_for(heard.wait(), 10)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
