"""The JSON API."""

import json
import re
import sys
from urllib.error import HTTPError
from urllib.parse import urlencode

import pytest

from tests.support.servers import open_url, wait_until
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT
from tests.support.yard import YARD, YARD_TOTALS

COMPILES_FOR_EVER = """
import threading
from streaming_mpm.cli.main import main
from streaming_mpm.service import run

run.prepare_process = threading.Event().wait
main()
"""


def get(service, route, **query):
    status, text = service.get(f"/api/{route}?{urlencode(query)}")
    assert status == 200, text
    return json.loads(text)


def test_a_feed_with_its_history_and_refusals(service, send):
    send("yard", *YARD, {"stage": 7, "cots": []}, {"costs": 1})
    (listed,) = get(service, "feeds")["feeds"]
    assert [listed[key] for key in ("feed", "stage", "pairs", "rejected")] == ["yard", 2, 2, 2]
    feed = get(service, "feed", feed="yard")
    assert (feed["total"], feed["transition_cost"], feed["settings"]["penalty"]) == (17, 4, 2)
    assert feed["bound"] <= 17
    assert [refusal["stage"] for refusal in feed["refusals"]] == [None, 7]
    history = get(service, "history", feed="yard")["history"]
    assert [stage["total"] for stage in history] == YARD_TOTALS


def test_a_matching_marks_what_changed(service, send):
    sides = {"workers": [2**63 + 1, "bo"], "worker_points": [[0, 0, 0], [9, 9, 0]]}
    send("yard", sides | {"tasks": ["a", "b"], "task_points": [[3, 4, 0], [9, 9, 1]]})
    assert get(service, "matching", feed="yard")["matching"]["changed"] == []
    send("yard", sides | {"tasks": ["c", "a"], "task_points": [[9, 9, 2], [3, 4, 0]]})
    assert get(service, "matching", feed="yard")["matching"] == {
        "stage": 1,
        "left": ["9223372036854775809", "bo"],
        "right": ["c", "a"],
        "pairs": [[0, 1], [1, 0]],
        "changed": [1],
        "removed": [["bo", "b"]],
        "points": {
            "distance": "euclidean",
            "left": [[0, 0], [9, 9]],
            "right": [[9, 9], [3, 4]],
            "lengths": [5, 2],
        },
    }


def test_a_general_matching_has_one_side(service, send):
    send("..", {"edges": [["a", "b", 1]]}, {"edges": [["b", "c", 1]], "nodes": ["a", "b", "c"]})
    matching = get(service, "matching", feed="..")["matching"]
    assert (matching["right"], matching["points"]) == (None, None)
    assert (matching["pairs"], matching["changed"]) == ([[1, 2]], [0])


@pytest.mark.parametrize("route", ["feed", "matching", "history", "fleet"])
def test_a_missing_feed_is_refused(service, route):
    for query, expected in [("", (400, "bad_feed")), ("?feed=%FF", (404, "unknown_feed"))]:
        status, text = service.get(f"/api/{route}{query}")
        assert (status, json.loads(text)["reason"]) == expected


def test_nothing_can_be_written(service):
    with pytest.raises(HTTPError, match="405"):
        open_url(f"http://127.0.0.1:{service.http_port}/api/feeds", data=b"{}")


def test_every_field_is_documented(service, send):
    def keys(value):
        if isinstance(value, list):
            return set().union(*map(keys, value))
        return set(value).union(*map(keys, value.values())) if isinstance(value, dict) else set()

    send("yard", {"points": [[0], [1]]}, {})
    for leaf in ("config", "report/worker/ann", "report/task/o1"):
        message = b'{"speed": 1, "tick": 0.02}' if leaf == "config" else b'{"x": 1, "y": 2}'
        service.call(service.service.write, "city", leaf, message)
    wait_until(lambda: get(service, "history", feed="city")["history"], "a tick")
    routes = ("feed", "feeds", "matching", "history", "fleet")
    documents = [get(service, route, feed=feed) for route in routes for feed in ("yard", "city")]
    documents = [document | {"settings": None, "reasons": None} for document in documents]
    assert keys(documents) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/dashboard.md").read_text()))


def test_the_dashboard_is_told_that_kernels_are_compiling(tmp_path):
    service = ServiceProcess(tmp_path, cli=[sys.executable, "-c", COMPILES_FOR_EVER])
    service.launch()
    try:
        wait_until(lambda: service.get("/healthz")[0] == 200, "the HTTP port")
        assert get(service, "feeds")["unready"].startswith("compiling the matching kernels")
        assert service.get("/readyz")[0] == 503
    finally:
        service.kill()
