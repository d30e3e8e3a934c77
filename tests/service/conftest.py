import pytest

from streaming_mpm.matching.startup import load_kernels
from tests.support.postgres import Postgres
from tests.support.servers import Mosquitto
from tests.support.service import Probe


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """So that the processes that tests start find them in the cache."""
    load_kernels()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "broker") as running:
        yield running


@pytest.fixture
def probe(broker):
    with Probe(broker.port, "mpm/#", client_id="probe") as client:
        yield client


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state.sqlite"


@pytest.fixture(scope="session")
def postgres():
    """One server for the tests that do not stop it."""
    with Postgres(fsync="off") as running:
        yield running


@pytest.fixture
def database(postgres):
    """The URL of an empty one."""
    return postgres.new_database()
