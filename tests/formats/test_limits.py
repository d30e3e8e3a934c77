"""Each limit just below and just above its value, and far above it in a process with a cap."""

import gzip
import json
import os
import subprocess
import sys

import msgpack
import pytest

from streaming_mpm import Limits, Stage, StageError
from streaming_mpm.formats.codec import decode
from streaming_mpm.formats.source import Source

MIB = 2**20
CAPPED = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from streaming_mpm import Stage, StageError
from streaming_mpm.formats.codec import decode
from streaming_mpm.formats.source import Source

began = time.process_time()
try:
    if sys.argv[1] == "file":
        list(Source(sys.argv[2]).stages())
    else:
        Stage.from_dict(decode(open(sys.argv[2], "rb").read())[0])
except StageError as error:
    print(time.process_time() - began, error)
"""


def nested(depth):
    return [nested(depth - 1)] if depth else 1


def padded(size):
    return b'{"costs": [[1]], "meta": "%s"}' % (b"x" * (size - 28))


def as_json(**message):
    return json.dumps(message).encode()


def as_msgpack(**message):
    return msgpack.packb(message)


@pytest.mark.parametrize("dump", [as_json, as_msgpack])
@pytest.mark.parametrize(
    ("limit", "size", "make"),
    [
        ("message_bytes", 1000, lambda _, n: padded(n)),
        ("decompressed_bytes", 1000, lambda _, n: gzip.compress(padded(n))),
        ("nesting", 32, lambda dump, n: dump(costs=[[1]], meta=nested(n - 1))),
        ("vertices", 50, lambda dump, n: dump(costs=[[1] * (n - 1)])),
        ("vertices", 50, lambda dump, n: dump(points=[[1]] * n)),
        ("vertices", 50, lambda dump, n: dump(edges=[[0, k, 1] for k in range(n)])),
        ("edges", 50, lambda dump, n: dump(costs=[[1] * n])),
        ("edges", 50, lambda dump, n: dump(edges=[[0, k, 1] for k in range(n)])),
        ("id_length", 256, lambda dump, n: dump(costs=[[1]], workers=["é" * n])),
        ("id_length", 256, lambda dump, n: dump(costs=[[1]], run="r" * n)),
        ("forecasts", 64, lambda dump, n: dump(costs=[[1]], forecast=[{"costs": [[1]]}] * n)),
    ],
)
def test_a_limit_admits_its_value_and_no_more(limit, size, make, dump):
    limits = Limits(**{limit: size})
    Stage.from_dict(decode(make(dump, size), limits)[0], limits)
    with pytest.raises(StageError, match=f"--max-{limit.replace('_', '-')}") as caught:
        Stage.from_dict(decode(make(dump, size + 1), limits)[0], limits)
    assert caught.value.reason == "too_large"


@pytest.mark.parametrize(
    ("limit", "size"), [("decompressed_bytes", 41), ("edges", 6), ("id_length", 9), ("vertices", 3)]
)
def test_a_table_keeps_to_the_limits(tmp_path, limit, size):
    (tmp_path / "t").write_bytes(gzip.compress(b"worker,task,cost\nannabelle,a,1\nann,a,2.5\n"))
    assert len(list(Source(tmp_path / "t").stages(Limits(**{limit: size})))) == 1
    with pytest.raises(StageError, match=f"--max-{limit.replace('_', '-')}"):
        list(Source(tmp_path / "t").stages(Limits(**{limit: size - 1})))


def bomb(head, filler, mebibytes=4096):
    return gzip.compress(head) + gzip.compress(filler * (MIB // len(filler))) * mebibytes


def json_list(key, item, count):
    return b'{"%s":[' % key + (item + b",") * count + item + b"]}"


def packed_list(key, item, count):
    return b"\x81" + msgpack.packb(key) + b"\xdd" + count.to_bytes(4) + item * count


def declared(*shape):
    return as_msgpack(costs={"dtype": "float64", "shape": shape, "data": b""})


FAR_ABOVE = {
    "message bytes": ("message", "message bytes", lambda: padded(200 * MIB)),
    "a gzipped message": ("message", "decompressed", lambda: bomb(b'{"meta": "', b"x")),
    "a gzipped line": ("file", "decompressed", lambda: bomb(b'{"meta": "', b"x")),
    "a gzipped table": ("file", "decompressed", lambda: bomb(b"u,v,cost\n", b"a,b,1\n")),
    "a gzipped bin": ("file", "decompressed", lambda: bomb(b"\x81\xa1a\xc6\xf0\0\0\0", b"x")),
    "empty rows": (
        "file",
        "cells of the table",
        lambda: bomb(b"u,v,cost\n", b"\n", 200) + gzip.compress(b"a,b,1"),
    ),
    "columns": ("file", "columns", lambda: b",a" * 100_000 + b"\nw" + b",1" * 100_000),
    "nested JSON": ("message", "nesting", lambda: b'{"meta":' + b"[" * MIB),
    "nested JSON lines": ("file", "nesting", lambda: b'{"meta":\n' * MIB),
    "nested MessagePack": ("message", "nesting", lambda: b"\x81\xa1a" + b"\x91" * 100 * MIB),
    "declared lists": ("message", "nesting", lambda: b"\xdd\0\x0f\0\0" * 1000 + bytes(MIB)),
    "declared shape": ("message", "edges", lambda: declared(10**9, 10**9)),
    "declared empty shape": ("message", "vertices", lambda: declared(0, 4 * 10**7)),
    "tiny JSON lists": ("message", "too many", lambda: json_list(b"costs", b"[]", 40 * MIB)),
    "tiny JSON numbers": ("message", "too many", lambda: json_list(b"costs", b"-9", 40 * MIB)),
    "tiny JSON strings": ("file", "too many", lambda: json_list(b"nodes", b'"ab"', 24 * MIB)),
    "tiny packed maps": ("message", "too many", lambda: packed_list("meta", b"\x80", 10 * MIB)),
    "tiny packed numbers": ("message", "too many", lambda: packed_list("meta", b"\xe0", 99 * MIB)),
    "vertices": ("message", "vertices", lambda: json_list(b"points", b"[1]", 2_000_000)),
    "forecasts": (
        "message",
        "forecasts",
        lambda: json_list(b"forecast", b"{}", MIB)[:-1] + b',"costs":[]}',
    ),
    "id length": ("message", "id length", lambda: as_json(costs=[[1]], tasks=["x" * 100 * MIB])),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on address space")
@pytest.mark.parametrize("name", FAR_ABOVE)
def test_far_above_a_limit_the_refusal_takes_under_1_gib_and_5_cpu_seconds(tmp_path, name):
    way, words, make = FAR_ABOVE[name]
    path = tmp_path / "input"
    path.write_bytes(make())
    result = subprocess.run(
        [sys.executable, "-c", CAPPED, way, path],
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    path.unlink()
    assert result.stderr == ""
    seconds, message = result.stdout.split(" ", 1)
    print(name, seconds)
    assert words in message
    assert float(seconds) < 5
