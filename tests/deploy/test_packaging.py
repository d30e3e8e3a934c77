"""The package as users install it: outside the checkout, read-only, and compiled as in the image.

Its dependencies are those of the test environment, so that nothing is downloaded.
"""

import json
import os
import re
import shutil
import stat
import subprocess
import sys
from importlib.metadata import Distribution, distribution

import pytest
from packaging.requirements import Requirement

from tests.support.servers import Server, free_port, open_url, wait_until
from tests.support.shared import ROOT, program
from tests.support.yard import YARD, YARD_TOTALS

DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()
OFFLINE = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


def run(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


def files_in(folder, pattern="*"):
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern)}


def install(requirement, site):
    """Each install replaces the last, since compiled code is kept by the path of its source."""
    if site.exists():
        for path in site.rglob("*"):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        shutil.rmtree(site)
    run(sys.executable, "-m", "pip", "install", *OFFLINE, "--target", site, requirement)
    for path in site.rglob("*"):
        path.chmod(path.stat().st_mode & ~0o222)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What the Dockerfile copies, as a git repository."""
    folder = tmp_path_factory.mktemp("repository")
    for name in " ".join(re.findall(r"^COPY (\w.*) /src", DOCKERFILE, re.M)).split():
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)
    git = (program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *step)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, repository)
    return next(folder.glob("*.whl"))


def check_replay(command, where):
    stream = "\n".join(map(json.dumps, YARD))
    out = run(command, "replay", "-", "--penalty", "2", "--mode", "greedy", input=stream, **where)
    assert [json.loads(line)["total"] for line in out.splitlines()] == YARD_TOTALS


def check_demo(command, where):
    http, log = free_port(), where["cwd"] / "demo.log"
    log.write_text("")

    def get(path):
        with open_url(f"http://127.0.0.1:{http}/{path}") as reply:
            return reply.read()

    with Server([command, "demo", "--http", http, "--listen", 0], http, log, **where) as demo:
        wait_until(lambda: "stage" in log.read_text() or demo.process.poll(), "the first stage")
        assert f"Dashboard  http://127.0.0.1:{http}/" in log.read_text()
        assert json.loads(get("api/matching?feed=couriers"))["matching"]["pairs"]
        for file in (ROOT / "streaming_mpm" / "service" / "http" / "static").iterdir():
            assert get("" if file.suffix == ".html" else f"static/{file.name}") == file.read_bytes()
        assert demo.stop() == 0


@pytest.mark.timeout(900)
def test_a_wheel_and_a_git_install_run_without_writing_or_compiling(repository, wheel, tmp_path):
    site, cache = tmp_path / "site", tmp_path / "cache"
    (cpu,) = re.findall(r"^ARG CPU=(\S+)", DOCKERFILE, re.M)
    numba = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(cache)}
    where = {"cwd": tmp_path, "env": os.environ | numba | {"PYTHONPATH": str(site)}}
    _, *compile_kernels = json.loads(re.findall(r"^RUN (\[.*)", DOCKERFILE, re.M)[0])
    for requirement in (wheel, f"git+{repository.as_uri()}"):
        install(requirement, site)
        home = run(sys.executable, "-c", "import streaming_mpm as s; print(s.__file__)", **where)
        assert home.startswith(str(site))
        if not cache.exists():
            run(sys.executable, *compile_kernels, **where)
        installed, compiled = files_in(site), files_in(cache, "*.nb?")
        check_replay(site / "bin" / "streaming-mpm", where)
        check_demo(site / "bin" / "streaming-mpm", where)
        assert files_in(site) == installed
        assert files_in(cache, "*.nb?") == compiled != {}


def test_a_plain_install_needs_neither_ray_nor_a_postgresql_driver(wheel):
    (metadata,) = Distribution.discover(path=[str(wheel)])
    needed, waiting = set(), [(metadata, set())]
    while waiting:
        package, extras = waiting.pop()
        for wanted in map(Requirement, package.requires or ()):
            marker = wanted.marker
            applies = not marker or any(marker.evaluate({"extra": e}) for e in {"", *extras})
            if applies and wanted.name.lower() not in needed:
                needed.add(wanted.name.lower())
                waiting.append((distribution(wanted.name), wanted.extras))
    assert "llvmlite" in needed
    assert [name for name in needed if re.match("ray$|psycopg|asyncpg|pg8000", name)] == []
