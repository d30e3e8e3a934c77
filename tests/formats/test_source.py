import doctest
import gzip
import json

import msgpack
import pytest

from streaming_mpm import Limits, Settings, StageError
from streaming_mpm.formats import chunks
from streaming_mpm.formats.source import Source

STAGES = [
    {"stage": k, "workers": ['Zoë "}{\\'], "costs": [[k]], "forecast": [{"costs": [[1]]}] * 2}
    for k in range(3)
]
LINES = [json.dumps(stage, ensure_ascii=False) for stage in STAGES]
JSON_LINES = "\n".join(LINES) + "\n"
PACKED = b"".join(map(msgpack.packb, STAGES))
FILES = {
    "lines": JSON_LINES.encode(),
    "no last line end": JSON_LINES[:-1].encode(),
    "CR LF and blank lines": ("\r\n \r\n" + "\r\n\r\n".join(LINES)).encode(),
    "CR": "\r".join(LINES).encode(),
    "byte-order marks of joined files": b"".join((s + "\n").encode("utf-8-sig") for s in LINES),
    "UTF-16": JSON_LINES.encode("utf-16"),
    "UTF-16 with no mark": JSON_LINES.encode("utf-16-le"),
    "remarks": f"```json\n// a {{comment\n{LINES[0]}\n# [\n{LINES[1]}\n{LINES[2]}\n```".encode(),
    "one line": " ".join(LINES).encode(),
    "pretty objects": "\n".join(json.dumps(stage, indent=2) for stage in STAGES).encode(),
    "array": json.dumps(STAGES).encode(),
    "pretty array": json.dumps(STAGES, indent=0).encode(),
    "array of lines": ("[\n" + ",\n".join(LINES) + "\n]").encode(),
    "forecasts on lines": JSON_LINES.replace("[{", "[\n{")
    .replace(", {", ",\n{")
    .replace("}]", "}\n]")
    .encode(),
    "MessagePack": PACKED,
    "MessagePack list": msgpack.packb(STAGES),
    "gzip": gzip.compress(PACKED, mtime=0),
    "gzip members": b"".join(gzip.compress(f"{line}\n".encode()) for line in LINES),
}


@pytest.fixture
def source(tmp_path):
    def make(data, notes=None):
        (tmp_path / "stream").write_bytes(data if isinstance(data, bytes) else data.encode())
        return Source(tmp_path / "stream", note=([] if notes is None else notes).append)

    return make


def played(source, limits=Limits()):  # noqa: B008
    """Each stage's number, or the text of its refusal after the file's name."""
    results = source.play(lambda stage: stage.number, limits)
    return [r if isinstance(r, int) else str(r).removeprefix(f"{source.name}, ") for r in results]


@pytest.mark.parametrize("chunk_bytes", [1, 7, 2**18])
@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_messages(source, monkeypatch, name, chunk_bytes):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", chunk_bytes)
    assert list(source(FILES[name]).messages()) == STAGES


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        *((LINES[1][:cut], "not valid JSON") for cut in (1, 12, 27, -2)),
        ("oops", "expected a stage as a JSON object, not 'oops'"),
        ("[1, 2]", "expected a stage as a JSON object"),
        ('{"cost": [[1]]}', "unknown key 'cost'; the nearest is 'costs'"),
        ('{"a":' * 100, "the message is past the limit on nesting"),
    ],
)
def test_a_bad_line_is_named_and_the_stream_goes_on(source, bad, words):
    first, refused, last = played(source(f"{LINES[0]}\n\n{bad}\n{LINES[2]}\n"))
    assert (first, last) == (0, 2)
    assert refused.startswith(f"line 3: {words}")


def test_a_message_past_the_limit_is_left_out(source):
    long = json.dumps({**STAGES[1], "meta": "x" * 500})
    results = played(source("\n".join([LINES[0], long, LINES[2]])), Limits(message_bytes=400))
    assert results[::2] == [0, 2]
    assert "line 2: the message" in results[1]


@pytest.mark.parametrize(
    ("data", "words"),
    [(PACKED[:-1], "message 3: not valid MessagePack"), (FILES["array"][:-1], "at its end")],
)
def test_a_file_that_is_cut_off_says_so(source, data, words):
    assert played(source(data))[-1].startswith(words)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b" \n", "it is empty"),
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (b"hello", "not JSON, MessagePack or a table"),
        (FILES["gzip"][:-9], "damaged or cut off"),
        (PACKED + b"\xc1", "message 4: not valid MessagePack"),
    ],
)
def test_a_file_that_cannot_be_read_on(source, data, words):
    with pytest.raises(StageError, match=f"stream: .*{words}"):
        list(source(data).messages())


def test_only_identical_repeats_of_numbered_stages_are_skipped(source):
    notes, plain, rerun = [], '{"costs": [[1]]}', '{"run": "b", "stage": -1, "costs": [[1]]}'
    lines = [LINES[0], LINES[1], LINES[0], plain, plain, rerun, LINES[0], rerun]
    stages = source("\n".join(lines), notes).stages()
    assert [stage.number for stage in stages] == [0, 1, 2, 3, -1, 0]
    assert [note.split(", ")[-1] for note in notes] == [
        "line 3: skipped a repeat of stage 0",
        "line 8: skipped a repeat of stage -1",
    ]


@pytest.mark.parametrize(
    ("line", "reason"),
    [('{"stage": 0, "costs": [[5]]}', "out_of_order"), ('{"costs": [[NaN]]}', "bad_")],
)
def test_stages_are_refused_with_their_line(source, line, reason):
    with pytest.raises(StageError, match="stream, line 2: ") as caught:
        list(source(f"{LINES[0]}\n{line}").stages(settings=Settings(penalty=1)))
    assert caught.value.reason.startswith(reason)


def test_the_example_in_the_docstring_runs():
    example = doctest.DocTestFinder(recurse=False).find(Source)[0]
    assert doctest.DocTestRunner().run(example) == (0, 3)
