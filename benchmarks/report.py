"""Timing and tables, shared by every suite."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

SHARED = Path(__file__).resolve().parents[2] / "shared"
Result = TypeVar("Result")


def timed(work: Callable[..., Result], *arguments: Any, **keywords: Any) -> tuple[float, Result]:
    """Call `work`, and return the seconds that it took on the wall clock and its result."""
    began = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - began, result


def cpu_timed(work: Callable[..., Result], *arguments: Any) -> tuple[float, Result]:
    """Call `work`, and return this thread's CPU seconds, which other load changes less."""
    began = time.thread_time()
    result = work(*arguments)
    return time.thread_time() - began, result


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.0f} µs"


class Table:
    """A Markdown table that prints each row as soon as it is measured."""

    def __init__(self, title: str, columns: Sequence[str]) -> None:
        print(f"\n### {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
