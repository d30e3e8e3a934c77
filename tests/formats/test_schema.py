import json
import random
from functools import partial

import pytest
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.cli.main import cli
from streaming_mpm.dispatch.reports import ALIASES, REPORT_KEYS, read_position, read_report
from streaming_mpm.formats.codec import encode, refusal
from streaming_mpm.formats.schema import MESSAGES, schema
from streaming_mpm.matching.cursor import in_full
from streaming_mpm.model.parse.messages import STAGE_KEYS
from streaming_mpm.model.settings import MODES
from streaming_mpm.protocol.reports import EVENT_KEYS, read_event
from streaming_mpm.protocol.settings import SETTING_KEYS, FeedSettings
from tests.support.fuzz import BASES, DELTAS, with_odd_value
from tests.support.shared import shared_stream
from tests.support.streams import random_stream

VALIDATORS = {name: Draft202012Validator(schema(name)) for name in MESSAGES}


def on_the_wire(message):
    return json.loads(encode(message, "json"))


def keys_of(name):
    return set(schema()["$defs"][name]["properties"])


def accepts(read, message):
    try:
        read(message)
    except StageError as error:
        VALIDATORS["refusal"].validate(on_the_wire(refusal("yard", None, error)))
        return False
    return True


@pytest.mark.parametrize("arguments", [[], *([name] for name in MESSAGES)])
def test_the_command_prints_a_valid_schema(arguments):
    printed = json.loads(CliRunner().invoke(cli, ["schema", *arguments]).stdout)
    Draft202012Validator.check_schema(printed)
    assert printed == schema(*arguments)


def test_it_has_the_keys_that_the_readers_know():
    assert keys_of("stage") == STAGE_KEYS | {"delta", "base"}
    assert keys_of("config") == SETTING_KEYS
    assert keys_of("report") == REPORT_KEYS["worker"] | REPORT_KEYS["task"] | set(ALIASES)
    assert keys_of("event") == set(EVENT_KEYS)


@pytest.mark.parametrize("seed", range(24))
def test_real_stages_and_their_matchings_are_valid(seed):
    engine = Engine(penalty=1, mode=MODES[seed % 4], feed="yard")
    messages = random_stream(seed, 2, rules=seed % 2 == 0)
    messages[0] |= {"forecast": messages[1:], "run": "a", "time": 5, "meta": {"k": None}}
    for message in messages:
        stage = Stage.from_dict(message)
        VALIDATORS["stage"].validate(message)
        VALIDATORS["stage"].validate(on_the_wire(stage.to_dict()))
        for matching in engine.push(stage):
            assert set(matching.to_dict()) <= keys_of("matching")
            for changes_only in (False, True):
                sent = on_the_wire(matching.to_dict(changes_only=changes_only))
                VALIDATORS["matching"].validate(sent)


@pytest.mark.parametrize("name", ["buses-to-stops", "bus-pairs", "office-contacts"])
def test_recorded_stages_are_valid(name):
    VALIDATORS["stage"].validate(shared_stream(name)[0])


def has_null_key(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return (isinstance(value, dict) and None in inner) or any(map(has_null_key, inner))


def damaged(originals, count):
    rng = random.Random(0)
    messages = (on_the_wire(with_odd_value(rng, rng.choice(originals))) for _ in range(count))
    return [m for m in messages if isinstance(m, dict) and not has_null_key(m)]


def read_stream(messages):
    return list(in_full(map(Stage.from_dict, messages)))


def test_it_rejects_no_stage_that_the_engine_reads_and_most_that_it_does_not():
    originals = [random_stream(seed, 1, rules=True)[0] for seed in range(30)] + DELTAS
    caught = []
    for message in damaged(originals, 1000):
        streams = [[base, message] for base in BASES] if "delta" in message else [[message]]
        if any(accepts(read_stream, stream) for stream in streams):
            VALIDATORS["stage"].validate(message)
        else:
            caught.append(not VALIDATORS["stage"].is_valid(message))
    assert sum(caught) > 0.7 * len(caught) > 300


def test_it_agrees_with_the_service_on_configs():
    full = FeedSettings.layered({"penalty": 2, "coverage": "full"}).to_dict()
    config = {key: value for key, value in full.items() if value is not None}
    VALIDATORS["config"].validate(config)
    for message in damaged([config], 500):
        assert VALIDATORS["config"].is_valid(message) == accepts(FeedSettings.layered, message), (
            message
        )


def test_it_agrees_with_the_service_on_events():
    events = [{"event": "accept", "task": "o1", "worker": 7}, {"event": "cancel", "task": "o1"}]
    for message in events + damaged(events, 200):
        assert VALIDATORS["event"].is_valid(message) == accepts(read_event, message), message


def test_it_agrees_with_the_service_on_reports():
    reports = [
        {"point": [1, 2], "skills": ["ice"], "speed": 2, "available": False, "until": 9},
        {"x": 1, "y": 2, "fixed": True, "to": {"x": 3, "y": 4}, "service": 5, "priority": -1},
        {"lat": 1, "lon": 2, "time": 0},
        {"latitude": "1.5", "lng": "-2e1", "map": "hall", "due": "9"},
        {"ready_at": "2024-05-01T12:00Z", "due": 9, "expires_at": 9, "to_service": 0},
    ]
    for message in reports + damaged(reports, 500):
        is_read = any(accepts(partial(read_report, role), message) for role in REPORT_KEYS)
        if is_read and message.keys() & {"lat", "latitude"}:  # The range is checked later.
            placed = {"points": [read_position(message).point], "distance": "haversine"}
            is_read = accepts(Stage.from_dict, placed)
        assert VALIDATORS["report"].is_valid(message) == is_read, message
