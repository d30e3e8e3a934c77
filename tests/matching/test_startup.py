"""After start-up, no stage compiles a kernel or loads one from disk."""

import pkgutil
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from multiprocessing import get_context

import numpy as np
from numba.extending import is_jitted
from scipy.sparse import csr_array

from streaming_mpm import Engine, Stage, StageError, matching, solve
from streaming_mpm.matching.startup import load_kernels
from tests.support.general_deltas import KINDS, World
from tests.support.streams import random_settings, random_stream

MODES = [{"mode": mode} for mode in ("greedy", "patient", "lookahead")]
MODES += [{"mode": "window", "window": window} for window in (2, 3)]


def loaded_versions():
    """Count the versions in memory of each kernel. Only kernels have a cache path."""
    found = pkgutil.walk_packages(matching.__path__, f"{matching.__name__}.")
    return {
        f"{value.__module__}.{value.__name__}": len(value.signatures)
        for module in found
        for value in vars(import_module(module.name)).values()
        if is_jitted(value) and value.stats.cache_path
    }


def push_small_streams():
    for seed in range(100):
        settings = random_settings(seed)
        messages = random_stream(seed, 4, rules=seed % 2, coverage=settings["coverage"])
        engine = Engine(**settings, **MODES[seed % len(MODES)], bound=seed % 3 == 0)
        with suppress(StageError):
            for message in messages:
                engine.push(Stage.from_dict(message))
            engine.flush()


def push_unusual_arrays():
    rng = np.random.default_rng(0)
    for shape in ((60, 60), (40, 70), (70, 40)):
        costs = rng.integers(1, 99, shape)
        frozen = costs * 1.0
        frozen.setflags(write=False)
        layouts = [np.asfortranarray(frozen), frozen[::-1, ::-1], costs.astype(np.float32)]
        for mode in MODES:
            engine = Engine(penalty=3, **mode, bound=True)
            for matrix in (costs, frozen, *layouts, csr_array(costs * (costs < 20))):
                engine.push(Stage.from_matrix(matrix))


def push_deltas():
    for seed, kind in enumerate(KINDS):
        world = World(seed, kind, 50)
        engine = Engine(**world.settings, mode="greedy", bound=seed % 2 == 0)
        with suppress(StageError):
            engine.push(Stage.from_dict({**world.full(), "stage": 0}))
            for base in range(4):
                message, world = world.step()
                engine.push(Stage.from_dict({**message, "stage": base + 1, "base": base}))
    rng, ids = np.random.default_rng(0), list(range(700))
    for form in ("points", "edges"):
        engine = Engine(penalty=0.01, mode="greedy")
        sides = {"workers": ids, "tasks": ids}
        engine.push(Stage.from_dict({**sides, **costs_of(rng, form, ids), "stage": 0}))
        for base in range(4):
            change = costs_of(rng, form, ids[:9])
            if form == "points":
                change |= {"workers": ids[:9], "tasks": ids[:9]}
            delta = {"change": change, "remove": {"workers" if base % 2 else "tasks": [99 + base]}}
            engine.push(Stage.from_dict({"delta": delta, "stage": base + 1, "base": base}))


def costs_of(rng, form, ids):
    if form == "points":
        return {key: rng.random((len(ids), 2)).tolist() for key in ("worker_points", "task_points")}
    return {"edges": [[k, (k + step) % len(ids), rng.random()] for k in ids for step in range(4)]}


def plan_with_hindsight():
    for seed in range(6):
        messages = random_stream(seed, 5, size=12, churn=0.1, forbidden=0)
        solve(map(Stage.from_dict, messages), 3, time_limit=0.3)


def versions_before_and_after():
    load_kernels()
    before = loaded_versions()
    push_small_streams()
    push_unusual_arrays()
    push_deltas()
    plan_with_hindsight()
    return before, loaded_versions()


def test_start_up_loads_every_kernel_for_every_kind_of_stage():
    """This needs a new process, because earlier tests may have loaded what start-up misses."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        before, after = process.submit(versions_before_and_after).result()
    assert set(before.values()) == {1}, before
    assert after == before
