import os

import pytest
from hypothesis import settings

from tests.support.osrm import Osrm, Proxy
from tests.support.shared import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_environment(tmp_path_factory):
    """Commands that tests start run this checkout, and see none of the user's state or settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("MPM_")]:
            patch.delenv(name)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        yield


@pytest.fixture
def searched_points(monkeypatch):
    """Small stages of points are searched in k-d trees, as large ones are, and get no matrix."""
    monkeypatch.setattr("streaming_mpm.matching.costs.table.MOST_CELLS", 0)


@pytest.fixture(scope="session")
def osrm(tmp_path_factory):
    with Osrm(tmp_path_factory.mktemp("osrm")) as running:
        yield running


@pytest.fixture
def proxy(osrm):
    """A way to the real OSRM, on which requests are counted."""
    with Proxy(osrm.url) as running:
        yield running


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """`.ci/run` installs everything and sets this variable, so a skip there is a failure."""
    report = yield
    if report.skipped and os.environ.get("STREAMING_MPM_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in this run: {report.longrepr}"
    return report
