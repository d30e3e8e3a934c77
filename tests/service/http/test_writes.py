"""Inputs over HTTP, and who may send them."""

import gzip
import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from streaming_mpm import Limits
from streaming_mpm.formats.codec import encode
from streaming_mpm.service.http import inputs
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.store import open_store
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import ForkedService, ServiceThread, read, run_cli, undisturbed
from tests.support.web import TOKEN, call, reason
from tests.support.yard import GREEDY, PAIRED, YARD, YARD_TOTALS, tied_stream, unnumbered

OPEN = HttpAccess(TOKEN)


@pytest.fixture
def api(broker):
    with ServiceThread(broker.port, GREEDY, http=OPEN, limits=Limits(message_bytes=10**5)) as api:
        yield api


def raw(service, head):
    connection = socket.create_connection(("127.0.0.1", service.http_port), PATIENCE)
    start = f"POST /api/feeds/a/stages HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}"
    connection.sendall(f"{start}{head}".encode())
    return connection


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_stages_get_the_answers_that_are_published(api, probe, encoding):
    expected = undisturbed("yard", YARD, encoding, **GREEDY)
    for stage, answer in zip(YARD, expected, strict=True):
        body = gzip.compress(encode(stage, encoding))
        found = call(api, "POST", "yard/stages", body, Content_Encoding="gzip")
        assert found == (200, {"matchings": [read(answer)]})
    assert probe.payloads("mpm/yard/matching", 3) == expected
    held = call(api, "GET", "yard/assignments")[1]["assignments"]
    assert [[a["worker"], a["task"]] for a in held] == read(expected[-1])["pairs"]


def test_a_window_answers_the_request_that_fills_it(api):
    assert call(api, "PUT", "yard/config", PAIRED)[0] == 200
    assert call(api, "POST", "yard/stages", encode(YARD[0], "msgpack")) == (200, {"matchings": []})
    assert [m["stage"] for m in call(api, "POST", "yard/stages", YARD[1])[1]["matchings"]] == [0, 1]


def test_requests_that_share_a_commit_get_their_own_answers(api):
    def post(k):
        stage = unnumbered(YARD[0]) | {"meta": k} | ({"costs": "bad"} if k % 3 == 0 else {})
        status, reply = call(api, "POST", "yard/stages", stage)
        return status, [matching["meta"] for matching in reply.get("matchings", [])]

    with ThreadPoolExecutor(16) as pool:
        found = list(pool.map(post, range(90)))
    assert found == [(200, [k]) if k % 3 else (400, []) for k in range(90)]


def test_an_order_from_placed_to_done(api):
    worker, task = "ann/{1} %", "é+#"
    place = f"city/tasks/{quote(task, safe='')}"
    assert call(api, "PUT", "city/config", {"speed": 5, "tick": 0.02})[0] == 200
    assert call(api, "PUT", place, {"x": 5, "y": 1})[0] == 200
    assert call(api, "GET", place)[1]["reason"] == "no_workers"
    assert call(api, "PUT", f"city/workers/{quote(worker, safe='')}", {"x": 1, "y": 1})[0] == 200
    (offer,) = wait_until(lambda: call(api, "GET", "city/assignments")[1]["assignments"])
    assert (offer["worker"], offer["task"], offer["state"]) == (worker, task, "offered")
    event = {"event": "accept", "task": task, "worker": worker}
    assert reason(call(api, "POST", "city/events", event | {"worker": "bo"})) == (
        409,
        "stale_offer",
    )
    for name, state in [("accept", "accepted"), ("start", "started"), ("complete", "done")]:
        assert call(api, "POST", "city/events", event | {"event": name})[0] == 200
        assert call(api, "GET", place)[1]["state"] == state
    assert call(api, "DELETE", f"city/workers/{quote(worker, safe='')}")[0] == 200
    assert call(api, "PUT", "city/tasks/next", {"x": 5, "y": 1})[0] == 200
    assert call(api, "GET", "city/tasks/next")[1]["reason"] == "no_workers"


def test_refusals_have_their_statuses(api):
    assert call(api, "POST", "yard/stages", YARD[1])[0] == 200
    assert call(api, "POST", "yard/stages", YARD[1]) == (200, {"matchings": []})
    for request, expected in [
        (("POST", "yard/stages", YARD[0]), (409, "out_of_order")),
        (("POST", "yard/stages", YARD[0] | {"stage": 1}), (409, "conflict")),
        (("POST", "yard/stages", b"{" + b" " * 10**5 + b"}"), (413, "too_large")),
        (("POST", "yard/stages", iter([b" " * 60_000] * 2)), (413, "too_large")),
        (("PUT", "yard/config", {"penalty": -1}), (400, "bad_settings")),
        (("PUT", "yard/workers/ann", b""), (400, "bad_form")),
        (("PUT", "yard/workers/ann", {"lat": 0, "lon": 0}), (400, "bad_report")),
        (("POST", "a%2Fb/stages", YARD[0]), (400, "bad_feed")),
        (("POST", "nobody/events", {"event": "cancel", "task": "t"}), (404, "unknown_feed")),
        (("POST", "yard/event", {}), (404, "unknown_route")),
        (("POST", "yard/tasks/t", {}), (405, "bad_method")),
        (("GET", "nobody/assignments"), (404, "unknown_feed")),
        (("GET", "yard/tasks/t"), (404, "unknown_task")),
    ]:
        assert reason(call(api, *request)) == expected, request[:2]


def test_a_reply_of_200_outlives_a_kill(tmp_path, broker):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", "utf-16")
    flags = "--penalty", 2, "--mode", "greedy", "--api-token-file", tmp_path / "token"
    with ForkedService(tmp_path, *flags, broker=broker.url) as service:
        for stage, total in zip(YARD, YARD_TOTALS, strict=True):
            wait_until(service.is_ready)
            reply = call(service, "POST", "yard/stages", unnumbered(stage))[1]
            assert reply["matchings"][0]["total"] == total
            service.kill()
            service.start()
        wait_until(service.is_ready)
        assert len(call(service, "GET", "yard/assignments")[1]["assignments"]) == 2
    assert TOKEN not in service.log.read_text()


def test_a_failing_store_gives_no_200(broker, state):
    store = open_store(str(state))
    store._rows("PRAGMA max_page_count = 1")
    stage = tied_stream(0, 1)[0] | {"meta": "x" * 50_000}
    with ServiceThread(broker.port, GREEDY, store, http=OPEN, shutdown_timeout=0.1) as running:
        assert reason(call(running, "POST", "yard/stages", stage)) == (503, "store_failed")
        assert reason(call(running, "POST", "yard/stages", stage)) == (503, "unavailable")


def test_slow_and_huge_requests_stall_nobody(api, monkeypatch):
    slow = [raw(api, "\r\nContent-Length: 100\r\n\r\n{") for _ in range(30)]
    with raw(api, f"\r\nContent-Length: {10**12}\r\n\r\n") as huge:
        assert huge.recv(12) == b"HTTP/1.1 413"
    assert call(api, "POST", "a/stages", YARD[0])[0] == 200
    monkeypatch.setattr(inputs, "_SILENCE_SECONDS", 0.05)
    with raw(api, "\r\nContent-Length: 100\r\n\r\n{") as stalled:
        assert stalled.recv(12) == b"HTTP/1.1 408"
    for connection in slow:
        connection.close()


def test_without_a_token_nothing_is_written(service):
    assert reason(call(service, "POST", "yard/stages", YARD[0])) == (403, "writing_off")
    assert call(service, "GET", "/api/feeds", token=None, Host="any.example")[1]["feeds"] == []


def test_with_a_token_the_whole_api_needs_it(api, caplog):
    caplog.set_level(logging.DEBUG)
    for token in (None, "wrong", TOKEN[:-1], "é"):
        for request in [("GET", "/api/feeds"), ("GET", "/%61pi/feeds"), ("POST", "a/stages", {})]:
            assert reason(call(api, *request, token=token)) == (401, "bad_token")
    assert {call(api, "GET", path, token=None)[0] for path in ("/", "/metrics", "/readyz")} == {200}
    with raw(api, "\x01\r\n\r\n") as malformed:
        assert b" 400 " in malformed.recv(20)
    assert TOKEN not in caplog.text + repr(OPEN)


@pytest.mark.parametrize("access", [HttpAccess(hosts=("MPM.example",)), OPEN])
def test_the_host_header(broker, access):
    with ServiceThread(broker.port, http=access) as running:

        def statuses(*hosts):
            return {call(running, "GET", "/metrics", Host=host)[0] for host in hosts}

        assert statuses("localhost:9464", "127.0.0.1", "[::1]:80", "10.0.0.7:1") == {200}
        assert statuses("other.example", "localhost.other.example", "a@localhost", "[", "") == {421}
        assert statuses("mpm.example:9464", "mpm.example.") == {200 if access.hosts else 421}


@pytest.mark.parametrize("access", [HttpAccess(), OPEN])
def test_an_open_port_beyond_loopback_is_logged(broker, access, caplog, monkeypatch):
    monkeypatch.setattr("streaming_mpm.protocol.mqtt.address.Address.is_loopback", False)
    with ServiceThread(broker.port, http=access):
        assert ("http_open" in caplog.messages) == (access.token is None)


def test_an_empty_token_file_is_refused(tmp_path):
    (tmp_path / "token").write_text("\n")
    done = run_cli("serve", "--state", ":memory:", "--api-token-file", tmp_path / "token")
    assert (done.returncode, b"API token must be" in done.stderr) == (2, True)
