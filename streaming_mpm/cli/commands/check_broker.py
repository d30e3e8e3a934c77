"""`check-broker`: what a broker offers of the service's needs."""

import asyncio

import click

from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.outputs import note, write
from streaming_mpm.protocol.checks import BrokerCheck
from streaming_mpm.protocol.device_formats.sources import read_sources
from streaming_mpm.protocol.mqtt.address import Access, Broker
from streaming_mpm.protocol.topics import Topics


@click.command("check-broker")
@flags.broker_option
@flags.client_id_option("The start of its MQTT client ids, which end in -1 and -2.")
@flags.devices_option
@flags.prefix_option
@flags.access_options
def command(
    broker: str, client_id: str | None, devices: tuple[str, ...], topics: Topics, access: Access
) -> None:
    """Say which of the service's needs a broker meets.

    Give it the service's login, prefix and devices. It disturbs no running service. Each need is
    ok, limited or missing, and the exit code is 1 if one is missing.
    """
    where, sources = Broker.parse(broker, access), read_sources(devices, topics.prefix)

    async def missing_needs() -> list[str]:
        missing = []
        async for need, verdict, detail in BrokerCheck(where, topics, client_id).findings(sources):
            write(f"{verdict:<8} {need:<18} {detail}\n".encode())
            missing += [need] * (verdict == "missing")
        return missing

    if missing := asyncio.run(missing_needs()):
        raise click.ClickException(f"the broker at {where} lacks: {'; '.join(missing)}")
    note(f"The service can run on the broker at {where}.")
