"""Devices in their own format, through real brokers."""

from streaming_mpm.formats.codec import encode
from streaming_mpm.protocol.device_formats.sources import read_sources
from streaming_mpm.protocol.mqtt import trial
from streaming_mpm.protocol.mqtt.address import Access
from streaming_mpm.service.store import IN_MEMORY
from tests.service.devices.test_orders import ORDERS, City
from tests.support.brokers import Nats, check_broker
from tests.support.foreign import (
    errors,
    phone_location,
    robot_connection,
    robot_state,
    route,
    tracker_position,
)
from tests.support.servers import Mosquitto
from tests.support.service import Probe, ServiceThread

PHONE = "owntracks/ann/phone"
SETTINGS = ["city=vda5050", "city=owntracks", "city=traccar"]


def serving(broker, store=IN_MEMORY, **config):
    return ServiceThread(
        broker.port, ORDERS, store, sources=read_sources(SETTINGS, "mpm"), **config
    )


def wait_for_count(running, outcome, count):
    running.wait_for("mpm_device_messages_total", count, feed="city", outcome=outcome)


def test_robots_get_tasks_on_their_own_map_and_keep_them_over_a_restart(broker, probe, state):
    city, old, new = City(probe), "uagv/v2/acme/old", "vda5050/v3/acme/new"
    with serving(broker, state) as running:
        wait_for_count(running, "position", 0)
        probe.send(f"{old}/state", robot_state(2, localised=False))
        city.task("o1", 0, map="hall")
        city.last("task/o1", reason="no_workers")
        probe.send(f"{new}/state", robot_state(3, x=0, floor="cellar"))
        city.last("task/o1", reason="other_map")
        probe.client.publish(f"{old}/state", encode(robot_state(2, nodeStates=route(3000)), "json"))
        city.last("task/o1", worker="acme:old")
        probe.send(f"{old}/state", robot_state(2, x=None))
        city.last("task/o1", reason="off_shift")
        probe.send(f"{old}/state", robot_state(2))
        city.last("worker/acme:old", state="offered")
        city.event("accept", "o1", "acme:old")
        probe.send(f"{old}/state", robot_state(2, errors=errors("FATAL")))
        wait_for_count(running, "position", 4)
        wait_for_count(running, "no_position", 2)
    with serving(broker, state):
        city.task("o2", 0, map="hall")
        city.last("task/o2", reason="off_shift")
        city.last("task/o1", state="accepted", worker="acme:old")
        probe.send(f"{old}/connection", robot_connection("CONNECTIONBROKEN"))
        city.last("task/o1", state="open", reason="other_map")
    assert not city.heard("error")


def test_a_phone_keeps_its_newest_fix_and_its_skills_over_a_will(broker, probe):
    city = City(probe)
    with serving(broker) as running:
        probe.send(PHONE, phone_location(lat=60.17, tst=200))
        probe.send(PHONE, phone_location(lat=61, tst=100))
        probe.send("mpm/city/report/worker/ann:phone", {"skills": ["ice"]})
        probe.send("mpm/city/report/task/o1", {"lat": "60.17", "lng": 24.94, "skills": ["ice"]})
        offer = city.last("worker/ann:phone", task="o1")
        assert offer["arrive_at"] == offer["leave_at"]
        running.wait_for("mpm_dropped_reports_total", 1, feed="city")
        probe.send(PHONE, {"_type": "lwt", "tst": 50})
        city.last("task/o1", reason="no_workers")
        probe.send(PHONE, phone_location(tst=300))
        city.last("task/o1", worker="ann:phone")
        wait_for_count(running, "left", 1)


def test_retained_messages_are_ignored_and_a_bad_one_is_refused(broker, probe):
    city = City(probe)
    probe.send(PHONE, phone_location(), retain=True)
    with serving(broker) as running:
        probe.send(PHONE, b"", retain=True)
        probe.send("positions", tracker_position("no fix", valid=False))
        probe.send("positions", tracker_position("a/#"))
        probe.send("positions", tracker_position("a/#", lat=95))
        refusal = city.last("error", reason="bad_report", worker="a/#")
        assert "of worker 'a/#' on 'positions': [95.0, 24.95]" in refusal["message"]
        probe.send("uagv/v2/acme/r1/state", robot_state(2, nodeStates=route(12_000)))
        city.last("error", reason="too_large", worker="acme:r1")
        probe.send("mpm/city/report/task/o1", {"lat": 60.17, "lon": 24.94})
        city.last("worker/a%2F%23", task="o1")
        wait_for_count(running, "ignored", 3)
        wait_for_count(running, "refused", 2)
        running.wait_for("mpm_workers", 1, feed="city")


def test_a_subscription_that_is_left_from_an_earlier_start_makes_no_feed(broker, probe):
    with serving(broker, client_id="service"):
        pass
    with ServiceThread(broker.port, ORDERS, client_id="service") as running:
        probe.send("owntracks/report/worker", phone_location())
        City(probe).worker("bo", 0)
        running.wait_for("mpm_workers", 1, feed="city")
        assert running.metric("mpm_feeds") == 1


def test_the_shipped_access_list_lets_devices_in_and_keeps_feeds_out(tmp_path):
    sent = {
        "mpm-owntracks": (PHONE, phone_location()),
        "mpm-traccar": ("positions", tracker_position()),
        "mpm-vda5050": ("vda5050/v3/acme/r1/state", robot_state(3, x=None)),
    }
    users = dict.fromkeys([*sent, "mpm-service", "yard"], "sesame")
    with (
        Mosquitto(tmp_path, users) as broker,
        serving(broker, access=Access("mpm-service", "sesame")) as running,
        Probe(broker.port, "#", login=("yard", "sesame")) as yard,
    ):
        for user, (topic, message) in sent.items():
            yard.send(topic, b"not allowed")
            with Probe(broker.port, login=(user, "sesame")) as device:
                device.send(topic, message)
        wait_for_count(running, "no_position", 1)
        wait_for_count(running, "position", 2)
        wait_for_count(running, "refused", 0)
        yard.send("mpm/yard/report/worker/end", b"")
        yard.payloads("mpm/yard/report/worker/end", 1)
        assert set(yard.heard) == {"mpm/status", "mpm/yard/report/worker/end"}


def test_check_broker_says_whether_devices_are_heard(broker, probe, monkeypatch):
    monkeypatch.setattr(trial, "RETURN_SECONDS", 1.0)
    probe.send(PHONE, phone_location(), retain=True)
    probe.send("positions", {"event": {}}, retain=True)
    assert check_broker(broker.url, "--devices", "city=owntracks") == (0, {})
    for setting, words in ("a=traccar", "position.valid is missing"), ("a=vda5050", "nothing came"):
        code, found = check_broker(broker.url, "--devices", setting)
        assert (code, found["Hearing devices"][0]) == (0, "limited")
        assert words in found["Hearing devices"][1]


def test_devices_are_heard_on_nats(tmp_path):
    with Nats(tmp_path) as broker, serving(broker) as running, Probe(broker.port) as probe:
        probe.send(PHONE, phone_location())
        probe.send("positions", tracker_position())
        running.wait_for("mpm_workers", 2, feed="city")
