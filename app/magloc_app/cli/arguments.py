"""The commands' arguments."""

import argparse
from typing import Any, NoReturn

from magloc_core.files import CHOICES, ROLES
from magloc_core.model import LINE_SHAPES, NITROGEN_LABELS, DepthSetup, params_of


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _role_and_column(text: str) -> tuple[str, str]:
    role, equals, column = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not like signal=PL or tau=1")
    return role.strip().lower(), column


def _add_reading_options(parser: argparse.ArgumentParser, has_pulse_length: bool = False) -> None:
    group = parser.add_argument_group("for files that can be read in more than one way")
    for name, choices in CHOICES.items():
        meanings = "; ".join(
            f"{value}: {label}" for value, label in choices.items() if value != label
        )
        group.add_argument("--" + name.replace("_", "-"), choices=list(choices), help=meanings)
    group.add_argument("--sheet", help="the workbook's sheet")
    group.add_argument(
        "--column",
        dest="columns",
        type=_role_and_column,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"what a column is, by its heading or its number; the roles are {', '.join(ROLES)}",
    )
    group.add_argument(
        "--formula",
        metavar="TEXT",
        help="a sweep's coherence from its columns, as in 'sig1/ref1 - sig2/ref2'; c2 is column 2",
    )
    group.add_argument("--tau-ns", type=float, metavar="NS", help="of a sweep of the pulse count")
    if not has_pulse_length:
        group.add_argument(
            "--pulse-length-ns", type=float, metavar="NS", help="for an axis from edge to edge"
        )
    group.add_argument("--trace", type=int, metavar="N", help="of a file with several sweeps")
    group.add_argument("--zero-level", type=float, help="a single trace's signal at zero coherence")


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help="counts, coherences or τ sweeps, taken under oil"
    )
    parser.add_argument("--save", metavar="SENSOR", help="write the calibrated sensor there")
    parser.add_argument(
        "--oil",
        action="store_true",
        help="put the experiment's [oil] on the diamond, and seek qubit 2 and the surface",
    )
    parser.add_argument(
        "--simulate", action="store_true", help="rehearse: simulate the oil, lines and couplings"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of that noise")
    parser.add_argument(
        "--programs", metavar="JSON", help="write pulse programs for the oil, and fit nothing"
    )
    _add_reading_options(parser)


def _counts(text: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not like 32 or 32,64,128") from None


def _add_depth(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sweeps", nargs="+", metavar="SWEEP")
    parser.add_argument(
        "--pulses",
        type=_counts,
        action="extend",
        metavar="N",
        help="π pulses; for several sweeps, as 32,64",
    )
    parser.add_argument("--density", type=float, metavar="PER_NM3", help="of the nuclei (60)")
    parser.add_argument(
        "--density-err", type=float, default=0.0, metavar="PER_NM3", help="its standard error"
    )
    for name, spec in params_of(DepthSetup).items():
        kind: dict[str, Any] = (
            {"choices": list(spec.choices)} if spec.choices else {"type": float, "metavar": "X"}
        )
        kind |= {"nargs": 2} if spec.kind == "numbers" else {}
        parser.add_argument("--" + name.replace("_", "-"), help=spec.help, **kind)
    parser.add_argument(
        "--experiment", metavar="EXPERIMENT", help="take the field, the isotope and the oil from it"
    )
    _add_reading_options(parser, has_pulse_length=True)


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="magloc")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(
        name: str, description: str, *, json: bool = True, experiment: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, description=description)
        if experiment:
            sub.add_argument("experiment", metavar="EXPERIMENT", help="the experiment's TOML file")
        if json:
            sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    simulate = command(
        "simulate", "Print simulated coherences, or the counts of pulse programs.", json=False
    )
    simulate.add_argument(
        "--settings",
        metavar="TABLE",
        help="a coherence table without values; by default the paper's protocol",
    )
    simulate.add_argument(
        "--programs",
        metavar="JSON",
        help="play these pulse programs instead, and print them filled in",
    )
    simulate.add_argument("--exact", action="store_true", help="add no noise")
    simulate.add_argument("--seed", type=int, metavar="N", help="the seed of the noise")
    simulate.add_argument(
        "--sweeps", metavar="FOLDER", help="write a τ sweep for each setting there instead"
    )
    _add_reading_options(simulate)

    locate = command("locate", "Find every position that fits the measurements.")
    locate.add_argument("--figure", metavar="FILE", help="draw the posterior, as PDF, SVG or PNG")
    locate.add_argument("--report", metavar="FILE", help="write a report, as PDF or HTML")
    locate.add_argument("--appendix", action="store_true", help="add the raw rows to the report")
    advise = command("advise", "Name the best next measurement.")
    advise.add_argument(
        "--max-tilt-deg",
        type=float,
        metavar="DEG",
        help="the field's greatest angle from the first (45)",
    )
    advise.add_argument("--programs", metavar="JSON", help="write the advised pulse program")
    for sub in (locate, advise):
        sub.add_argument(
            "tables",
            nargs="+",
            metavar="TABLE",
            help="programs with their counts, coherences, factors, τ sweeps or a sweep list",
        )
        _add_reading_options(sub)

    inspect = command(
        "inspect", "Say what a file holds, and fit it: ODMR, Rabi, echo and more.", experiment=False
    )
    inspect.add_argument("sweeps", nargs="+", metavar="FILE")
    _add_reading_options(inspect)

    fit = command("fit", "Fit the dips in τ sweeps.", experiment=False)
    fit.add_argument("sweeps", nargs="+", metavar="SWEEP")
    fit.add_argument("--pulses", type=int, metavar="N", help="the number of π pulses")
    fit.add_argument("--linewidth", action="store_true", help="fit the source's linewidth too")
    fit.add_argument(
        "--line", choices=list(LINE_SHAPES), help="its shape; by default the one that fits"
    )
    fit.add_argument(
        "--harmonic",
        type=int,
        default=1,
        metavar="K",
        help="the sweep's first dip is the Kth harmonic",
    )
    fit.add_argument(
        "--field-mT",
        type=float,
        metavar="MT",
        help="list where each nucleus would make a dip in this field",
    )
    fit.add_argument("--nitrogen", choices=list(NITROGEN_LABELS), help="warn of the NV's own dips")
    _add_reading_options(fit)

    plan = command(
        "plan", "Say whether the experiment's source can be found, in how long, and how."
    )
    plan.add_argument(
        "--target-nm", type=float, metavar="NM", help="the root-mean-square error to reach"
    )
    plan.add_argument("--hours", type=float, metavar="H", help="the lab time that a run may take")
    plan.add_argument(
        "--labels", action="store_true", help="compare ¹H, ¹⁹F, ¹³C and other labels instead"
    )
    plan.add_argument(
        "--savings", action="store_true", help="rank what would shorten the plan instead"
    )
    plan.add_argument(
        "--tune",
        metavar="TUNED",
        help="move the fields to quiet ones nearby, save that experiment there, and plan for it",
    )
    plan.add_argument("--programs", metavar="JSON", help="write the whole plan as pulse programs")
    plan.add_argument("--table", metavar="CSV", help="write the settings, to be filled in")
    plan.add_argument("--timings", metavar="CSV", help="write every pulse's start and length")
    plan.add_argument(
        "--run-lengths", metavar="JSON", help="write the pulses as lists of (ns, level)"
    )
    plan.add_argument(
        "--sequence", metavar="JSON", help="write each program as all channels of [wiring]'s pulser"
    )

    run = command("run", "Measure in a closed loop, until the target or the lab time is reached.")
    run.add_argument(
        "--folder",
        metavar="FOLDER",
        help="talk to a lab through it, and go on from what it holds; by default, simulate",
    )
    run.add_argument("--target-nm", type=float, metavar="NM", help="the error to reach")
    run.add_argument("--hours", type=float, metavar="H", help="the most lab time")
    run.add_argument(
        "--insist",
        action="store_const",
        const=True,
        help="go on even with no signal, or if the target is out of reach",
    )
    run.add_argument("--seed", type=int, metavar="N", help="of the simulated bench")
    run.add_argument("--save", metavar="SESSION", help="write the run there, for the window")
    plugins = command(
        "plugins",
        "Write qudi's modules with a sample configuration, and two bridges for other labs.",
        json=False,
        experiment=False,
    )
    plugins.add_argument("folder", metavar="FOLDER")
    for sub in (simulate, locate, advise, plan, run):
        sub.add_argument(
            "--sensor",
            metavar="SENSOR",
            help="take the qubits and their errors from this calibration",
        )
    _add_calibrate(command("calibrate", "Fit what is uncertain of the sensor, with no source."))
    _add_depth(command("depth", "Find one NV's depth from its proton dip.", experiment=False))

    scan = command("scan", "Run a scan session on the simulated stage, or on a lab's.")
    scan.add_argument(
        "--folder", metavar="FOLDER", help="talk to a lab through it, and go on from what it holds"
    )
    scan.add_argument("--seed", type=int, metavar="N", help="the seed of the noise")
    scan.add_argument(
        "--journal",
        metavar="CSV",
        help="write each read there as it arrives; resume from it if it exists",
    )

    study = command(
        "study",
        "Run a Monte Carlo study of the paper's Appendix, or of your own setup.",
        experiment=False,
    )
    study.add_argument(
        "kind",
        choices=["sources", "noise"],
        help="random sources, or one source under 1%% and 10%% noise",
    )
    study.add_argument(
        "experiment", nargs="?", metavar="EXPERIMENT", help="by default the Appendix's"
    )
    study.add_argument("--count", type=int, metavar="N", help="sources (100) or runs (2000)")
    study.add_argument(
        "--noise-percent",
        type=float,
        default=0.0,
        metavar="P",
        help="noise on the random sources' factors",
    )
    study.add_argument("--seed", type=int, default=0, metavar="N")
    study.add_argument("--workers", type=int, default=1, metavar="N", help="processes")
    study.add_argument("--csv", metavar="CSV", help="write every run there")
    return parser
