"""This release carries on from the state files of every format that has been released."""

import gzip
import json

import pytest

from streaming_mpm.service.store.base import FORMAT_VERSION
from tests.service.fixtures.make_state import HERE, STAGES
from tests.support.service import ServiceThread


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_service_carries_on_from_a_stored_state(broker, probe, state, version):
    state.write_bytes(gzip.decompress((HERE / f"state-{version}.sqlite.gz").read_bytes()))
    sequel = json.loads(gzip.decompress((HERE / f"state-{version}.json.gz").read_bytes()))
    with ServiceThread(broker.port, store=state) as running:
        for feed, rest in sequel.items():
            for message in (rest["repeat"], *rest["stages"]):
                probe.send(f"mpm/{feed}/stage", message)
        for feed, rest in sequel.items():
            assert probe.messages(f"mpm/{feed}/matching", len(rest["answers"])) == rest["answers"]
            assert running.metric("mpm_stages_total", feed=feed) == STAGES
            assert running.metric("mpm_duplicates_total", feed=feed) == 1
            assert running.metric("mpm_rejected_total", feed=feed, reason="bad_encoding") == 1
            assert running.metric("mpm_running_bound", feed=feed) is not None
