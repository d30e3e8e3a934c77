"""NATS and RabbitMQ as MQTT brokers, with every listener on loopback."""

import json
import os
from contextlib import suppress

import psutil
from click.testing import CliRunner

from streaming_mpm.cli.main import cli
from tests.support.servers import Server, free_port
from tests.support.shared import program


def check_broker(url, *flags):
    """The command's exit code, and the verdict and detail of each need that is not "ok"."""
    result = CliRunner().invoke(
        cli, ["check-broker", "--broker", url, *flags], catch_exceptions=False
    )
    rows = [
        (line[:9].strip(), line[9:28].strip(), line[28:]) for line in result.stdout.splitlines()
    ]
    return result.exit_code, {
        need: (verdict, text) for verdict, need, text in rows if verdict != "ok"
    }


class Nats(Server):
    """Keeps sessions and messages in JetStream's files. `mqtt` holds more of its MQTT settings."""

    def __init__(self, folder, **mqtt):
        folder.mkdir(parents=True, exist_ok=True)
        port, config = free_port(), folder / "nats.conf"
        settings = {
            "server_name": "test",
            "listen": f"127.0.0.1:{free_port()}",
            "jetstream": {"store_dir": str(folder)},
            "mqtt": {"listen": f"127.0.0.1:{port}", **mqtt},
        }
        config.write_text(json.dumps(settings, indent=1))
        super().__init__([program("nats-server"), "-c", config], port, folder / "nats.log")
        self.url = f"mqtt://127.0.0.1:{port}"


class RabbitMq(Server):
    """Debian's RabbitMQ, or the one whose start script RABBITMQ_SERVER names. It starts slowly."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        script = program(os.environ.get("RABBITMQ_SERVER", "/usr/lib/rabbitmq/bin/rabbitmq-server"))
        port, mapper = free_port(), free_port()
        (folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        environment = os.environ | {
            "HOME": str(folder),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(mapper),
            "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1} -start_epmd false",
            "RABBITMQ_NODENAME": "test@localhost",
            # A node that is named from the start does not try its port on every interface.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-sname test@localhost +S 1",
            "RABBITMQ_CONF_ENV_FILE": str(folder / "absent"),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder),
            "RABBITMQ_LOGS": "-",
        }
        self._epmd = Server([program("epmd")], mapper, folder / "epmd.log", env=environment)
        super().__init__([script], port, folder / "rabbitmq.log", env=environment, cwd=folder)
        self.url = f"mqtt://127.0.0.1:{port}"

    def processes(self):
        """The start script, the Erlang machine below it, and Erlang's port mapper."""
        script = psutil.Process(self.process.pid)
        return [script, *script.children(recursive=True), psutil.Process(self._epmd.process.pid)]

    def is_ready(self):
        return "Server startup complete" in self.log.read_text() and super().is_ready()

    def launch(self):
        self._epmd.start()
        super().launch()

    def stop(self):
        code = super().stop()
        self._epmd.kill()
        return code

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in self.processes():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        super().kill()
        self._epmd.kill()
