"""The commands that simulate data, or find a source or a pair from them."""

import contextlib
import dataclasses
import os
from argparse import Namespace
from pathlib import Path

import magloc_core as ml
from magloc_app.cli.common import experiment_of, read_options_of, show
from magloc_app.cli.outputs import check_outputs, write_outputs
from magloc_core.files import (
    part_text,
    programs_text,
    read_settings,
    write_atomically,
)
from magloc_core.model import (
    Notice,
    naming,
    replaced,
)
from magloc_core.planning import (
    NEEDS_A_BENCH,
)
from magloc_core.simulation import simulate_coherences, simulate_sweeps, tuned_settings


def simulate_command(options: Namespace) -> None:
    experiment = replaced(experiment_of(options), ("simulation", "noisy"), not options.exact)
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
        settings = read_settings(options.settings, read_options_of(options))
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


def locate_command(options: Namespace) -> None:
    check_outputs(options)
    experiment = experiment_of(options)
    data = ml.read_measurements(*options.tables, options=read_options_of(options))
    show(result := ml.locate(experiment, data), options)
    write_outputs(experiment, result, options)


def advise_command(options: Namespace) -> None:
    experiment = experiment_of(options)
    data = ml.read_measurements(*options.tables, options=read_options_of(options))
    advice = ml.advise(experiment, data)
    if options.programs:
        if advice.programs is None:
            raise ml.InputError(f"--programs: {NEEDS_A_BENCH}")
        write_atomically(options.programs, programs_text(advice.programs))
    show(advice, options)


def calibrate_command(options: Namespace) -> None:
    experiment = experiment_of(options)
    if options.simulate and options.tables:
        raise ml.InputError("--simulate makes its own data; name no table with it")
    data = ml.read_measurements(*options.tables, options=read_options_of(options))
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
    show(result, options)
