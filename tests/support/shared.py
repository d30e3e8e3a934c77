"""The real data that lies beside the checkout, and the programs that some tests need."""

import gzip
import json
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"needs the data file ../shared/{name}")
    return path


def shared_stream(name):
    """The messages of a recorded stream, such as "bus-pairs"."""
    with gzip.open(shared_file(f"streams/{name}.jsonl.gz"), "rt") as lines:
        return [json.loads(line) for line in lines]


def program(name, *folders):
    """The path of an installed program; skips the test where it is missing."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", *map(str, folders)])
    path = shutil.which(name, path=search)
    if path is None:
        pytest.skip(f"needs the program {name}")
    return path
