"""A feed's place in its stream of stages."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from streaming_mpm.matching.costs.cache import hand_over, restore_trees, snapshot_trees
from streaming_mpm.model.delta_apply import apply_delta
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import MatrixGraph
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.model.parse.delta import Delta
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.parse.messages import write_form
from streaming_mpm.model.parse.rules import read_rules
from streaming_mpm.model.records import record
from streaming_mpm.model.stage import Stage
from streaming_mpm.model.versions import Version

_PARENT_KEYS = ("version", "rows", "cols")
"""The stored keys of a `Version`'s parent, rows and columns."""


@record
class Cursor:
    """The run, the number and the form of a feed's last stage. `advance` returns a new cursor."""

    run: str | None = None
    number: int | None = None
    """This is the number of the last stage that was accepted in `run`."""
    base: Form | None = None
    """A delta builds on this form of that stage. A matrix belongs to the caller, and is not kept.
    """

    def advance(self, stage: Stage) -> tuple[int, Stage, "Cursor"]:
        """Return the stage's number, the stage in full, and the cursor to use if it is accepted."""
        run = stage.passthrough.get("run", self.run)
        last = self.number if run == self.run else None
        number = stage.number
        if number is None:
            number = 0 if last is None else last + 1
        elif last is not None and number <= last:
            raise StageError(
                "out_of_order",
                f"stage {number} came after stage {last}; number stages upwards, or give a new "
                "run to start again",
            )
        if stage.delta is not None:
            parent = self._base_of(stage.delta, last)
            form, diff = apply_delta(parent, stage.delta)
            hand_over(parent.graph, form.graph, diff)
            rules = read_rules(stage.delta.message, form.left, form.right, stage.delta.limits)
            stage = replace(stage, form=form, rules=rules, delta=None)
        base = None if isinstance(stage.form.graph, MatrixGraph) else stage.form
        return number, stage, Cursor(run, number, base)

    def _base_of(self, delta: Delta, last: int | None) -> Form:
        if delta.base == last and self.base is not None:
            return self.base
        if last is None:
            why = "this run has no stage yet"
        elif delta.base != last:
            why = f"the last stage is {last}"
        else:
            why = "that was a matrix, and a delta builds on edges or points"
        raise StageError(
            "wrong_base", f"the delta builds on stage {delta.base}, but {why}; send a full stage"
        )

    def snapshot(self) -> dict[str, Any]:
        base = {"base": self.base and write_form(self.base)}
        return {"run": self.run, "number": self.number, **base, **snapshot_lineage(self.base)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Cursor":
        base = state.get("base") and Stage.from_dict(state["base"], NO_LIMITS).form
        return cls(state["run"], state["number"], base and with_lineage(base, state))


def snapshot_lineage(form: Form | None) -> dict[str, Any]:
    """Return what a graph owes to the deltas that made it, which its message does not hold.

    Its trees decide between tied answers, and its version how the bound treats it. So whoever
    stores a stage stores this too, in maps alone, where `with_plain_versions` finds the versions.
    """
    version = form and form.graph.version
    state = {"version": version and version.id, "layouts": form and snapshot_trees(form.graph)}
    if version and version.parent is not None:
        return state | {"parent": dict(zip(_PARENT_KEYS, version[1:], strict=True))}
    return state


def with_lineage(form: Form, state: dict[str, Any]) -> Form:
    """Give a form that was read from a snapshot what `snapshot_lineage` returned for it."""
    if state.get("version") is not None:
        changes = [state["parent"][key] for key in _PARENT_KEYS] if "parent" in state else []
        form = replace(form, graph=form.graph.with_version(Version(state["version"], *changes)))
    if state.get("layouts"):
        restore_trees(form.graph, state["layouts"])
    return form


def in_full(stages: Iterable[Stage]) -> Iterator[Stage]:
    """Yield a recorded stream with every stage numbered and every delta applied."""
    cursor = Cursor()
    for stage in stages:
        number, full, cursor = cursor.advance(stage)
        yield replace(full, number=number)
