"""The long runs of two tests: the state machine of the data, and random use of the window."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent.parent / "app"


def long_run(name, **sizes):
    command = [sys.executable, "-m", "pytest", "-q", "-s", str(TESTS / name)]
    done = subprocess.run(command, env=os.environ | sizes, capture_output=True, text=True)
    said = (line.lstrip(".") for line in done.stdout.splitlines() if "passed" in line)
    return f"{name} FAILED:\n{done.stdout[-3000:]}" if done.returncode else next(said)


def figures():
    yield long_run("test_no_lost_work.py", MAGLOC_MACHINE_STEPS="10000")
    yield long_run("test_random_use.py", MAGLOC_RANDOM_ACTIONS="1000")
