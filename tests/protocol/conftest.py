import pytest

from tests.support.servers import Mosquitto
from tests.support.service import Probe


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def probe(broker):
    with Probe(broker.port, "mpm/#") as client:
        yield client
