"""A simulated lab. It is all that a campaign or a scan sees of the simulated truth."""

import dataclasses

import numpy as np

from magloc_core.campaign.evidence import LINES_KEYS, in_fields
from magloc_core.model.basics import Progress, no_progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector, length, normal_pair, unit
from magloc_core.model.requests import Message, field_of
from magloc_core.model.schema import replaced
from magloc_core.model.setup import Field
from magloc_core.simulation.counting import play_programs
from magloc_core.simulation.lines import with_simulated_lines

_MAGNET, _LINES = 32, 33  # keys of the random streams


class SimulatedBench:
    """Its magnet, drives and lines are off as [control] says, in the same way for one setting."""

    def __init__(self, experiment: Experiment) -> None:
        experiment.require_position()
        self._experiment = experiment

    def answer(self, request: Message, progress: Progress = no_progress) -> Message:
        field, number = self._true_field(field_of(request)), request.get("number", 0)
        exact = dataclasses.replace(self._experiment.control, magnet_err=0, magnet_err_deg=0)
        truth = in_fields(replaced(self._experiment, ("control",), exact), [field])
        if request["kind"] == "lines":
            rng, is_coupled = stream(truth.simulation.seed, _LINES, number), "wants_pair_coupling"
            (lined,) = with_simulated_lines(truth, [0], rng, is_coupled in request).fields
            found = {k: v for k, v in lined.to_dict().items() if k in LINES_KEYS}
            found["odmr_MHz"] = np.array(lined.odmr_MHz).tolist()
            return {**request, **found, "simulated": True}
        moved = [each | {"field_mT": field.vector_mT} for each in request["programs"]]
        played = play_programs(truth, request | {"programs": moved}, draw=number, progress=progress)
        back = [each | {"field_mT": list(field_of(request))} for each in played["programs"]]
        return played | {"programs": back}

    def _true_field(self, asked_mT: tuple[float, ...]) -> Field:
        control, asked = self._experiment.control, np.array(asked_mT)
        keys = (np.rint(1e3 * asked).astype(np.int64) % 2**32).tolist()
        *tilts, stretch = stream(self._experiment.simulation.seed, _MAGNET, *keys).normal(size=3)
        turned = unit(asked) + np.radians(control.magnet_err_deg) * (
            tilts @ normal_pair(unit(asked))
        )
        return Field(as_vector(turned), float(length(asked) * (1 + control.magnet_err * stretch)))
