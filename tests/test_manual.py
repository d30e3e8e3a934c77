"""The manual's examples, run as they are printed."""

import json
import os
import re
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from streaming_mpm import Engine, Stage
from tests.support.service import ServiceProcess
from tests.support.shared import ROOT, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "flags", "field", "wanted"),
    [
        ("README.md", [], "pairs", [["ann", "dock"], ["bo", "gate"]]),
        ("docs/start.md", ["--penalty", "200", "--tick", "1s", "--worker-topics"], "task", "depot"),
    ],
)
def test_the_mosquitto_commands_get_their_answer(tmp_path, page, flags, field, wanted):
    program("mosquitto_pub")
    [script] = [block for block in blocks(page, "sh") if "mosquitto_pub" in block]
    with ServiceProcess(tmp_path, *flags) as service:
        for client in ("mosquitto_pub", "mosquitto_sub"):
            (tmp_path / client).write_text(f"-h 127.0.0.1\n-p {urlsplit(service.url).port}\n")
        environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
        printed = subprocess.check_output(["sh", "-ec", script], env=environment, timeout=60)
    assert json.loads(printed)[field] == wanted


def test_the_python_examples_run():
    script = "\n".join(blocks("docs/python.md", "python"))
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.splitlines()[2] == "[('ann', 'gate'), ('bo', 'dock')] 17.0"


def test_each_form_of_stage_gives_pairs():
    text = (ROOT / "docs/messages.md").read_text()
    examples = re.findall(r"^\| (?:Two-sided|General) \w+ \| `(.*)` \|$", text, re.MULTILINE)
    assert len(examples) == 6
    for example in examples:
        assert Engine(penalty=1).push(Stage.from_dict(json.loads(example)))[0].pairs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
