"""Each limit, at its edge and far beyond it."""

import gzip
import re
from contextlib import closing
from functools import reduce
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest

from streaming_mpm import Limits
from streaming_mpm.formats.codec import encode, sniff
from streaming_mpm.service.config import every_feed
from streaming_mpm.service.store import open_store
from tests.support.offline_feed import OfflineFeed
from tests.support.servers import Mosquitto, wait_until
from tests.support.service import Probe, ServiceProcess, ServiceThread
from tests.support.yard import GREEDY, YARD

ONE = {"costs": [[1]]}


def padded(size):
    return encode(ONE, "json").ljust(size)


OF_SIZE = {
    "message_bytes": padded,
    "decompressed_bytes": lambda n: gzip.compress(padded(n)),
    "nesting": lambda n: ONE | {"meta": reduce(lambda inner, _: [inner], range(n - 1), 0)},
    "vertices": lambda n: {"costs": [[1] * (n - 1)]},
    "edges": lambda n: {"costs": [[1] * n]},
    "id_length": lambda n: ONE | {"workers": ["w" * n]},
    "forecasts": lambda n: ONE | {"forecast": [ONE] * n},
}


@pytest.mark.parametrize("limit", OF_SIZE)
def test_a_stage_at_a_limit_is_answered_and_one_past_it_is_refused(state, limit):
    with OfflineFeed(state, GREEDY, limits=Limits(**{limit: 20})) as offline:
        offline.work(OF_SIZE[limit](21), OF_SIZE[limit](20))
    assert (offline.reasons, offline.totals) == (["too_large"], [1])
    assert f"--max-{limit.replace('_', '-')}".encode() in offline.payloads("error")[0]


def far_past_the_defaults():
    """Each message, with what its refusal must name."""
    yield "message-bytes", padded(255 * 2**20)
    yield "decompressed-bytes", gzip.compress(b" " * 2**24) * 256
    yield "nesting", b'{"meta":' + b"[" * 10**6 + b"]" * 10**6 + b"}"
    yield "nesting", b"\x81\xa4meta" + b"\x91" * 10**6 + b"\0"
    for limit, shape in (("vertices", [10**7, 0]), ("costs.data", [400_000, 400_000])):
        yield limit, msgpack.packb({"costs": {"dtype": "float64", "shape": shape, "data": b""}})
    yield "vertices", encode({"points": np.zeros((5_000_000, 2), np.float32)}, "msgpack")
    sides = dict.fromkeys(("worker_points", "task_points"), np.zeros((100_000, 2)))
    yield "vertices", encode(sides | {"capacities": dict.fromkeys(range(10**5), 10**5)}, "msgpack")
    yield "id-length", encode(ONE | {"workers": ["w" * 10**7]}, "json")
    yield "forecasts", encode(ONE | {"forecast": [ONE] * 100_000}, "json")


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs /proc for peak memory")
def test_far_past_a_limit_the_refusal_takes_under_5_s_of_work_and_1_gib(tmp_path):
    with (
        Mosquitto(tmp_path, max_packet_size=None, persistence="false") as broker,
        ServiceProcess(tmp_path, "--penalty", 2, broker=broker.url) as service,
        Probe(broker.port, "mpm/+/error", "mpm/+/matching") as probe,
    ):
        process = psutil.Process(service.process.pid)
        for k, (limit, payload) in enumerate(far_past_the_defaults()):
            before = process.cpu_times().user
            probe.send(f"mpm/{k}/stage", payload)
            wait_until(
                lambda k=k: probe.heard[f"mpm/{k}/error"] or probe.heard[f"mpm/{k}/matching"]
            )
            (refused,) = probe.messages(f"mpm/{k}/error", 0)
            assert limit in refused["message"]
            assert process.cpu_times().user - before < 5, limit
        probe.send("mpm/0/stage", ONE)
        assert probe.messages("mpm/0/matching", 1)[0]["total"] == 1
        status = Path(f"/proc/{process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) < 2**20


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_an_answer_that_the_broker_will_not_take_holds_up_no_other(tmp_path, state, encoding):
    wide = {"workers": [f"{k:060}" for k in range(20)], "costs": [[0] * 20] * 20}
    with (
        Mosquitto(tmp_path, max_packet_size=2500) as broker,
        Probe(broker.port, "mpm/+/matching", "mpm/+/error") as probe,
    ):
        with ServiceThread(broker.port, GREEDY, state):
            for feed, stage in [("wide", wide), ("yard", YARD[0]), ("wide", {"costs": [[1]]})]:
                probe.send(f"mpm/{feed}/stage", stage, encoding=encoding)
            assert probe.messages("mpm/yard/matching", 1)[0]["total"] == 3
            assert probe.messages("mpm/wide/matching", 1)[0]["stage"] == 1
            probe.send("mpm/wide/stage", wide, encoding=encoding)
            refusals = probe.messages("mpm/wide/error", 2)
        with closing(open_store(str(state))) as store:
            assert store.claim(every_feed)[1] == []
    assert [(r["stage"], r["reason"]) for r in refusals] == [(k, "unpublishable") for k in (0, 2)]
    assert "limit of 2,500" in refusals[0]["message"]
    assert sniff(probe.heard["mpm/wide/error"][0]) == encoding
