import base64
import gzip
import json
import math
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streaming_mpm import Limits, Stage, StageError
from streaming_mpm.formats.codec import ENCODINGS, decode, encode, refusal, sniff

STAGE = {"stage": 3, "workers": ["Zoë", 7], "tasks": ["a"], "costs": [[1.5], [None]]}
PADDING = "x" * 3_000_000
"""Makes a message large enough to be walked and weighed."""
TEXTS = st.text(st.sampled_from('ab"\\{}[],: é'), max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(-1e9, 1e9) | TEXTS,
    lambda inner: st.lists(inner, max_size=18) | st.dictionaries(TEXTS, inner, max_size=18),
    max_leaves=40,
)


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


def reason(payload, limits=Limits()):  # noqa: B008
    with pytest.raises(StageError) as caught:
        decode(payload, limits)
    return caught.value.reason, caught.value.message


@pytest.mark.parametrize(
    ("payload", "encoding"),
    [
        (json.dumps(STAGE).encode(), "json"),
        (b" \r\n" + json.dumps(STAGE, indent=2, ensure_ascii=False).encode(), "json"),
        (json.dumps(STAGE).encode("utf-8-sig"), "json"),
        (json.dumps(STAGE, ensure_ascii=False).encode("utf-16"), "json"),
        (msgpack.packb(STAGE), "msgpack"),
    ],
)
def test_the_encoding_is_told_by_content(payload, encoding):
    for sent in (payload, gzip.compress(payload), bytearray(payload)):
        assert decode(sent) == (STAGE, encoding)
        assert sniff(sent) == encoding


@given(VALUES, st.integers(1, 5), st.sampled_from(["", "", "", PADDING]))
def test_any_value_comes_back_unless_it_nests_too_deep(value, nesting, padding):
    message, limits = {"meta": value, "time": padding}, Limits(nesting=nesting)
    for payload in (json.dumps(message).encode(), msgpack.packb(message)):
        if depth(message) <= nesting:
            decoded, encoding = decode(payload, limits)
            assert decoded == message == decode(encode(decoded, encoding))[0]
        else:
            assert "nesting" in reason(payload, limits)[1]


def test_a_large_message_of_every_type_is_walked_to_its_end():
    inner = [[0.5] * 20, [0.5] * 19 + [[1]], b"b" * 300, "s" * 40, msgpack.Timestamp(2**40, 1)]
    inner += [msgpack.Timestamp(1), -(2**40), 2**20, dict.fromkeys(range(70_000)), [0] * 70_000]
    message = {"a": inner, "b": PADDING, "c": [[[[1]]]]}
    assert decode(msgpack.packb(message), Limits(nesting=5))[0] == message
    assert "nesting" in reason(msgpack.packb(message), Limits(nesting=4))[1]


def test_json_may_spell_nan_and_infinity_as_python_does():
    values = decode(b'{"a": [Infinity, -Infinity, 1e999, NaN, "NaN"]}')[0]["a"]
    assert values[:3] == [math.inf, -math.inf, math.inf]
    assert math.isnan(values[3])
    assert values[4] == "NaN"


@pytest.mark.parametrize("other", ["0", "NaN"])
def test_integers_past_64_bits_are_floats(other):
    text = f'{{"a": [{2**64 - 1}, {2**64}, {-(2**63) - 1}, {"9" * 5000}], "b": {other}}}'
    values = decode(text.encode())[0]["a"]
    assert values == [2**64 - 1, 2.0**64, -(2.0**63), math.inf]
    assert list(map(type, values)) == [int, float, float, float]


@pytest.mark.parametrize(
    ("payload", "code", "words"),
    [
        (b"", "bad_encoding", "empty"),
        (b"hello", "bad_encoding", "column 1, near 'hello'"),
        (b'{"a": [1,\n 2 3]}', "bad_encoding", "line 2, column 4"),
        (b'{"a": "Zo\xeb"}', "bad_encoding", "byte 9 "),
        (b'{"a": "\\ud800"}', "bad_encoding", "surrogate"),
        (b'{"a": "\\ud800", "b": NaN}', "bad_encoding", "surrogate"),
        (b'{"a": 1, "a": 2}', "duplicate_key", "'a'"),
        (b'{"a": [[{"b": 1, "\\u0062": 2}]]}', "duplicate_key", "'b'"),
        (b"[1]", "bad_form", "[1]"),
        (b"\x82\xa1a\x01\xa1a\x02", "duplicate_key", "'a'"),
        (b"\x81\x91\x01\x01", "bad_field", "a key is"),
        (b"\x81\xa1a\xa1\xff", "bad_encoding", "not UTF-8"),
        (b"\x81\xa1a\xc1", "bad_encoding", "starts no value"),
        (b"\x81\xa1a\xdd\xff\xff\xff\xff", "bad_encoding", "cut off"),
        (b"\x81\xa1a\xd4\x05\x00", "bad_encoding", "extension type 5"),
        (b"\x80\x80", "bad_encoding", "one map in each message"),
        (gzip.compress(b"{}", mtime=0)[:-3], "bad_encoding", "gzip"),
    ],
)
def test_refusals_name_their_cause(payload, code, words):
    found, message = reason(payload)
    assert found == code
    assert words in message


def test_whatever_messagepack_brought_can_be_echoed_in_either_encoding():
    meta = {1: b"\xff", "at": msgpack.Timestamp(86_400), "far": msgpack.Timestamp(2**62)}
    message = decode(msgpack.packb({"meta": meta, "time": math.inf}))[0]
    assert decode(encode(message, "msgpack"))[0] == message
    assert json.loads(encode(message, "json")) == {
        "meta": {"1": "/w==", "at": "1970-01-02T00:00:00+00:00", "far": 2.0**62},
        "time": None,
    }


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_arrays_are_packed(encoding):
    costs = np.array([[1, np.inf], [3, 4]]).T
    message = decode(encode({"costs": costs, "stage": np.int64(2)}, encoding))[0]
    data = np.array([1, 3, np.inf, 4], "<f8").tobytes()
    spelt = data if encoding == "msgpack" else base64.b64encode(data).decode()
    assert message == {"costs": {"dtype": "float64", "shape": [2, 2], "data": spelt}, "stage": 2}
    assert np.array_equal(Stage.from_dict(message).form.graph.matrix, costs)


def test_a_refusal_message():
    assert encode(refusal("yard", None, StageError("bad_id", "why")), "json") == (
        b'{"version":1,"feed":"yard","stage":null,"reason":"bad_id","message":"why"}'
    )


@pytest.mark.parametrize("where", ["costs", "meta"])
def test_only_the_data_of_a_large_matrix_is_shared_with_the_payload(where):
    costs = np.random.default_rng(0).random((700, 700))
    payload = encode({"stage": 1, "costs": [[1]], where: costs, "time": "last"}, "msgpack")
    message, _ = decode(payload, share=True)
    assert message == msgpack.unpackb(payload)
    assert isinstance(message[where]["data"], memoryview) == (where == "costs")
    for damaged in (payload[:-1], payload[:-100], payload + b"\x00"):
        with pytest.raises(StageError, match="MessagePack"):
            decode(damaged, share=True)


PURE_PYTHON = """
import io, sys
import msgpack, numpy as np, pytest
from streaming_mpm import Stage, StageError
from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.formats.source import Source

assert msgpack.Unpacker.__module__ == "msgpack.fallback"
payload = encode({"workers": ["a", "b"], "costs": np.eye(2)}, "msgpack")
assert list(Stage.from_dict(decode(payload)[0]).to_dict()["workers"]) == ["a", "b"]
with pytest.raises(StageError, match="cut off"):
    decode(payload[:-1])
deep = b"\\x81\\xa1a" + b"\\x91" * 5000 + b"\\x00"
with pytest.raises(StageError, match="nesting"):
    decode(deep)
sys.stdin = io.TextIOWrapper(io.BytesIO(payload * 2 + deep))
stages = Source("-").stages()
assert [next(stages).number, next(stages).number] == [0, 1]
with pytest.raises(StageError, match="nesting"):
    next(stages)
"""


def test_a_stage_decodes_under_the_pure_python_build_of_msgpack(monkeypatch):
    monkeypatch.setenv("MSGPACK_PUREPYTHON", "1")
    subprocess.run([sys.executable, "-c", PURE_PYTHON], check=True)
