"""Every suite runs at a tiny size, and its answers agree with its peers'. No time is judged."""

import pkgutil
import subprocess
import sys

import pytest

from benchmarks import lemon, suites
from tests.support.osrm import osrm_programs
from tests.support.shared import ROOT, program, shared_file


@pytest.mark.parametrize("name", [found.name for found in pkgutil.iter_modules(suites.__path__)])
def test_a_suite_prints_its_table(name):
    shared_file("streams")
    for needed in ("mosquitto", "psql"):
        program(needed)
    if name == "roads":
        osrm_programs()
    if not lemon.available():
        pytest.skip(lemon.MISSING)
    command = [sys.executable, "-m", "benchmarks", "--quick", name]
    assert "| --- |" in subprocess.check_output(command, cwd=ROOT, text=True)
