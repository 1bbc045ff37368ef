#!/usr/bin/env python3
"""Run, test or package MagLoc from a checkout. It installs whatever that needs on first use.

python3 run.py [ARGS]            magloc ARGS
python3 run.py test [ARGS]       linter, type checker, import rules and tests; ARGS go to pytest
python3 run.py test --quick      the linter, and the tests of physics, solver and readers
python3 run.py test --slow       the rest: whole runs, long walks through the window, statistics
python3 run.py qudi [ARGS]       the plug-ins on the real qudi, which gets an environment of its own
python3 run.py windows [ARGS]    the core's and the commands' tests on Windows' Python, under Wine
python3 run.py package [--check] the standalone program, in dist/magloc
python3 run.py benchmark [NAMES] the figures of docs/performance.md
python3 run.py pictures          the manual's screenshots and its reference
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
WINDOWS = ROOT / ".venv-windows"
#: The library's own packages without the window's, and those of the tests.
WINDOWS_NEEDS = (
    *("numpy", "scipy", "python-calamine", "tomli-w", "filelock", "gemmi", "h5py", "matplotlib"),
    *("pytest", "pytest-xdist", "colorama", "hypothesis", "openpyxl", "pulsestreamer"),
)
QUICK_TESTS = [
    f"tests/core/test_{name}.py"
    for name in ("physics", "real_nv", "player", "locate", "inference", "dip", "reading", "traces")
]
OLDEST_PYTHON = (3, 11)
WITHOUT_WINDOW = {
    "run",
    "plugins",
    "simulate",
    "locate",
    "calibrate",
    "inspect",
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
WINE = {"wine": "wine"}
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
    pytest = on_virtual_screen(PYTHON, "-m", "pytest", "-q", "-n", "2", "--dist", "loadgroup")
    ruff = [[PYTHON, "-m", "ruff", "check", "."], [PYTHON, "-m", "ruff", "format", "--check", "."]]
    match arguments:
        case ["--quick", *more]:
            steps = [*ruff, [*pytest, "-m", "not slow", *QUICK_TESTS, *more]]
        case ["--slow", *more]:
            steps = [[*pytest, "-m", "slow", *more]]
        case _:
            checks = [[PYTHON, "-m", "mypy"], [str(PROGRAMS / "lint-imports")]]
            steps = [*ruff, *checks, [*pytest, "-m", "not slow", *arguments]]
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


def prepare_windows_python() -> None:
    """Python from conda-forge, and the same packages as here, built for Windows."""
    stamp = WINDOWS / "installed"
    wanted = (ROOT / "constraints.txt").read_text() + " ".join([str(ROOT), *WINDOWS_NEEDS])
    if stamp.exists() and stamp.read_text() == wanted:
        return
    if not shutil.which("micromamba"):
        raise SystemExit("run.py: Windows' Python is fetched by micromamba, so please install that")
    say("installing Windows' Python into .venv-windows; this takes 0.6 GB, once")
    shutil.rmtree(WINDOWS, ignore_errors=True)
    python = WINDOWS / "python"
    create = ["micromamba", "create", "--quiet", "--yes", "--channel", "conda-forge"]
    must(*create, "--platform", "win-64", "--prefix", str(python), "python=3.11")
    pip, wheels = [PYTHON, "-m", "pip", "--quiet", "--disable-pip-version-check"], str(WINDOWS)
    # It comes as source alone, and pip takes only wheels for another platform.
    must(*pip, "wheel", "--no-deps", "-w", wheels, "--constraint", "constraints.txt", "tinyrpc")
    install = [*pip, "install", "--find-links", wheels, "--only-binary=:all:"]
    install += ["--platform", "win_amd64", "--python-version", "3.11"]
    packages = str(python / "Lib" / "site-packages")
    must(*install, "--target", packages, "--constraint", "constraints.txt", *WINDOWS_NEEDS)
    stamp.write_text(wanted)


def windows(arguments: list[str]) -> int:
    prepare_system({}, WINE)
    prepare_environment("test")
    prepare_windows_python()

    def on_drive_z(*paths: Path) -> str:
        return ";".join(f"Z:{path}".replace("/", "\\") for path in paths)

    python = WINDOWS / "python"
    environment = os.environ | {
        "WINEPREFIX": str(WINDOWS / "wine"),
        "WINEDEBUG": "-all",
        # Wine's own C runtime lacks functions that NumPy calls.
        "WINEDLLOVERRIDES": "mscoree=;mshtml=;ucrtbase=n,b",
        "WINEPATH": on_drive_z(python, python / "Library" / "bin"),
        "PYTHONPATH": on_drive_z(ROOT, ROOT / "app", ROOT / "resources"),
        "OPENBLAS_NUM_THREADS": "1",
    }
    tests = ["-m", "pytest", "-q", "-n", "2", "--dist", "loadgroup", "-p", "no:cacheprovider"]
    # The reader of workbooks needs Windows' bcryptprimitives.dll, which Wine 8 lacks.
    usual = ["-m", "not slow", "-k", "not (xlsx or workbooks or mutated)"]
    tests += arguments or [*usual, "tests/core", "tests/commands"]
    # Under Wine, Python's standard input and output must be pipes.
    with subprocess.Popen(
        ["sh", "-c", 'wine winecfg -v win10; wine "$@"', "sh", str(python / "python.exe"), *tests],
        cwd=ROOT,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        for line in process.stdout or ():
            sys.stdout.buffer.write(line)
            sys.stdout.flush()
    return process.returncode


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
    must(PYTHON, "tests/make_reference.py")
    return subprocess.call(on_virtual_screen(PYTHON, "tests/make_pictures.py"), cwd=ROOT)


def main(arguments: list[str]) -> int:
    if sys.version_info[:2] < OLDEST_PYTHON:
        raise SystemExit(f"run.py: MagLoc needs Python 3.11 or later, not {sys.version.split()[0]}")
    first = arguments[0] if arguments else ""
    tasks = {
        "test": test,
        "qudi": qudi,
        "windows": windows,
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
