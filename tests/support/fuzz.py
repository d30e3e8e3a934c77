"""Seeded fuzzing of the decoders, the stage model behind them, and the file readers.

`python -m tests.support.fuzz 100000` runs that many inputs. Each must give a result or a
StageError, with no warning, in under five seconds of CPU time.
"""

import copy
import gzip
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import msgpack

from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.formats.codec import ENCODINGS, decode, encode, refusal, sniff
from streaming_mpm.formats.csv_output import CSV_FORMATS, matching_csv
from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.messages import STAGE_KEYS
from streaming_mpm.model.settings import MODES
from tests.support.streams import random_settings, random_stream

LIMITS = Limits(vertices=2_000, edges=1_000_000)
"""Low enough that whatever is accepted is also solved quickly."""
STAGES_PLAYED = 20
INF, NAN = float("inf"), float("nan")
ODD_VALUES = [
    *(None, True, 0, 1, -1, 2**31, 2**63 - 1, -(2**63), 2**64 - 1, 0.5, -0.0, 5e-324, 1e300),
    *(1.7e308, -1.7e308, INF, -INF, NAN, "", "a", "7", "²", "=1", "\0", "x" * 300, "haversine"),
    *([], {}, [[]], [None], [[0, 1]], [[0, 1, 2]], [[], []], {"a": 1}, {"base": 0}, [{}]),
    {"dtype": "float64", "shape": [1, 1], "data": "AAAAAAAA8D8="},
    {"dtype": "int32", "shape": [0, 2**40], "data": ""},
    {"rows": [], "columns": [], "costs": []},
]
ODD_BYTES = [
    *(b'"', b"\\", b",", b";", b"\t", b"\n", b"\r", b"\0", b"{", b"}", b"[", b"]", b":", b"#"),
    *(b"\xff", b"\xc1", b"\xe9", b"\xef\xbb\xbf", b"\xff\xfe", b"\x1f\x8b", b"\\ud800", b"NaN"),
    *(b"9" * 30, b"1e999", b"\xdd\xff\xff\xff\xff", b"\xd6\xff\0\0\0\1", b"\x91" * 40, b" "),
]
ODD_CELLS = [
    *("", " ", "0", "-1", "007", "1,5", '"1,234"', "1.234", "1e308", "1e999", "nan", "-inf", "n/a"),
    *("9" * 25, "²", "٣", "é", "True", "Total", "now", "24:00", "01/02/2024", "31.12.1999 23:59"),
    *("0001-01-01", "9999-12-31T23:59:59-23:59", "2024-03-31 02:30", "2024-02-30", "45372.5"),
    *("1711008000000", "5 March 2024", "20240321", "stage", "time", "x", "lat", "worker", "cost"),
]
TABLES = [
    "stage,worker,task,cost\n0,ann,dock,1\n0,bo,gate,2.5\n0,ann,gate,\n1,ann,gate,3\n1,bo,dock,1\n",
    "Report\n\ndate;from;to;weight\n21.03.2024;a;b;1,5\n21.03.2024;c;d;2\n22.03.2024;a;c;7\n",
    ",dock,gate\nann,1,4\nbo,3,\n",
    "stage,node,a,b\n0,a,0,2\n0,b,2,0\n1,a,,1\n1,b,,\n",
    "year,week,worker,task,cost\n2023,52,ann,dock,1\n2024,1,ann,gate,2\n2024,52,bo,gate,5\n",
    ",month,name,id,dock,gate,Max\n0,Dec,ann,1,1,4,4\n1,Jan,bo,2,3,2,3\n2,Jan,Mean,3,2,3,4\n",
    "time,id,lat,lon\n2024-03-21T08:00:00Z,a,48.1,11.5\n2024-03-21T08:00:00Z,b,48.2,11.6\n"
    "2024-03-21T08:02:00Z,a,0,0\n2024-03-21T08:02:00Z,b,48.3,11.6\n",
    "date,time,vehicle,x,y\n3/21/2024,8:00 AM,a,1,2\n3/21/2024,8:00 AM,b,2,2\n",
    "t\tid\tx\ty\n0\ta\t1\t2\n0\tb\t3\t4\n60\ta\t2\t2\n60\tb\t3\t5\n",
    "time,id,x,y,z\n23:59,a,1,2,1\n23:59,b,2,2,\n00:01,a,1,3,1\n00:01,b,2,4,\n",
    "half,frame,id,x,y\n1,5,a,1,2\n1,5,b,2,2\n2,0,a,1,3\n2,0,b,2,4\n",
]
BASES = [
    {"stage": 1, "workers": ["a", "b"], "tasks": [0, 1], "edges": [["a", 0, 1], ["b", 1, 2]]},
    {"stage": 1, "nodes": ["a", "b", 0], "points": [[0, 0], [1, 1], [2, 0]]},
]
DELTAS = [
    {
        "delta": {
            "base": 1,
            "add": {"workers": ["c"], "edges": [["c", 1, 3]]},
            "change": {"edges": [["a", 0, 2]]},
            "remove": {"edges": [["b", 1]]},
        }
    },
    {
        "base": 1,
        "delta": {"change": {"nodes": ["a"], "points": [[5, 5]]}, "remove": {"nodes": [0]}},
    },
]
SITES = "stop_id,x,y,lat,lon\n1,0,1,48.1,11.4\n2,5,5,48.3,11.5\n"


def with_odd_value(rng, value):
    """`value` with one thing somewhere inside it replaced, added, repeated or removed."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.15:
        return copy.deepcopy(rng.choice(ODD_VALUES))
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value, action = copy.copy(value), rng.random()
    if action < 0.1:
        del value[key]
    elif action < 0.2 and isinstance(value, list):
        value.append(value[key])
    elif action < 0.3 and isinstance(value, dict):
        value[rng.choice(sorted(STAGE_KEYS))] = with_odd_value(rng, value[key])
    else:
        value[key] = with_odd_value(rng, value[key])
    return value


def with_odd_bytes(rng, data):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randint(0, len(data))
        span = rng.choice([0, 0, 1, 1, 4, len(data)])
        put = rng.choice([b"", rng.randbytes(1), rng.choice(ODD_BYTES), data[at // 2 : at]])
        data = data[:at] + put + data[at + span :]
    return data


def payloads(rng):
    """A short stream in one encoding, with some of its messages damaged."""
    messages = random_stream(rng.getrandbits(32), 3, rules=rng.random() < 0.3)
    if rng.random() < 0.2:
        messages[0] = {**messages[0], "forecast": messages[1:], "meta": {"k": [1]}, "stage": 0}
    if rng.random() < 0.2:
        messages[1] = json.loads(encode(Stage.from_dict(messages[1]).to_dict(), "json"))
    if rng.random() < 0.3:
        messages[1:] = rng.choice(list(zip(BASES, DELTAS, strict=True)))
    dump = rng.choice([lambda message: json.dumps(message).encode(), msgpack.packb])
    for message in messages:
        for _ in range(rng.choice([0, 1, 1, 2])):
            message = with_odd_value(rng, message)
        yield with_odd_bytes(rng, dump(message)) if rng.random() < 0.2 else dump(message)


def answer(engine, stage):
    for matching in engine.push(stage):
        for encoding in ENCODINGS:
            encode(matching.to_dict(), encoding)
        for layout in CSV_FORMATS:
            matching_csv(matching, layout)


def new_engine(rng):
    return Engine(**random_settings(rng.getrandbits(32), mode=rng.choice(MODES)))


def fuzz_messages(rng, _):
    engine = new_engine(rng)
    for payload in payloads(rng):
        if rng.random() < 0.1:
            payload = with_odd_bytes(rng, gzip.compress(payload, mtime=0))
        try:
            answer(engine, Stage.from_dict(decode(payload, LIMITS)[0], LIMITS))
        except StageError as error:
            encode(refusal("feed", None, error), sniff(payload))
            yield error.reason
        else:
            yield "answered"
    engine.flush()


def table_bytes(rng, text):
    separator = next(mark for mark in "\t;," if mark in text)
    rows = [line.split(separator) for line in text.splitlines()]
    for _ in range(rng.choice([0, 1, 1, 3])):
        row = rng.choice(rows)
        row[rng.randrange(len(row))] = rng.choice(ODD_CELLS)
    return "\n".join(map(separator.join, rows)).encode(rng.choice(["utf-8"] * 9 + ["utf-16"]))


def fuzz_file(rng, folder):
    options = {}
    if rng.random() < 0.3:
        data = rng.choice([b"\n", b"\n", b"", b",\n"]).join(payloads(rng))
    else:
        k = rng.randrange(len(TABLES))
        data = table_bytes(rng, TABLES[k])
        (folder / "sites").write_bytes(
            with_odd_bytes(rng, SITES.encode()) if k % 2 else SITES.encode()
        )
        flags = {
            "layout": rng.choice(["edges", "matrix", "tracks"]),
            "general": rng.random() < 0.5,
            "columns": {rng.choice(["stage", "time", "worker", "id"]): rng.choice(ODD_CELLS[-5:])},
            "timezone": "Europe/Berlin",
            "decimal": rng.choice(".,"),
            "date_order": rng.choice(["dmy", "mdy", "ymd"]),
            "charset": rng.choice(["cp1251", "shift_jis", "utf-8"]),
        }
        options = {name: value for name, value in flags.items() if rng.random() < 0.06}
        if k >= 6:
            flags = {"every": 60, "stale": rng.choice([1, 1e6]), "tasks": str(folder / "sites")}
            options |= {name: value for name, value in flags.items() if rng.random() < 0.5}
    if rng.random() < 0.4:
        data = with_odd_bytes(rng, data)
    if rng.random() < 0.05:
        data = with_odd_bytes(rng, gzip.compress(data, mtime=0))
    (folder / "file").write_bytes(data)
    yield play_file(Source(folder / "file", TableOptions(**options)), new_engine(rng))


def play_file(source, engine):
    outcome = "answered"
    try:
        results = source.play(lambda stage: answer(engine, stage), LIMITS)
        for _, result in zip(range(STAGES_PLAYED), results, strict=False):
            outcome = result.reason if isinstance(result, StageError) else outcome
    except StageError as error:
        str(error).encode()
        return error.reason
    return outcome


def fuzz(target, seeds):
    """How many inputs ended in each way, and the faults by seed."""
    outcomes, faults = Counter(), {}
    Engine(penalty=0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        for seed in seeds:
            began = time.process_time()
            try:
                outcomes.update(target(random.Random(seed), Path(folder)))
            except Exception:
                faults[seed] = traceback.format_exc(limit=-3)
            if time.process_time() - began > 5:
                faults[seed] = "took over 5 s"
    return outcomes, faults


def main(inputs):
    """A fifth of the inputs are files, and the others messages, three to a seed."""
    failed = False
    for target, seeds in ((fuzz_messages, -(-4 * inputs // 15)), (fuzz_file, inputs // 5)):
        outcomes, faults = fuzz(target, range(seeds))
        print(f"{target.__name__}: {outcomes.total():,} inputs, {len(faults)} faults")
        print(dict(outcomes.most_common()))
        for seed in {text[:-1].rpartition("\n")[0]: s for s, text in faults.items()}.values():
            print(f"seed {seed}: {faults[seed]}")
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
