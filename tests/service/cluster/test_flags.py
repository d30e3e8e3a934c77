"""What `serve --ray` refuses before it joins a cluster."""

import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from streaming_mpm.cli.cluster_options import read_feeds
from streaming_mpm.cli.main import cli
from streaming_mpm.model.errors import SettingsError
from streaming_mpm.service.cluster.actors import head_of
from tests.support.servers import PATIENCE, free_port
from tests.support.service import run_cli

NOWHERE = f"127.0.0.1:{free_port()}"
BROKER, STATE = ["--broker", f"mqtt://{NOWHERE}"], ["--state", f"postgresql://{NOWHERE}/mpm"]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--shards", "2", *BROKER, *STATE], "need --ray"),
        (["--ray", NOWHERE, *STATE], "needs a --broker"),
        (["--ray", NOWHERE, *BROKER], "--state postgresql://"),
    ],
)
def test_wrong_usage(flags, complaint):
    ended = run_cli("serve", *flags)
    assert (ended.returncode, complaint in ended.stderr.decode()) == (2, True)


def test_an_address_where_no_cluster_runs_is_refused_at_once():
    ended = run_cli("serve", "--ray", NOWHERE, *BROKER, *STATE)
    assert (ended.returncode, ended.stderr.count(b"\n")) == (1, 1)
    assert b"no Ray cluster answers" in ended.stderr


@pytest.mark.parametrize("address", ["local", "", "ray://127.0.0.1:1"])
def test_only_a_head_is_an_address(address):
    with pytest.raises(SettingsError, match="host:port"):
        head_of(address)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr("streaming_mpm.cli.service_options.configure_logs", lambda *_: None)
    ended = CliRunner().invoke(cli, ["serve", "--ray", NOWHERE, *BROKER, *STATE])
    assert (ended.exit_code, "pip install 'streaming-mpm[ray]'" in ended.output) == (1, True)


def test_a_single_service_imports_neither_extra():
    modules = "streaming_mpm.service.run, streaming_mpm.cli.commands.serve"
    script = f"import sys, {modules}; print({{'ray', 'psycopg'}} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], timeout=PATIENCE) == b"set()\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_feeds_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "feeds").write_bytes("dépôt 1\r\n\r\nyard \r\nyard".encode(encoding))
    assert read_feeds(tmp_path / "feeds") == ["dépôt 1", "yard"]


@pytest.mark.parametrize(
    ("text", "complaint"), [(b"a\n+\n", "line 2"), (b"\n", "empty"), (b"d\xe9p", "not UTF-8")]
)
def test_a_bad_list_of_feeds(tmp_path, text, complaint):
    (tmp_path / "feeds").write_bytes(text)
    with pytest.raises(click.UsageError, match=complaint):
        read_feeds(tmp_path / "feeds")
