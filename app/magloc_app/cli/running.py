"""The commands that drive a lab, or a simulated one."""

import contextlib
import json
import os
from argparse import Namespace
from pathlib import Path

import magloc_core as ml
from magloc_app.cli.common import experiment_of, show, tell
from magloc_app.lab_side import write_lab_side
from magloc_core.campaign import RunRecord, Status, check_runnable
from magloc_core.files import (
    Session,
    require_regular,
    save_session,
    scan_in_folder,
)
from magloc_core.model import (
    Notice,
    naming,
)
from magloc_core.scanning import Read, SimulatedStage


def run_closed_loop(options: Namespace) -> None:
    experiment, told = experiment_of(options), set[Notice]()
    with naming(options.experiment):
        check_runnable(experiment)
        if not options.folder:
            experiment.require_position()

    def report(status: Status) -> None:
        for notice in set(status.warnings) - told:
            tell(f"Warning: {notice.message}")
        told.update(status.warnings)
        tell(status.summary)

    campaign = ml.run(
        experiment, options.folder, on_status=report, on_trouble=lambda each: tell(each.message)
    )
    report(status := campaign.status)
    if status.state == "paused":
        tell("Mend that, and run the same command again.")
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


def plugins_command(options: Namespace) -> None:
    print("\n".join(write_lab_side(Path(options.folder))))


def scan_command(options: Namespace) -> None:
    experiment = experiment_of(options)
    if options.folder:
        if options.journal:
            raise ml.InputError("--folder is its own journal; give no --journal")
        show(scan_in_folder(experiment, options.folder, lambda each: tell(each.message)), options)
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
        show(session.run(), options)
