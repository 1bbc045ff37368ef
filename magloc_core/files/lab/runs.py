"""Whole runs: on the simulated bench, with a function of the lab's, or through a folder."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from magloc_core.campaign import CallableLab, Campaign, SimulatedBench, check_runnable, drive
from magloc_core.campaign.status import Status
from magloc_core.files.disk import PathLike
from magloc_core.files.lab.exchange import Exchange
from magloc_core.model.basics import Notice, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.requests import Message
from magloc_core.model.schema import replaced
from magloc_core.scanning.crossing import ScanResult
from magloc_core.scanning.lab_stage import LabStage
from magloc_core.scanning.session import ScanSession, check_scannable


def for_a_lab(experiment: Experiment) -> Experiment:
    """With a real lab the source's position is no truth, so it serves as the guess."""
    guess_nm = experiment.plan.guess_nm or experiment.source.position_nm
    return replaced(experiment, ("plan", "guess_nm"), guess_nm).without_truth()


def run(
    experiment: Experiment,
    lab: Callable[[Message], Any] | PathLike | None = None,
    *,
    on_status: Callable[[Status], None] = lambda status: None,
    on_trouble: Callable[[Notice], None] = lambda notice: None,
    progress: Progress = no_progress,
) -> Campaign:
    """A campaign, until it ends or is paused.

    `lab` is a function from a request to its result, or a folder, or None for the simulated
    bench. A folder's run goes on from where it was.

    Args:
        experiment: The setup.
        lab: A function, a folder, or None.
        on_status: Is called with the status before each request.
        on_trouble: Is called with a `Notice` when a folder's lab is late or lost.

    Example:
        print(ml.run(ml.load_experiment("electron.toml")).result())
    """
    check_runnable(experiment)
    if lab is None or callable(lab):
        campaign = Campaign(experiment if lab is None else for_a_lab(experiment))
        bench = SimulatedBench(experiment) if lab is None else CallableLab(lab)
        drive(campaign, bench, progress, lambda: on_status(campaign.status))
        return campaign
    with Exchange(lab, experiment := for_a_lab(experiment)) as exchange:
        exchange.on_trouble = on_trouble
        campaign = Campaign(experiment, exchange.steps())
        drive(campaign, exchange, progress, lambda: on_status(campaign.status))
    return campaign


@contextlib.contextmanager
def lab_stage(
    experiment: Experiment, folder: PathLike, reads_done: int = 0, progress: Progress = no_progress
) -> Iterator[tuple[LabStage, Exchange]]:
    check_scannable(experiment)
    with Exchange(folder, experiment) as exchange:
        yield LabStage(experiment, exchange, exchange.steps(), reads_done, progress), exchange


def scan_in_folder(
    experiment: Experiment,
    folder: PathLike,
    on_trouble: Callable[[Notice], None],
    progress: Progress = no_progress,
) -> ScanResult:
    """Reads that the folder has already are not taken again."""
    with lab_stage(experiment, folder, progress=progress) as (stage, exchange):
        exchange.on_trouble = on_trouble
        return ScanSession(experiment, stage).run()
