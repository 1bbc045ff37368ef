"""The commands that plan and study an experiment."""

import contextlib
import json
import multiprocessing
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import magloc_core as ml
from magloc_app.cli.common import experiment_of, show
from magloc_core.campaign import Feasibility
from magloc_core.files import (
    blank_table_text,
    csv_text,
    experiment_text,
    plan_run_lengths_json,
    plan_sequence_json,
    plan_timings_csv,
    programs_text,
    settings_columns,
    write_atomically,
)
from magloc_core.model import (
    Notice,
    naming,
    sentence,
)
from magloc_core.planning import (
    TimeBudget,
    TooFaint,
    label_columns,
    saving_columns,
    timing_summary,
)
from magloc_core.studies import appendix_experiment

#: By their flags, the files that `plan` can write.
_EXPORTS: dict[str, Callable[[ml.Experiment, TimeBudget], str]] = {
    "tune": lambda experiment, _: experiment_text(experiment),
    "programs": lambda _, budget: programs_text(budget.programs()),
    "table": lambda _, budget: blank_table_text(budget.settings),
    "timings": plan_timings_csv,
    "run_lengths": plan_run_lengths_json,
    "sequence": plan_sequence_json,
}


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


def plan_command(options: Namespace) -> None:
    experiment = experiment_of(options)
    if options.labels or options.savings:
        (_compare_labels if options.labels else _rank_savings)(experiment, options)
        return
    with naming(options.experiment):
        verdict = ml.feasibility(experiment)
        try:
            tuning = ml.tune_fields(experiment) if options.tune else None
            experiment = tuning.experiment if tuning else experiment
            budget = (
                tuning.budget if tuning else ml.time_budget(experiment, experiment.true_position_nm)
            )
        except TooFaint as faint:
            if any(getattr(options, name) for name in _EXPORTS):
                raise
            _show_without_plan(verdict, Notice("too_faint", sentence(faint)), options)
            return
        paths = {name: getattr(options, name) for name in _EXPORTS}
        texts = [(path, _EXPORTS[name](experiment, budget)) for name, path in paths.items() if path]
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
        of_plan = budget.to_dict() | (tuning.to_dict() if tuning else {}) | more
        print(json.dumps(of_plan | {"feasibility": verdict.to_dict()}, indent=2))
        return
    print(verdict, end="\n\n")
    if tuning:
        print(*(move.summary for move in tuning.moves), tuning.summary, sep="\n")
    print(f"This is a fixed plan in the stated fields. {budget.summary}")
    rounded = {name: columns[name].round(3) for name in ("tau_ns", "shift_deg")}
    print(csv_text(columns | rounded, "\t").expandtabs(11), end="")
    if options.timings or options.run_lengths or options.programs:
        print(timing_summary(experiment, budget))
    for notice in notices:
        print(f"Warning: {notice.message}")


def _show_without_plan(verdict: Feasibility, why: Notice, options: Namespace) -> None:
    content = {"hours": None, "settings": [], "warnings": [why.to_dict()]}
    print(
        json.dumps(content | {"feasibility": verdict.to_dict()}, indent=2)
        if options.json
        else verdict
    )


def study_command(options: Namespace) -> None:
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
    show(study, options)
