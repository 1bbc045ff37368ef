"""Runs a command that needs no window, and turns bad input into one message."""

import os
import sys
import warnings
from collections.abc import Sequence

import magloc_core as ml
from magloc_app.cli.arguments import command_parser
from magloc_app.cli.common import tell
from magloc_app.cli.locating import (
    advise_command,
    calibrate_command,
    locate_command,
    simulate_command,
)
from magloc_app.cli.patterns import expanded
from magloc_app.cli.planning import plan_command, study_command
from magloc_app.cli.running import plugins_command, run_closed_loop, scan_command
from magloc_app.cli.traces import depth_command, fit_command, inspect_command
from magloc_core.files import (
    UnusedAssembly,
    flag_of,
)


def run_command(arguments: Sequence[str]) -> int:
    options = command_parser().parse_args(arguments)
    for name in ("tables", "sweeps"):
        if isinstance(patterns := getattr(options, name, None), list):
            setattr(options, name, expanded(patterns))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UnusedAssembly)
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            _COMMANDS[options.command](options)
        sys.stdout.flush()
    except ml.AmbiguousInput as error:
        flag = flag_of(error.option)
        print(
            f"magloc: {error}; settle it with {flag} {' or '.join(error.choices)}", file=sys.stderr
        )
        return 2
    except ml.InputError as error:
        print(f"magloc: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


_COMMANDS = {
    "simulate": simulate_command,
    "locate": locate_command,
    "calibrate": calibrate_command,
    "depth": depth_command,
    "inspect": inspect_command,
    "fit": fit_command,
    "advise": advise_command,
    "plan": plan_command,
    "run": run_closed_loop,
    "plugins": plugins_command,
    "scan": scan_command,
    "study": study_command,
}
