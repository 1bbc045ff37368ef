"""The commands that need no window."""

import contextlib
import dataclasses
import json
import multiprocessing
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import magloc_core as ml
from magloc_app.cli.arguments import command_parser
from magloc_app.cli.outputs import check_outputs, write_outputs
from magloc_app.cli.patterns import expanded
from magloc_app.lab_side import write_lab_side
from magloc_core.campaign import RunRecord, Status, check_runnable
from magloc_core.files import (
    Session,
    UnusedAssembly,
    blank_table_text,
    csv_text,
    experiment_text,
    flag_of,
    part_text,
    plan_run_lengths_json,
    plan_sequence_json,
    plan_timings_csv,
    programs_text,
    read_settings,
    read_sweeps_of_one_nv,
    require_regular,
    save_session,
    scan_in_folder,
    settings_columns,
    write_atomically,
)
from magloc_core.model import (
    DepthSetup,
    Notice,
    Oil,
    Sweep,
    naming,
    params_of,
    replaced,
)
from magloc_core.physics import species_marks
from magloc_core.planning import NEEDS_A_BENCH, label_columns, saving_columns, timing_summary
from magloc_core.scanning import Read, SimulatedStage
from magloc_core.simulation import simulate_coherences, simulate_sweeps, tuned_settings
from magloc_core.solve import nitrogen_dips, with_facts_of
from magloc_core.studies import appendix_experiment


def run_command(arguments: Sequence[str]) -> int:
    options = command_parser().parse_args(arguments)
    for name in ("tables", "sweeps"):
        if isinstance(patterns := getattr(options, name, None), list):
            setattr(options, name, expanded(patterns))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UnusedAssembly)
            warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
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


def _show(result: Any, options: Namespace) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if options.json else result)


def _read_options(options: Namespace) -> ml.ReadOptions:
    return ml.ReadOptions(
        **{
            f.name: getattr(options, f.name)
            for f in dataclasses.fields(ml.ReadOptions)
            if f.name != "ask"
        }
    )


def _experiment(options: Namespace) -> ml.Experiment:
    """The experiment file, with what the flags override."""
    experiment = ml.load_experiment(options.experiment)
    for section, name in (
        ("simulation", "seed"),
        ("plan", "target_nm"),
        ("plan", "max_tilt_deg"),
        ("plan", "hours"),
    ):
        if (value := getattr(options, name, None)) is not None:
            experiment = replaced(experiment, (section, name), value)
    if path := getattr(options, "sensor", None):
        sensor = ml.load_sensor(path)
        with naming(path):
            experiment = ml.with_sensor(experiment, sensor)
    return experiment


def _simulate(options: Namespace) -> None:
    experiment = replaced(_experiment(options), ("simulation", "noisy"), not options.exact)
    if options.programs:
        if options.settings or options.sweeps:
            raise ml.InputError("--programs holds its own settings; give no --settings or --sweeps")
        programs = ml.load_programs(options.programs)
        with naming(options.programs):
            print(
                programs_text(ml.play_programs(experiment, programs, exact=options.exact)), end=""
            )
        return
    settings = None
    if options.settings:
        settings = read_settings(options.settings, _read_options(options))
        with naming(options.settings):
            experiment.check_field_number(int(settings.field.max()))
    with naming(options.experiment):
        settings = tuned_settings(experiment) if settings is None else settings
        if not options.sweeps:
            print(part_text(simulate_coherences(experiment, settings)), end="")
            return
        sweeps = simulate_sweeps(experiment, settings)
    with contextlib.suppress(OSError):  # writing will name the cause
        os.makedirs(options.sweeps, exist_ok=True)
    for number, sweep in enumerate(sweeps, 1):
        path = Path(
            options.sweeps,
            f"{number:02}-field{sweep.field}-{sweep.coherence}-{sweep.shift_deg:g}.csv",
        )
        write_atomically(path, "# Simulated by MagLoc, not measured.\n" + part_text(sweep))
        print(path)


def _locate(options: Namespace) -> None:
    check_outputs(options)
    experiment = _experiment(options)
    data = ml.read_measurements(*options.tables, options=_read_options(options))
    _show(result := ml.locate(experiment, data), options)
    write_outputs(experiment, result, options)


def _advise(options: Namespace) -> None:
    experiment = _experiment(options)
    data = ml.read_measurements(*options.tables, options=_read_options(options))
    advice = ml.advise(experiment, data)
    if options.programs:
        if advice.programs is None:
            raise ml.InputError(f"--programs: {NEEDS_A_BENCH}")
        write_atomically(options.programs, programs_text(advice.programs))
    _show(advice, options)


def _calibrate(options: Namespace) -> None:
    experiment = _experiment(options)
    if options.simulate and options.tables:
        raise ml.InputError("--simulate makes its own data; name no table with it")
    data = ml.read_measurements(*options.tables, options=_read_options(options))
    with naming(options.experiment):
        experiment = ml.under_oil(experiment) if options.oil else experiment
        if options.programs:
            write_atomically(options.programs, programs_text(ml.calibration_programs(experiment)))
            return
        if options.simulate:
            experiment, data = ml.simulate_calibration(experiment)
    result = ml.calibrate(experiment, data)
    if options.save and result.has_answer:
        ml.save_sensor(result.sensor(), options.save)
    elif options.save:
        notice = Notice("not_saved", f"There is no sensor, so {options.save} was not written.")
        result = dataclasses.replace(result, warnings=(*result.warnings, notice))
    _show(result, options)


def _require_pulses(sweep: Sweep) -> None:
    if sweep.pulses is None and sweep.pulse_counts is None:
        offer = (
            f"; its metadata suggest {sweep.suggested_pulses}, but can be stale"
            if sweep.suggested_pulses
            else ""
        )
        raise ml.InputError(f"does not say how many π pulses were used: give --pulses N{offer}")


def _depth(options: Namespace) -> None:
    reading = _read_options(options)
    has_more_counts = len(options.pulses or ()) > len(options.sweeps)  # than there are files
    read = ml.read_sweeps if has_more_counts else read_sweeps_of_one_nv
    sweeps = [sweep for path in options.sweeps for sweep in read(path, reading)]
    for sweep in sweeps:
        if not options.pulses:
            with naming(sweep.origin):
                _require_pulses(sweep)
    setup = {name: getattr(options, name) for name in params_of(DepthSetup)}
    setup = {name: value for name, value in setup.items() if value is not None}
    oil = Oil()
    if options.experiment:
        experiment = ml.load_experiment(options.experiment)
        setup, oil = experiment.depth.to_dict() | setup, experiment.oil
        is_only = len({field.strength_mT for field in experiment.fields}) == 1
        numbered = (replaced(s, ("field",), s.field or (1 if is_only else None)) for s in sweeps)
        sweeps = [with_facts_of(experiment, sweep) for sweep in numbered]
    density = oil.density_per_nm3 if options.density is None else options.density
    density_err = options.density_err or oil.density_err_per_nm3
    result = ml.fit_depth(sweeps, options.pulses, density, density_err, **setup)
    if options.density is None and not options.experiment:
        notice = Notice(
            "assumed", f"The density is taken as {density:g} per nm³; give --density if it is not."
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, notice))
    _show(result, options)


def _fit(options: Namespace) -> None:
    """With several sweeps, the JSON's own keys describe the first, and `sweeps` has them all."""
    if options.field_mT is not None and not 0 < options.field_mT < 1e6:
        raise ml.InputError(f"--field-mT: must be above 0, not {options.field_mT:g}")
    entries, texts = [], []
    for path in options.sweeps:
        for sweep in ml.read_sweeps(path, _read_options(options)):
            with naming(path):
                entry, text = _fitted(sweep, options)
            entries.append({"origin": sweep.origin, **entry})
            texts.append(text)
    if not options.json:
        names = [(f"{entry['origin']}\n" if len(entries) > 1 else "") for entry in entries]
        print("\n\n".join(map(str.__add__, names, texts)))
        return
    first = {key: value for key, value in entries[0].items() if key != "origin"}
    if len(entries) > 1:
        message = (
            f"These keys describe the first of {len(entries)} sweeps. See 'sweeps', or give "
            "--trace."
        )
        first |= {
            "warnings": [*first["warnings"], Notice("assumed", message).to_dict()],
            "sweeps": entries,
        }
    print(json.dumps(first, indent=2, allow_nan=False))


def _fitted(sweep: Sweep, options: Namespace) -> tuple[dict[str, Any], str]:
    if options.pulses is None:
        _require_pulses(sweep)
    sweep = dataclasses.replace(sweep, field_mT=options.field_mT or sweep.field_mT)
    fit = ml.fit_dip(
        sweep,
        options.pulses,
        fit_linewidth=options.linewidth,
        harmonic=options.harmonic,
        line=options.line,
    )
    known = dataclasses.replace(sweep, nitrogen=options.nitrogen or sweep.nitrogen)
    own = nitrogen_dips(known, [dip.resonance_tau_ns for dip in fit.dips])
    fit = dataclasses.replace(fit, warnings=(*own, *fit.warnings))
    if options.field_mT is None:
        return fit.to_dict(), str(fit)
    tau_ns = sweep.with_pulses(options.pulses or sweep.pulses or 1).tau_ns
    marks = species_marks(options.field_mT, tau_ns.min(), tau_ns.max())
    listing = ", ".join(f"{name} at {tau_ns:.1f} ns" for tau_ns, name in marks) or "no nucleus"
    entry = fit.to_dict() | {"marks": [{"tau_ns": tau_ns, "name": name} for tau_ns, name in marks]}
    return entry, f"{fit}\nIn this range: {listing}."


def _compare_labels(experiment: ml.Experiment, options: Namespace) -> None:
    with naming(options.experiment):
        prospects = ml.compare_labels(experiment, experiment.true_position_nm)
    if options.json:
        print(
            json.dumps({"labels": [each.to_dict() for each in prospects], "warnings": []}, indent=2)
        )
    else:
        columns = ([name, *cells] for name, cells in label_columns(prospects).items())
        print("\n".join(map("{:6}{:>8}{:>22}{:>12}{:>12}{:>16}".format, *columns)))


def _rank_savings(experiment: ml.Experiment, options: Namespace) -> None:
    with naming(options.experiment):
        savings = ml.rank_savings(experiment, experiment.true_position_nm)
    if options.json:
        entries = [each.to_dict() for each in savings]
        print(json.dumps({"savings": entries, "warnings": []}, indent=2))
    else:
        columns = ([name, *cells] for name, cells in saving_columns(savings).items())
        print("\n".join(map("{:54}{:>12}  {}".format, *columns)))


def _plan(options: Namespace) -> None:
    experiment = _experiment(options)
    if options.labels or options.savings:
        (_compare_labels if options.labels else _rank_savings)(experiment, options)
        return
    with naming(options.experiment):
        tuning = ml.tune_fields(experiment) if options.tune else None
        experiment = tuning.experiment if tuning else experiment
        budget = (
            tuning.budget if tuning else ml.time_budget(experiment, experiment.true_position_nm)
        )
        exports: tuple[tuple[str | None, Callable[[], str]], ...] = (
            (options.tune, lambda: experiment_text(experiment)),
            (options.programs, lambda: programs_text(budget.programs())),
            (options.table, lambda: blank_table_text(budget.settings)),
            (options.timings, lambda: plan_timings_csv(experiment, budget)),
            (options.run_lengths, lambda: plan_run_lengths_json(experiment, budget)),
            (options.sequence, lambda: plan_sequence_json(experiment, budget)),
        )
        texts = [(path, text()) for path, text in exports if path]
    for path, text in texts:
        write_atomically(path, text)
    columns = settings_columns(budget.settings)
    if (played := budget.settings.played) is not None:
        columns["background"] = played["background"].round(3)
        columns["is_blank"] = budget.settings.is_blank
    notices = (*tuning.warnings, *budget.warnings) if tuning else budget.warnings
    if options.json:
        rows = [
            dict(zip(columns, row, strict=True))
            for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]
        more = {"warnings": [each.to_dict() for each in notices], "settings": rows}
        print(json.dumps(budget.to_dict() | (tuning.to_dict() if tuning else {}) | more, indent=2))
        return
    if tuning:
        print(*(move.summary for move in tuning.moves), tuning.summary, sep="\n")
    print(budget.summary)
    if budget.is_long:
        print("With --savings it ranks what would shorten this.")
    rounded = {name: columns[name].round(3) for name in ("tau_ns", "shift_deg")}
    print(csv_text(columns | rounded, "\t").expandtabs(11), end="")
    if options.timings or options.run_lengths or options.programs:
        print(timing_summary(experiment, budget))
    for notice in notices:
        print(f"Warning: {notice.message}")


def _tell(text: str) -> None:
    """Progress, which stays apart from the result."""
    print(text, file=sys.stderr, flush=True)


def _run(options: Namespace) -> None:
    experiment, told = _experiment(options), set[Notice]()
    with naming(options.experiment):
        check_runnable(experiment)
        if not options.folder:
            experiment.require_position()

    def report(status: Status) -> None:
        for notice in set(status.warnings) - told:
            _tell(f"Warning: {notice.message}")
        told.update(status.warnings)
        _tell(status.summary)

    campaign = ml.run(
        experiment, options.folder, on_status=report, on_trouble=lambda each: _tell(each.message)
    )
    report(status := campaign.status)
    if status.state == "paused":
        _tell("Mend that, and run the same command again.")
    keys = ("state", "ending", "results", "errors", "calibration")
    run = {name: status.to_dict()[name] for name in keys}
    run["hours"] = status.lab_time_s / 3600
    if not campaign.has_counts:
        empty = {"status": "underdetermined", "summary": status.summary, "candidates": []}
        empty |= {"warnings": status.to_dict()["warnings"], "run": run}  # type: ignore[dict-item]
        print(json.dumps(empty, indent=2) if options.json else "There are no counts yet.")
        return
    result = campaign.result()
    print(json.dumps(result.to_dict() | {"run": run}, indent=2) if options.json else result)
    if status.calibration and not options.json:
        print(
            "Measured of the bench:",
            *(f"  {m.name}: {m.text}" for m in status.calibration),
            sep="\n",
        )
    if options.save:
        folder = str(Path(options.folder).absolute()) if options.folder else ""
        stated = campaign.experiment if folder else experiment
        record = RunRecord(stated, folder, tuple(campaign.texts), status)
        save_session(Session(stated, live=True, view={"tab": "run"}, run=record), options.save)


def _plugins(options: Namespace) -> None:
    print("\n".join(write_lab_side(Path(options.folder))))


def _scan(options: Namespace) -> None:
    experiment = _experiment(options)
    if options.folder:
        if options.journal:
            raise ml.InputError("--folder is its own journal; give no --journal")
        _show(scan_in_folder(experiment, options.folder, lambda each: _tell(each.message)), options)
        return
    reads: list[Read] = []
    if options.journal:
        require_regular(options.journal)
    if options.journal and os.path.exists(options.journal):
        recorded, reads, _ = ml.read_journal(options.journal)
        if recorded != experiment:
            raise ml.InputError(
                f"{options.journal}: holds a scan of another experiment or seed; name a new file"
            )
    with naming(options.experiment):
        stage = SimulatedStage(experiment)
        stage.catch_up(reads)
        session = ml.ScanSession(experiment, stage, reads=reads)
    with contextlib.ExitStack() as stack:
        if options.journal:
            session.on_read = stack.enter_context(
                ml.ScanJournal(options.journal, experiment, reads)
            ).append
        _show(session.run(), options)


def _study(options: Namespace) -> None:
    experiment = (
        ml.load_experiment(options.experiment) if options.experiment else appendix_experiment()
    )
    if not 1 <= options.workers <= 61:  # the most that Windows can wait for
        raise ml.InputError(f"--workers: must be from 1 to 61, not {options.workers}")
    with contextlib.ExitStack() as stack:
        common = {"seed": options.seed}
        if options.workers > 1:
            pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
            common["executor"] = stack.enter_context(pool)
        count = [] if options.count is None else [options.count]
        if options.kind == "sources":
            study = ml.study_sources(
                experiment, *count, noise_percent=options.noise_percent, **common
            )
        else:
            study = ml.study_noise(experiment, *count, **common)
    if options.csv:
        write_atomically(options.csv, csv_text(study.columns))
    _show(study, options)


_COMMANDS = {
    "simulate": _simulate,
    "locate": _locate,
    "calibrate": _calibrate,
    "depth": _depth,
    "fit": _fit,
    "advise": _advise,
    "plan": _plan,
    "run": _run,
    "plugins": _plugins,
    "scan": _scan,
    "study": _study,
}
