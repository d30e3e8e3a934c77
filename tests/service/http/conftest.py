import pytest

from streaming_mpm.formats.codec import encode
from streaming_mpm.service.store.base import Kind
from tests.support.servers import wait_until
from tests.support.service import ServiceThread
from tests.support.yard import GREEDY


@pytest.fixture
def service(broker):
    with ServiceThread(broker.port, GREEDY) as running:
        yield running


@pytest.fixture
def send(service):
    """Hands stages to a feed, and waits until they have been dealt with."""

    def send(feed, *stages):
        for stage in stages:
            service.call(
                service.service.pipeline.submit, feed, Kind.STAGE, encode(stage, "msgpack")
            )
        wait_until(lambda: not service.call(service.service.feed, feed).queue_depth)

    return send
