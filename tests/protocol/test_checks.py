"""`check-broker`, on brokers whose faults are known."""

import pytest

from streaming_mpm.protocol.mqtt import trial
from tests.support.brokers import Nats, check_broker
from tests.support.servers import Mosquitto, free_port
from tests.support.service import Probe, ServiceThread


def test_the_shipped_settings_meet_every_need_and_a_service_is_undisturbed(broker):
    with ServiceThread(broker.port, client_id="service") as running:
        assert check_broker(broker.url, "--client-id", "service") == (0, {})
        assert running.metric("mpm_feeds") == running.metric("mpm_sessions_lost_total") == 0
    with Probe(broker.port, "mpm/_check_/#", "end") as probe:
        probe.send("end", b"")
        probe.payloads("end", 1)
        assert set(probe.heard) == {"end"}


@pytest.mark.parametrize(
    ("setting", "need", "verdict", "cause"),
    [
        ({"max_qos": 0}, "Login at QoS 1", "missing", "max_qos"),
        ({"allow_anonymous": "false"}, "Login at QoS 1", "missing", "Not authorized"),
        ({"retain_available": "false"}, "Retained messages", "limited", "retain_available"),
        ({"max_queued_messages": None}, "Queue while away", "limited", "max_queued_messages"),
        ({"message_size_limit": 50_000}, "Large messages", "limited", "10,000 bytes passed"),
        ({"max_packet_size": 50_000}, "Large messages", "limited", "limit of 50,000"),
    ],
)
def test_one_setting_gives_one_finding(tmp_path, setting, need, verdict, cause):
    with Mosquitto(tmp_path, max_keepalive=20, **setting) as broker:
        code, found = check_broker(broker.url)
    assert (code, list(found)) == (verdict == "missing", [need])
    assert (found[need][0], cause in found[need][1]) == (verdict, True)


def test_another_prefix_than_the_access_lists_is_found(tmp_path, monkeypatch):
    monkeypatch.setenv("MPM_PASSWORD", "sesame")
    with Mosquitto(tmp_path, {"mpm-service": "sesame"}) as broker:
        assert check_broker(broker.url, "--username", "mpm-service") == (0, {})
        code, found = check_broker(broker.url, "--username", "mpm-service", "--prefix", "site")
    assert code == 1
    assert "'site/_check_/stage': not authorised" in found["Reading inputs"][1]
    assert found["Writing answers"][0] == "missing"


def test_a_login_that_may_only_write_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(trial, "RETURN_SECONDS", 0.05)
    (tmp_path / "acl").write_text("topic write #\n")
    with Mosquitto(tmp_path, acl_file=tmp_path / "acl") as broker:
        code, found = check_broker(broker.url)
    assert (code, "Writing answers" in found) == (1, False)
    assert "did not come back" in found["Reading inputs"][1]


def test_an_absent_broker_is_found():
    code, found = check_broker(f"127.0.0.1:{free_port()}")
    assert (code, list(found)) == (1, ["Login at QoS 1"])


def test_nats_is_as_the_manual_says(tmp_path):
    with Nats(tmp_path) as broker:
        code, found = check_broker(broker.url)
        assert (code, list(found)) == (0, ["MQTT 5", "Redelivery", "Names in topics"])
        assert found["Names in topics"][1].startswith("' ', '.' did not")
        assert "max_ack_pending" in found["Redelivery"][1]
        assert "Names in topics" not in check_broker(broker.url, "--strict-topics")[1]
