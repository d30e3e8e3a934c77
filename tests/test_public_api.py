"""The names, keywords and examples that users rely on."""

import doctest
import inspect
import pydoc
from dataclasses import fields
from importlib import import_module
from pkgutil import resolve_name

import networkx as nx
import pandas as pd
import pytest

import streaming_mpm
from streaming_mpm import Engine, Limits, Settings, SettingsError, Stage, StageError
from streaming_mpm.model.parse.messages import OPTIONAL_KEYS
from tests.support.shared import ROOT

RELEASED = {
    "": "Engine Limits Matching Plan Settings SettingsError SolverError Stage StageError solve",
    ".client": "Access Client",
    ".formats.source": "Source",
    ".formats.tables.options": "TableOptions",
    ".matching.general.sweep": "sweep",
    ".matching.solver": "match verify",
    ".multistage.constructions": "Instance planted theorem2 theorem3 theorem7",
    ".planning.compare": "compare",
}
"""What the first release exports, or shows in its manual and examples. Only ever add to this."""

CONSTRUCTORS = {
    Stage.from_matrix: {"costs": [[1, 4], [3, 2]], "workers": [0, 1], "tasks": [2, 3]},
    Stage.from_points: {"worker_points": [[0], [1]], "task_points": [[2], [5]], "tasks": [2, 3]},
    Stage.from_frame: {"frame": pd.DataFrame([[1, 4], [3, 2]], columns=[2, 3])},
    Stage.from_graph: {"graph": nx.Graph([(0, 2), (1, 3)]), "weight": None, "workers": [0, 1]},
}


def modules_with_examples():
    for path in sorted((ROOT / "streaming_mpm").rglob("*.py")):
        # The client's example needs a service, and so runs with the client's tests.
        if ">>> " in path.read_text(encoding="utf-8") and path.name != "client.py":
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS, verbose=False)
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_still_imports(module):
    for name in RELEASED[module].split():
        assert resolve_name(f"streaming_mpm{module}:{name}").__name__ == name


def test_the_package_lists_its_names_before_they_are_loaded():
    assert set(RELEASED[""].split()) <= set(streaming_mpm.__all__) <= set(dir(streaming_mpm))
    assert not hasattr(streaming_mpm, "Ledger")


def test_the_engine_has_a_documented_keyword_for_each_setting():
    defaults = {field.name: field.default for field in fields(Settings)}
    assert keywords(Engine) == defaults | {"penalty": None, "feed": None}
    assert list(keywords(Engine.configure)) == list(Settings(1).to_dict()) == list(defaults)
    for documented, names in (
        (Engine, keywords(Engine)),
        (Settings, defaults),
        (Limits, vars(Limits())),
    ):
        text = pydoc.render_doc(documented)
        assert [name for name in names if f" {name} : " not in text] == []


def test_configure_changes_only_what_it_is_given():
    engine = Engine(penalty=1, mode="greedy", coverage="strict")
    engine.configure(penalty=2)
    assert engine.settings == Settings(2, mode="greedy", coverage="strict")
    engine.configure(coverage=None)
    assert engine.settings == Settings(2, mode="greedy")
    for changes, words in ({"penalti": 3}, "nearest is 'penalty'"), ({"penalty": None}, "required"):
        with pytest.raises(SettingsError, match=words):
            engine.configure(**changes)
    assert engine.settings == Settings(2, mode="greedy")


@pytest.mark.parametrize("build", CONSTRUCTORS, ids=lambda build: build.__name__)
def test_each_optional_key_of_a_message_is_a_keyword_of_each_constructor(build):
    form = CONSTRUCTORS[build]
    keys = {"stage": 0, "run": "a", "time": 0, "meta": {}, "forecast": [build(**form).to_dict()]}
    keys |= {"pins": [[0, 2]], "capacities": [[1, 2]], "unmatched_cost": 5}
    keys |= {"penalties": [[1, 3]], "current": [[1, 2]]}
    keys |= {"unmatched_costs": {"workers": [], "tasks": [[2, 7]]}}
    assert keys.keys() == OPTIONAL_KEYS <= keywords(build).keys()
    assert build(**form, **keys).to_dict() == build(**form).to_dict() | keys
    with pytest.raises(StageError, match="nearest is 'pins'") as refusal:
        build(**form, pin=[[0, 2]])
    assert refusal.value.reason == "unknown_key"
