"""The manual's examples, run as they are printed."""

import inspect
import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.matching import startup
from tests.support.servers import PATIENCE, free_port, open_url, wait_until
from tests.support.service import CLI, ServiceProcess
from tests.support.shared import ROOT, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "flags", "field", "wanted"),
    [
        ("README.md", [], "task", "o1"),
        ("docs/orders.md", [], "meta", {"floor": 3}),
        ("docs/start.md", ["--penalty", "200", "--tick", "1s", "--worker-topics"], "task", "depot"),
    ],
)
def test_the_mosquitto_commands_get_their_answer(tmp_path, page, flags, field, wanted):
    program("mosquitto_pub")
    script = "".join(block for block in blocks(page, "sh") if "mosquitto_" in block)
    with ServiceProcess(tmp_path, *flags) as service:
        for client in ("mosquitto_pub", "mosquitto_sub"):
            (tmp_path / client).write_text(f"-h 127.0.0.1\n-p {urlsplit(service.url).port}\n")
        environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
        printed = subprocess.check_output(["sh", "-ec", script], env=environment, timeout=60)
        for event, state in [("complete", "done"), ("accept", "accepted")]:
            if f'"event": "{event}"' in script:
                service.wait_for("mpm_tasks", 1, feed="city", state=state)
                break
    assert json.loads(printed)[field] == wanted


def test_the_python_of_the_recipe_delivers_its_order(tmp_path):
    [script] = blocks("docs/orders.md", "python")
    with ServiceProcess(tmp_path) as service:
        command = [sys.executable, "-c", script.replace("mqtt://127.0.0.1:1883", service.url)]
        printed = subprocess.check_output(command, text=True, timeout=PATIENCE)
    assert list(dict.fromkeys(printed.split())) == ["o2", "offered", "accepted", "started"]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if line.strip()]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A working directory with the samples, where `streaming-mpm` runs this checkout's code."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = tmp_path / "streaming-mpm"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(CLI)} "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_each_command_of_the_readme_is_run_here_or_exists():
    """The make targets and pip would install packages, so only their names are checked."""
    makefile = (ROOT / "Makefile").read_text()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for command in commands("README.md"):
        match shlex.split(command, comments=True):
            case ["make", target]:
                assert f"\n{target}:" in makefile
            case ["pip", "install", "."]:
                assert set(re.findall(r"\w+", command.split("extras are")[1])) <= {*extras, "and"}
            case _:
                assert re.match("mosquitto_|curl |streaming-mpm (serve|.* examples/data/)", command)


@pytest.mark.parametrize(
    "command",
    sorted({" ".join(c.split()) for page in PAGES for c in commands(page) if "examples/data" in c}),
)
def test_the_commands_on_sample_files_run(checkout, command):
    printed = subprocess.check_output(command, shell=True, text=True, timeout=PATIENCE)
    if " > " in command:
        printed = (checkout / command.split()[-1]).read_text()
    if " simulate " in command:
        assert printed.split("\n\n")[0] in (ROOT / "docs/simulate.md").read_text()
    else:
        assert ("patient" if " compare " in command else "dock") in printed


def test_the_serve_command_of_the_readme_serves_the_dashboard_and_curl(checkout, monkeypatch):
    [command] = [line for line in commands("README.md") if line.startswith("streaming-mpm serve")]
    address = f"127.0.0.1:{free_port()}"
    [curl] = [line for line in commands("README.md") if line.startswith("curl")]
    program("curl")
    monkeypatch.setenv("MPM_API_TOKEN", "0123456789abcdef" * 4)
    monkeypatch.setenv("MPM_HTTP", address)
    monkeypatch.setenv("MPM_LISTEN", f"127.0.0.1:{free_port()}")
    monkeypatch.setenv("XDG_STATE_HOME", str(checkout / "state"))

    def page_once_ready():
        with suppress(OSError):
            open_url(f"http://{address}/readyz", timeout=PATIENCE).close()
            with open_url(f"http://{address}/", timeout=PATIENCE) as page:
                return b"<title>streaming-mpm" in page.read()

    with subprocess.Popen(shlex.split(command)) as service:
        try:
            wait_until(page_once_ready, "the dashboard")
            curl = curl.replace("127.0.0.1:9464", address) + " --noproxy '*' --fail"
            subprocess.run(curl, shell=True, check=True, timeout=PATIENCE)
        finally:
            service.terminate()
    assert service.returncode == 0


@pytest.mark.parametrize("script", blocks("README.md", "python"), ids=["dispatcher", "engine"])
def test_the_python_examples_of_the_readme_print_what_they_say(capsys, script):
    exec(script, {})
    assert capsys.readouterr().out == script.split("# ")[-1]


def test_the_example_of_the_dispatcher_prints_what_it_says(capsys):
    [script] = blocks("docs/dispatch.md", "python")
    exec(script, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", script, re.MULTILINE)


def test_the_log_and_the_readme_give_one_time_to_compile():
    [stated] = re.findall(r"compiles the solvers, (.*?\.)", (ROOT / "README.md").read_text())
    assert stated in inspect.getsource(startup)


def test_the_python_examples_run():
    script = "\n".join(blocks("docs/python.md", "python"))
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.splitlines()[2] == "[('ann', 'gate'), ('bo', 'dock')] 17.0"


def test_the_python_example_on_sample_files_reads_their_stages(checkout):
    names = {}
    exec(blocks("docs/files.md", "python")[-1], names)
    assert len(Engine(penalty=1).push(names["stages"][-1])[0].pairs) == 10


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
