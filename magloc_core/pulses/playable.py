"""A program as the channels of the lab's pulser. The lab's side builds it with the same code."""

from magloc_core.model.basics import InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.programs import Program
from magloc_resources.lab.magloc_sequence import LimitError, Sweep, sweep_of


def playable_sweep(experiment: Experiment, program: Program) -> Sweep:
    if not experiment.wiring.is_stated:
        raise InputError("[wiring]: device: is not stated, so there are no channels to play on")
    try:
        return sweep_of(program.to_dict(), experiment.wiring.to_dict())
    except LimitError as limit:
        raise InputError(str(limit)) from None
