"""Prints every figure of docs/performance.md. Name some sections to run only those."""

import importlib
import os
import platform
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parent.parent))

SECTIONS = (
    "solver",
    "coverage",
    "sampling",
    "samples",
    "calibration",
    "reading",
    "limits",
    "dips",
    "scanning",
    "planning",
    "mistakes",
    "use",
    "programs",
    "campaign",
    "real_runs",
    "electron",
    "hardware",
    "feasibility",
    "traces",
    "player",
    "release",
    "window",
    "startup",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown: {', '.join(unknown)}; the sections are {', '.join(SECTIONS)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{name.capitalize()}")
        for line in importlib.import_module(f"bench_{name}").figures():
            print(f"  {line}", flush=True)
