"""Reading a report and its topic."""

import gzip

import msgpack
import pytest

from streaming_mpm import Limits, SettingsError, StageError
from streaming_mpm.dispatch.reports import read_report
from streaming_mpm.protocol.reports import Device, decode_small, read_device
from streaming_mpm.protocol.settings import FeedSettings


def position_in(payload):
    return read_report("worker", decode_small(payload)[0])["position"]


@pytest.mark.parametrize(
    "payload",
    [
        b'{"point": [1, 2.5]}',
        b'{"y": 2.5, "x": 1, "lat": null, "time": "noon", "meta": {"battery": 3}}',
        b'{"lon": 2.5, "lat": 1}',
        msgpack.packb({"point": [1, 2.5]}),
    ],
)
def test_each_spelling_gives_the_point(payload):
    assert position_in(payload).point == (1, 2.5)


@pytest.mark.parametrize(
    ("payload", "reason", "words"),
    [
        (b'{"lat": 1}', "bad_report", "found: lat"),
        (b'{"x": 1, "y": 2, "point": [1, 2]}', "bad_report", "one position"),
        (b'{"lat": 1, "lonn": 2}', "unknown_key", "'lon'"),
        (b'{"x": "1,5", "y": 2}', "bad_report", "not '1,5'"),
        (b'{"x": true, "y": 2}', "bad_report", "not True"),
        (b'{"point": [1, null]}', "bad_report", "not None"),
        (b'{"point": [1e200]}', "bad_report", "1e150"),
        (b'{"point": []}', "bad_report", "1 to 3"),
        (b'{"point": "12"}', "bad_report", "1 to 3"),
        (b'{"point": [1], "fixed": 1}', "bad_report", "true or false"),
        (msgpack.packb({"x": float("nan"), "y": 0}), "bad_report", "not nan"),
        (b'{"point": [1]' + b" " * 5000 + b"}", "too_large", "4,096"),
        (gzip.compress(b" " * 10**6, mtime=0), "too_large", "4,096"),
    ],
    ids=range(13),
)
def test_a_bad_report_is_refused_with_its_cause(payload, reason, words):
    with pytest.raises(StageError, match=words) as refused:
        position_in(payload)
    assert refused.value.reason == reason


@pytest.mark.parametrize(("level", "name"), [("007", "007"), ("a%2Fb%25", "a/b%"), ("é b", "é b")])
def test_an_id_is_the_text_of_its_topic_level(level, name):
    assert read_device(f"report/task/{level}", Limits()) == Device("task", name)


@pytest.mark.parametrize(
    "leaf", ["", "/ann", "/driver/ann", "/worker/", "/worker/a/b", "/worker/5%", "/worker/%FF"]
)
def test_a_topic_that_names_no_device_is_refused(leaf):
    with pytest.raises(StageError) as refused:
        read_device(f"report{leaf}", Limits())
    assert refused.value.reason == "bad_topic"


def test_an_id_is_limited():
    with pytest.raises(StageError, match="id length"):
        read_device("report/worker/anna", Limits(id_length=3))


@pytest.mark.parametrize(
    "config", [{"tick": 0}, {"stale": "1m"}, {"distance": ["road"]}, {"max_distance": -1}]
)
def test_bad_settings_are_refused(config):
    with pytest.raises(SettingsError, match=next(iter(config))):
        FeedSettings.layered(config)
