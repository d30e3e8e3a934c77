"""A Mosquitto that denies, limits or forgets. Each loss is either impossible or loud."""

import asyncio
import json
import signal
from contextlib import closing

import pytest
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from streaming_mpm.client import Access, Client
from streaming_mpm.protocol.mqtt import trial
from streaming_mpm.service import echo
from streaming_mpm.service.config import every_feed
from streaming_mpm.service.pipeline import outbox
from streaming_mpm.service.store import open_store
from tests.support.servers import Mosquitto, wait_until
from tests.support.service import Probe, ServiceThread, undisturbed
from tests.support.yard import GREEDY, YARD, tied_stream

USERS = {"mpm-service": "sesame-1", "yard": "sesame-2", "other": "sesame-3"}
SERVICE, YARD_LOGIN = (Access(name, USERS[name]) for name in ("mpm-service", "yard"))
OTHER = "other", USERS["other"]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(trial, "RETURN_SECONDS", 0.2)
    monkeypatch.setattr(echo, "_RETRY_SECONDS", 0.1)


class Guarded(Mosquitto):
    """The user "other" may do anything, and the service what `allow` last said."""

    def __init__(self, folder, *rules):
        self._acl = folder / "acl"
        self._write(rules)
        super().__init__(folder, USERS, acl_file=self._acl)

    def _write(self, rules):
        lines = ["user other", "topic readwrite #", "user mpm-service"]
        self._acl.write_text("\n".join([*lines, *(f"topic {rule}" for rule in rules), ""]))

    def allow(self, *rules):
        self._write(rules)
        self.process.send_signal(signal.SIGHUP)


def stored_messages(state):
    with closing(open_store(str(state))) as store:
        return store.claim(every_feed)[1]


def test_a_sender_learns_that_its_stage_was_denied(tmp_path):
    async def send(feed):
        async with Client(feed, broker.url, access=YARD_LOGIN, listen=False) as client:
            await client.publish(YARD[0])

    stream = tmp_path / "yard.jsonl"
    stream.write_text("\n".join(map(json.dumps, YARD)))
    with Mosquitto(tmp_path, USERS) as broker:
        asyncio.run(send("yard"))
        with pytest.raises(ConnectionError, match=r"'mpm/port/stage': not authorised"):
            asyncio.run(send("port"))
        login = {"MPM_BROKER": broker.url, "MPM_USERNAME": "yard", "MPM_PASSWORD": USERS["yard"]}
        for arguments in ["publish", str(stream)], ["reset"]:
            result = CliRunner().invoke(cli, [*arguments, "--feed", "port"], env=login)
            assert (result.exit_code, "not authorised" in result.stderr) == (1, True)
            assert "Sent" not in result.stderr


def test_denied_answers_stay_stored_and_go_out_once_they_are_allowed(tmp_path, state):
    with (
        Guarded(tmp_path, "read mpm/#") as broker,
        Probe(broker.port, "mpm/+/matching", "mpm/status", login=OTHER) as probe,
    ):
        for stages in YARD[:2], YARD[2:]:
            with ServiceThread(broker.port, GREEDY, state, access=SERVICE) as running:
                for stage in stages:
                    probe.send("mpm/yard/stage", stage)
                running.wait_for("mpm_unsent_messages", stages[-1]["stage"] + 1)
                running.wait_unready("denied a message to 'mpm/yard/matching': not authorised")
                assert running.metric("mpm_broker_usable") == 0
                assert running.metric("mpm_unsent_age_seconds") > 0
            assert running.finished
        assert not probe.heard
        with ServiceThread(broker.port, GREEDY, state, access=SERVICE) as running:
            running.wait_unready("denied")
            broker.allow("readwrite mpm/#")
            assert probe.payloads("mpm/yard/matching", 3) == undisturbed("yard", YARD, **GREEDY)
            assert probe.payloads("mpm/status", 1) == [b"online"]
            wait_until(lambda: running.get("/readyz")[0] == 200)
    assert stored_messages(state) == []


def test_a_denied_feed_is_bounded_and_holds_up_no_other(tmp_path, state, monkeypatch):
    monkeypatch.setattr(outbox, "_MAX_MESSAGES", 5)
    stream = tied_stream(0, 200)
    with (
        Guarded(tmp_path, "readwrite mpm/#", "deny mpm/port/matching") as broker,
        Probe(broker.port, "mpm/+/matching", login=OTHER) as probe,
        ServiceThread(broker.port, GREEDY, state, access=SERVICE) as running,
    ):
        for message in stream:
            probe.send("mpm/port/stage", message)
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
        assert running.metric("mpm_unsent_messages") < 150
        broker.allow("readwrite mpm/#")
        assert probe.payloads("mpm/port/matching", 200) == undisturbed("port", stream, **GREEDY)


@pytest.mark.parametrize("way_out", ["a higher limit", "delete"])
def test_an_answer_past_message_size_limit_is_held(tmp_path, state, way_out):
    stream = [{"workers": [f"{k:060}" for k in range(20)], "costs": [[0] * 20] * 20}]
    stream += [{"costs": [[1]]}] * 2
    with (
        Mosquitto(tmp_path, message_size_limit=2600) as broker,
        Probe(broker.port, "mpm/+/matching", "mpm/+/done") as probe,
        ServiceThread(broker.port, GREEDY, state) as running,
    ):
        for message in stream:
            probe.send("mpm/yard/stage", message)
        running.wait_for("mpm_unsent_messages", 3)
        running.wait_unready("message_size_limit")
        if way_out == "delete":
            probe.send("mpm/yard/command", {"action": "delete"})
            probe.payloads("mpm/yard/done", 1)
        else:
            config = tmp_path / "mosquitto.conf"
            config.write_text(config.read_text().replace("limit 2600", "limit 9000"))
            broker.process.send_signal(signal.SIGHUP)
            expected = undisturbed("yard", stream, **GREEDY)
            wait_until(lambda: probe.heard["mpm/yard/matching"][-3:] == expected)
        wait_until(lambda: running.get("/readyz")[0] == 200)
    assert stored_messages(state) == []


@pytest.mark.parametrize(
    ("rule", "cause"), [("readwrite site/#", "not authorised"), ("write mpm/#", "do not come back")]
)
def test_a_deaf_service_is_not_ready(tmp_path, rule, cause, caplog):
    with (
        Guarded(tmp_path, rule) as broker,
        Probe(broker.port, "mpm/status", login=OTHER) as probe,
        ServiceThread(broker.port, GREEDY, access=SERVICE, waits=False) as running,
    ):
        wait_until(lambda: "deaf" in caplog.messages)
        running.wait_unready(cause)
        assert (running.metric("mpm_broker_usable"), probe.heard) == (0, {})
        broker.allow("readwrite mpm/#")
        assert probe.payloads("mpm/status", 1) == [b"online"]
        wait_until(lambda: running.get("/readyz")[0] == 200)


def test_a_login_that_may_send_no_echo_is_ready_once_it_hears_a_stage(tmp_path):
    with (
        Guarded(tmp_path, "read mpm/+/stage", "write mpm/+/matching") as broker,
        Probe(broker.port, "mpm/+/matching", login=OTHER) as probe,
        ServiceThread(broker.port, GREEDY, access=SERVICE) as running,
    ):
        running.wait_unready("has heard nothing")
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
        assert running.get("/readyz")[0] == 200


def test_the_lag_grows_while_echoes_do_not_come_back(tmp_path, monkeypatch):
    monkeypatch.setattr(echo, "_INTERVAL_SECONDS", 0.05)
    with (
        Guarded(tmp_path, "readwrite mpm/#") as broker,
        ServiceThread(broker.port, access=SERVICE) as running,
    ):
        broker.allow("write mpm/#")
        wait_until(lambda: running.metric("mpm_broker_lag_seconds") > 0.5)
        broker.allow("readwrite mpm/#")
        wait_until(lambda: running.metric("mpm_broker_lag_seconds") < 0.25)
        assert running.metric("mpm_feeds") == 0


@pytest.mark.parametrize("persistence", ["true", "false"])
def test_a_lost_session_is_logged_and_counted(tmp_path, state, persistence, caplog):
    lost = int(persistence == "false")
    with Mosquitto(tmp_path, persistence=persistence) as broker:
        with ServiceThread(broker.port, GREEDY, state) as running, Probe(broker.port) as probe:
            probe.send("mpm/yard/stage", YARD[0])
            running.wait_for("mpm_stages_total", 1, feed="yard")
            assert running.metric("mpm_sessions_lost_total") == 0
        broker.restart()
        with ServiceThread(broker.port, GREEDY, state) as running:
            assert running.metric("mpm_sessions_lost_total") == lost
            broker.stop()
            running.wait_for("mpm_broker_connected", 0)
            broker.start()
            running.wait_for("mpm_broker_connected", 1)
            assert running.metric("mpm_sessions_lost_total") == 2 * lost
    assert caplog.messages.count("session_lost") == 2 * lost


def test_a_session_made_in_mqtt_3_1_1_is_carried_over(broker, probe):
    with Probe(broker.port, "mpm/+/stage", client_id="earlier") as earlier:
        earlier.client.manual_ack_set(True)
        probe.send("mpm/yard/stage", YARD[0])
        earlier.payloads("mpm/yard/stage", 1)
    for stage in YARD[1:]:
        probe.send("mpm/yard/stage", stage)
    with ServiceThread(broker.port, GREEDY, client_id="earlier") as running:
        assert probe.payloads("mpm/yard/matching", 3) == undisturbed("yard", YARD, **GREEDY)
        assert running.service.pipeline.outbox.connection.grant.is_v5


@pytest.mark.parametrize(
    "limit", [{"retain_available": "false"}, {"max_keepalive": 10}, {"max_inflight_messages": 1}]
)
async def test_the_service_and_the_client_keep_to_a_brokers_limit(tmp_path, limit, caplog):
    with Mosquitto(tmp_path, **limit) as broker, ServiceThread(broker.port) as running:
        async with Client("yard", broker.url) as client:
            await client.configure(**GREEDY)
            await asyncio.gather(*map(client.publish, YARD))
            assert [(await anext(client.matchings())).total for _ in YARD] == [3, 9, 17]
        keepalive = running.service.pipeline.outbox.connection._client.keepalive
    assert keepalive == limit.get("max_keepalive", 30)
    assert "disconnected" not in caplog.messages
    assert ("nothing_retained" in caplog.messages) == ("retain_available" in limit)


def test_a_broker_without_qos_1_is_named_as_the_cause(tmp_path):
    with (
        Mosquitto(tmp_path, max_qos=0) as broker,
        ServiceThread(broker.port, waits=False) as running,
    ):
        running.wait_unready("only QoS 0")
        result = CliRunner().invoke(cli, ["watch", "--feed", "yard", "--broker", broker.url])
        assert (result.exit_code, "max_qos" in result.stderr) == (1, True)


def test_a_command_has_its_own_client_id_and_never_the_services(broker, monkeypatch):
    monkeypatch.setenv("MPM_CLIENT_ID", "the-service")
    reset = ["reset", "--feed", "yard", "--broker", broker.url, "--timeout", "0.01"]
    for own in [], ["--client-id", "the-command"]:
        CliRunner().invoke(cli, reset + own)
    log = broker.log.read_text()
    assert ("as mpm" in log, "as the-command" in log, "the-service" in log) == (True, True, False)
