"""What `ForkedService` forks from: a process that has loaded the service and its kernels."""

import os

import streaming_mpm.service.run  # noqa: F401
from streaming_mpm.cli.main import cli
from streaming_mpm.service.process import prepare_process

prepare_process()


def run(arguments, log):
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    cli(arguments)
