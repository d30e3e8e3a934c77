import pytest

from streaming_mpm import Engine, Settings, StageError
from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables.options import TableOptions


class Tables:
    """Reads a table that is given as text or bytes, with the fields of TableOptions."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = ""

    def source(self, data, tasks=None, **options):
        for name, content in (("table.csv", data), ("sites.csv", tasks or "")):
            (self.folder / name).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        tasks = tasks and str(self.folder / "sites.csv")
        return Source(self.folder / "table.csv", TableOptions(tasks=tasks, **options), self._note)

    def _note(self, text):
        self.notes += text + "\n"

    def stages(self, data, **options):
        return list(self.source(data, **options).stages(settings=Settings(penalty=0)))

    def costs(self, data, **options):
        """For each stage, the cost of each allowed pair of ids."""
        problems = [stage.problem(Settings(penalty=0)) for stage in self.stages(data, **options)]
        return [
            {(p.left[i], p.right[j]): cost for i, j, cost in zip(*p.graph.edges(), strict=True)}
            for p in problems
        ]

    def positions(self, data, **options):
        """By the time of each stage, the point of each moving id."""
        return {
            stage.passthrough["time"]: dict(
                zip(stage.form.left.values, stage.form.graph.row_points.tolist(), strict=True)
            )
            for stage in self.stages(data, **options)
        }

    def total(self, data, penalty=1, **options):
        engine = Engine(penalty=penalty, mode="greedy")
        return [engine.push(stage) for stage in self.stages(data, **options)][-1][0].total

    def refusal(self, data, **options):
        with pytest.raises(StageError) as caught:
            self.stages(data, **options)
        return str(caught.value)


@pytest.fixture
def tables(tmp_path):
    return Tables(tmp_path)
