"""Passwords, certificates, listeners and the shipped access list."""

import json
import logging
import os
import ssl
import subprocess

import psutil
import pytest
import trustme
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Access, Address, check_listener
from streaming_mpm.service.logs import FORMATS, Formatter
from tests.support.servers import Mosquitto
from tests.support.service import Probe, ServiceProcess, ServiceThread
from tests.support.shared import program
from tests.support.yard import GREEDY, YARD

USERS = {"mpm-service": "sesame-1", "yard": "sesame-2", "port": "sesame-3"}


def test_the_access_list_keeps_a_feeds_clients_to_its_own_topics(tmp_path):
    access = Access("mpm-service", USERS["mpm-service"])
    with (
        Mosquitto(tmp_path, USERS) as broker,
        ServiceThread(broker.port, GREEDY, access=access),
        Probe(broker.port, "#", login=("yard", USERS["yard"])) as yard,
        Probe(broker.port, "#", login=("port", USERS["port"])) as port,
        Probe(broker.port, "#") as stranger,
    ):
        assert stranger.code.is_failure
        for topic in ("yard/stage", "yard/config", "yard/matching", "port/matching", "status"):
            port.send(f"mpm/{topic}", YARD[2])
        yard.send("mpm/yard/stage", YARD[0])
        assert [answer["total"] for answer in yard.messages("mpm/yard/matching", 1)] == [3]
        port.send("mpm/port/stage", YARD[1])
        assert [answer["total"] for answer in port.messages("mpm/port/matching", 1)] == [4]
        assert set(yard.heard) == {"mpm/status", "mpm/yard/stage", "mpm/yard/matching"}
        assert set(port.heard) == {"mpm/status", "mpm/port/stage", "mpm/port/matching"}
        assert port.heard["mpm/status"] == [b"online"]


def test_tls_with_client_certificates(tmp_path):
    authority, files = trustme.CA(), {}
    pems = {
        "ca": authority.cert_pem,
        "other-ca": trustme.CA().cert_pem,
        "broker": authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "cert": (client := authority.issue_cert("client.test")).cert_chain_pems[0],
        "key": client.private_key_pem,
    }
    for name, pem in pems.items():
        pem.write_to_path(files.setdefault(name, tmp_path / f"{name}.pem"))
    context = ssl.create_default_context(cafile=files["ca"])
    context.load_cert_chain(files["cert"], files["key"])
    secured = {"cafile": files["ca"], "certfile": files["broker"], "keyfile": files["broker"]}
    access = Access(ca_file=files["ca"], cert_file=files["cert"], key_file=files["key"])
    stream = tmp_path / "yard.jsonl"
    stream.write_text(json.dumps(YARD[0] | {"meta": "x" * 3_000_000}))
    with (
        Mosquitto(tmp_path, **secured, require_certificate="true") as broker,
        ServiceThread(broker.port, GREEDY, access=access),
        Probe(broker.port, "mpm/+/matching", tls=context) as probe,
    ):

        def publish(ca, *own):
            where = ["--broker", f"mqtts://127.0.0.1:{broker.port}", "--ca-file", files[ca]]
            arguments = ["publish", stream, "--feed", "yard", *where, *own]
            return CliRunner().invoke(cli, list(map(str, arguments)))

        own = ["--cert-file", files["cert"], "--key-file", files["key"]]
        assert publish("ca").exit_code == 1
        assert "certificate verify failed" in publish("other-ca", *own).stderr
        assert publish("key", *own).exit_code == 2
        assert publish("ca", *own).exit_code == 0
        assert probe.messages("mpm/yard/matching", 1)[0]["total"] == 3


def test_an_authority_without_key_usage_is_explained_and_can_be_accepted(tmp_path, monkeypatch):
    def as_in_python_3_13(usual=ssl.create_default_context, **keywords):
        context = usual(**keywords)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    monkeypatch.chdir(tmp_path)
    new = [program("openssl"), "req", "-x509", "-nodes", "-newkey", "rsa:2048"]
    for arguments in (
        "-subj /CN=authority -extensions v3_ca -keyout ca.key -out ca.pem",
        "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1 -CA ca.pem -CAkey ca.key "
        "-addext basicConstraints=CA:false -keyout broker.key -out broker.pem",
    ):
        subprocess.run(new + arguments.split(), check=True, capture_output=True)
    (tmp_path / "yard.jsonl").write_text(json.dumps(YARD[0]))
    with Mosquitto(tmp_path, certfile="broker.pem", keyfile="broker.key") as broker:

        def publish(host, *flags):
            where = ["--broker", f"mqtts://{host}:{broker.port}", "--ca-file", "ca.pem"]
            return CliRunner().invoke(cli, ["publish", "yard.jsonl", "--feed", "a", *where, *flags])

        refused = publish("127.0.0.1").stderr
        assert all(text in refused for text in ("key usage", "Python 3.13", "--lenient-x509"))
        assert publish("127.0.0.1", "--lenient-x509").exit_code == 0
        assert "Hostname mismatch" in publish("localhost", "--lenient-x509").stderr


def test_the_embedded_broker_checks_a_password_that_is_never_logged(tmp_path):
    (tmp_path / "password").write_text("open sesame\n")
    flags = ["--penalty", 2, "--password-file", tmp_path / "password"]
    with ServiceProcess(tmp_path, *flags, env=os.environ | {"MPM_USERNAME": "ann"}) as service:
        for login in (None, ("ann", "close sesame"), ("bo", "open sesame")):
            with Probe(service.port, login=login) as stranger:
                assert stranger.code.is_failure
        watch = ["reset", "--feed", "none", "--broker", service.url, "--username", "ann"]
        result = CliRunner().invoke(cli, watch, env={"MPM_PASSWORD": "open sesame"})
        assert "there is no feed" in result.stderr
        sockets = psutil.Process(service.process.pid).net_connections()
        assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}
        assert service.stop() == 0
    assert "sesame" not in service.log.read_text()
    assert b"sesame" not in service.state.read_bytes()


@pytest.mark.parametrize("listen", ["0.0.0.0:1883", "[::]:1883", "depot.example:1883"])
def test_listening_beyond_loopback_needs_authentication(listen):
    for access in (Access(), Access("ann")):
        with pytest.raises(SettingsError, match="without authentication"):
            check_listener(Address.parse(listen), access)
    check_listener(Address.parse(listen), Access("ann", "sesame"))


@pytest.mark.parametrize("listen", ["1883", ":1883", "localhost:1883", "[::1]:1883"])
def test_an_address_without_a_host_is_loopback(listen):
    assert Address.parse(listen).is_loopback


def test_a_password_in_the_address_is_refused_and_not_repeated():
    result = CliRunner().invoke(cli, ["serve", "--broker", "mqtt://ann:sesame@127.0.0.1:1"])
    assert (result.exit_code, "MPM_PASSWORD" in result.stderr) == (2, True)
    assert "sesame" not in result.output + repr(Access("ann", "sesame"))


@pytest.mark.parametrize("form", FORMATS)
def test_a_users_text_cannot_break_a_line_of_the_log(form):
    feed = 'a\nb\0"\x1b[2J\u2028\udc80'
    record = logging.makeLogRecord({"msg": "gap", "levelname": "INFO", "fields": {"feed": feed}})
    line = Formatter(form).format(record)
    assert line.isprintable()
    assert (json.loads(line)["feed"] if form == "json" else json.loads(line.split("=")[1])) == feed
