"""The entry point: reads the arguments, and opens the window or runs a command."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from magloc_app.cli.patterns import expanded
from magloc_app.opengl_probe import PROBE_FLAG, report_opengl

COMMANDS = (
    "simulate",
    "locate",
    "calibrate",
    "inspect",
    "depth",
    "fit",
    "advise",
    "plan",
    "run",
    "scan",
    "study",
    "plugins",
)


def _window_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="magloc",
        description="Find a precessing magnetic moment from the decoherence of two spin qubits.",
        epilog=f"Without a window: magloc {{{','.join(COMMANDS)}}} …  Each has its own --help.",
    )
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="a session, an experiment or measurements to open"
    )
    parser.add_argument(
        "--self-test", action="store_true", help="solve an example in the window, check it and exit"
    )
    parser.add_argument(
        "--screenshot", metavar="PNG", help="with --self-test, save a picture of the window"
    )
    parser.add_argument("--no-opengl", action="store_true", help="use the 2D views only")
    parser.add_argument("--version", action="store_true", help="print the version")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run MagLoc with command-line arguments, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    # The matrices are small: BLAS threads would only take the window's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(encoding="utf-8", errors="replace")
    if arguments == [PROBE_FLAG]:
        return report_opengl()
    if arguments and arguments[0] in COMMANDS:
        from magloc_app.cli.commands import run_command

        return run_command(arguments)
    parser = _window_parser()
    options = parser.parse_args(arguments)
    if options.version:
        from magloc_core import __version__

        print(f"MagLoc {__version__}")
        return 0
    if options.screenshot and not options.self_test:
        parser.error("--screenshot goes with --self-test")
    options.files = expanded(options.files)
    for name in options.files:
        if not os.path.isfile(name):
            hint = (
                ""
                if os.path.splitext(name)[1]
                else f", nor one of the commands {', '.join(COMMANDS)}"
            )
            print(f"magloc: {name}: is not a file{hint}", file=sys.stderr)
            return 2
    from magloc_app.launch import launch

    return launch(options.files, options.self_test, options.screenshot, not options.no_opengl)
