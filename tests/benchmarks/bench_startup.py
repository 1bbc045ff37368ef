"""The standalone program beside a bare OpenGL window that is bundled by the same recipe."""

import runpy
import subprocess
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def seconds_to_screen(*command):
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        line = process.stdout.readline()
        seconds = time.perf_counter() - start
        assert "on screen" in line, line
        if len(command) == 1:
            process.kill()
        process.stdout.read()
    return seconds


def figures():
    build = runpy.run_path(str(HERE.parent.parent / "packaging" / "build.py"))
    build["main"]()
    bare = build["freeze"](HERE / "bare_window.py", "bare", build["BUILD"] / "yardstick") / "bare"
    bundle = build["DIST"] / "magloc"
    pairs = [
        (seconds_to_screen(bundle / "magloc", "--self-test"), seconds_to_screen(bare))
        for _ in range(11)
    ]
    ours, theirs = np.median(pairs, axis=0)
    yield f"Unpacked size: {build['size_bytes'](bundle) / 1e6:.0f} MB"
    yield (
        f"To the solved example: {ours:.2f} s, {ours / theirs:.2f}× the bare window's "
        f"{theirs:.2f} s"
    )
