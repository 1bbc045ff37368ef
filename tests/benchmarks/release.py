"""Runs a script of today's on the last release, which needs the project's history."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "4806dfa"  # its runs measure nothing of their bench, and its drags search from scratch


@contextmanager
def released_tree():
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
        with tarfile.open(archive) as content:
            content.extractall(folder, filter="data")
        yield Path(folder)


def printed_in(tree, *arguments):
    """The lines of JSON that Python prints, when it takes MagLoc and its tests from `tree`."""
    parts = ("", "app", "resources", "tests", "tests/benchmarks")
    paths = os.pathsep.join(str(tree / part) for part in parts)
    printed = subprocess.check_output(
        [sys.executable, "-P", *arguments], env=os.environ | {"PYTHONPATH": paths}
    )
    return list(map(json.loads, printed.splitlines()))
