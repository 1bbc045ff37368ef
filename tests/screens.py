"""Virtual screens of the tests' own. Linux only."""

import subprocess
from contextlib import contextmanager

_SERVERS = []


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def new_screen():
    """The name of a new display. It ends with its last client, so that Qt can shut down first."""
    command = [
        "Xvfb",
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1366x768x24",
        "-terminate",
        "-nolisten",
        "tcp",
    ]
    _SERVERS.append(
        server := subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    )
    return ":" + server.stdout.readline().decode().strip()
