#!/usr/bin/env python3
"""Run, test or package MagLoc from a checkout. It installs whatever that needs on first use.

python3 run.py [ARGS]            magloc ARGS
python3 run.py test [ARGS]       linter, type checker, import rules and tests; ARGS go to pytest
python3 run.py qudi [ARGS]       the plug-ins on the real qudi, which gets an environment of its own
python3 run.py package [--check] the standalone program, in dist/magloc
python3 run.py benchmark [NAMES] the figures of docs/performance.md
python3 run.py pictures          the manual's screenshots
"""

from __future__ import annotations

import ctypes
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / ("python.exe" if os.name == "nt" else "python"))
QUDI_ENVIRONMENT = ROOT / ".venv-qudi"
QUDI = ("qudi-core==1.7.0", "qudi-iqo-modules==1.0.0")
QUDI_NEEDS = (
    "PySide6_Essentials",
    "numpy",
    "scipy",
    "matplotlib",
    "pyqtgraph",
    "lmfit",
    "fysom",
    "rpyc<6",
    "ruamel.yaml",
    "jsonschema",
    "entrypoints",
    "qtconsole",
)
OLDEST_PYTHON = (3, 11)
WITHOUT_WINDOW = {
    "run",
    "plugins",
    "simulate",
    "locate",
    "calibrate",
    "depth",
    "fit",
    "advise",
    "plan",
    "scan",
    "study",
    "-h",
    "--help",
    "--version",
}

#: What Qt needs on Linux, and the Debian package that holds it.
QT_LIBRARIES = {
    "libglib-2.0.so.0": "libglib2.0-0",
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1",
    "libfontconfig.so.1": "libfontconfig1",
    "libxkbcommon.so.0": "libxkbcommon0",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-shape.so.0": "libxcb-shape0",
}
VIRTUAL_SCREEN = {"xvfb-run": "xvfb", "xauth": "xauth"}
#: The tests draw exported figures with Cairo, and work the window under a window manager.
TEST_LIBRARIES = {"libcairo.so.2": "libcairo2"}
TEST_TOOLS = {"openbox": "openbox", "xdotool": "xdotool"}
BUILD_TOOLS = {"objdump": "binutils"}


def say(text: str) -> None:
    print(f"run.py: {text}", file=sys.stderr, flush=True)


def must(*command: str) -> None:
    """Run a step of the set-up. It writes to standard error, to leave a command's output clean."""
    if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
        raise SystemExit(f"run.py: this failed: {' '.join(command)}")


def loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def prepare_system(libraries: dict[str, str], tools: dict[str, str]) -> None:
    if not sys.platform.startswith("linux"):
        return
    missing = {name: package for name, package in libraries.items() if not loads(name)}
    missing |= {name: package for name, package in tools.items() if not shutil.which(name)}
    if not ENVIRONMENT.exists() and importlib.util.find_spec("ensurepip") is None:
        missing["Python's venv module"] = "python3-venv"
    if not missing:
        return
    say(f"missing: {', '.join(missing)}")
    packages = list(missing.values())
    if not shutil.which("apt-get"):
        raise SystemExit(f"run.py: please install those. Debian calls them {' '.join(packages)}")
    install = ["apt-get", "install", "-y", "-qq", *packages]
    as_root = []
    if os.geteuid():
        say(f"this installs them: sudo {' '.join(install)}")
        if not (shutil.which("sudo") and sys.stdin.isatty()):
            raise SystemExit("run.py: please run that, then start again")
        say("run it now? [y/N]")
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise SystemExit(1)
        as_root = ["sudo"]
    subprocess.call([*as_root, "apt-get", "update", "-qq"], stdout=sys.stderr)  # old lists may do
    must(*as_root, "env", "DEBIAN_FRONTEND=noninteractive", *install)


def prepare_environment(extra: str = "") -> None:
    inputs = [(ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt")]
    fingerprint = hashlib.sha256(b"".join([*inputs, bytes(ROOT)])).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra or 'plain'}"
    has_python = os.path.isfile(PYTHON)
    if has_python and stamp.exists() and stamp.read_text() == fingerprint:
        return
    say("installing into .venv; this takes a minute or two, once")
    stamps = list(ENVIRONMENT.glob("installed-*"))
    if not (has_python and stamps and stamps[0].read_text() == fingerprint):
        must(sys.executable, "-m", "venv", "--clear", str(ENVIRONMENT))
    must(
        PYTHON,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--constraint",
        "constraints.txt",
        "--editable",
        f".[{extra}]" if extra else ".",
    )
    for each in (stamp, ENVIRONMENT / "installed-plain"):
        each.write_text(fingerprint)


def on_virtual_screen(*command: str) -> list[str]:
    if not sys.platform.startswith("linux"):
        return list(command)
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1366x768x24 -noreset"]
    return [*screen, "env", "QT_QPA_PLATFORM=xcb", *command]


def test(arguments: list[str]) -> int:
    prepare_system(QT_LIBRARIES | TEST_LIBRARIES, VIRTUAL_SCREEN | TEST_TOOLS)
    prepare_environment("test")
    steps = [
        [PYTHON, "-m", "ruff", "check", "."],
        [PYTHON, "-m", "ruff", "format", "--check", "."],
        [PYTHON, "-m", "mypy"],
        [str(PROGRAMS / "lint-imports")],
        on_virtual_screen(
            PYTHON, "-m", "pytest", "-q", "-n", "2", "--dist", "loadgroup", *arguments
        ),
    ]
    failures = [step for step in steps if subprocess.call(step, cwd=ROOT)]
    for step in failures:
        say(f"this failed: {' '.join(step)}")
    return 1 if failures else 0


def qudi(arguments: list[str]) -> int:
    prepare_system(QT_LIBRARIES, {})
    prepare_environment("test")
    python = QUDI_ENVIRONMENT / Path(PYTHON).relative_to(ENVIRONMENT)
    stamp, wanted = QUDI_ENVIRONMENT / "installed", " ".join([str(ROOT), *QUDI, *QUDI_NEEDS])
    if not (stamp.exists() and stamp.read_text() == wanted):
        say("installing qudi into .venv-qudi; this takes 0.7 GB, once")
        must(sys.executable, "-m", "venv", "--clear", str(QUDI_ENVIRONMENT))
        install = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        must(*install, "--constraint", "constraints.txt", *QUDI_NEEDS)
        must(*install, "--no-deps", *QUDI)  # without the drivers of hardware that is not here
        stamp.write_text(wanted)
    command = [PYTHON, "-m", "pytest", "-q", "-s", "tests/qudi/test_qudi.py", *arguments]
    return subprocess.call(command, cwd=ROOT, env=os.environ | {"MAGLOC_QUDI_PYTHON": str(python)})


def package(arguments: list[str]) -> int:
    if arguments not in ([], ["--check"]):
        raise SystemExit("run.py: package takes only --check")
    prepare_system(QT_LIBRARIES, BUILD_TOOLS | (VIRTUAL_SCREEN if arguments else {}))
    prepare_environment("package")
    must(PYTHON, "packaging/build.py")
    return (
        subprocess.call(on_virtual_screen(PYTHON, "packaging/check.py"), cwd=ROOT)
        if arguments
        else 0
    )


def benchmark(arguments: list[str]) -> int:
    prepare_system(QT_LIBRARIES, BUILD_TOOLS | VIRTUAL_SCREEN)
    prepare_environment("benchmark")
    return subprocess.call(
        on_virtual_screen(PYTHON, "tests/benchmarks/report.py", *arguments), cwd=ROOT
    )


def pictures(arguments: list[str]) -> int:
    prepare_system(QT_LIBRARIES, VIRTUAL_SCREEN)
    prepare_environment()
    return subprocess.call(on_virtual_screen(PYTHON, "tests/make_pictures.py"), cwd=ROOT)


def main(arguments: list[str]) -> int:
    if sys.version_info[:2] < OLDEST_PYTHON:
        raise SystemExit(f"run.py: MagLoc needs Python 3.11 or later, not {sys.version.split()[0]}")
    first = arguments[0] if arguments else ""
    tasks = {
        "test": test,
        "qudi": qudi,
        "package": package,
        "benchmark": benchmark,
        "pictures": pictures,
    }
    if first in tasks:
        return tasks[first](arguments[1:])
    prepare_system({} if first in WITHOUT_WINDOW else QT_LIBRARIES, {})
    prepare_environment()
    command = [PYTHON, "-m", "magloc_app", *arguments]
    if os.name == "posix":
        os.execv(PYTHON, command)  # so that signals reach the program itself
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
