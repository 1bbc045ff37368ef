"""A simulated lab. It is all that a campaign or a scan sees of the simulated truth."""

import dataclasses

import numpy as np

from magloc_core.campaign.fields import LINES_KEYS, in_fields
from magloc_core.model.basics import Array, Progress, Vector, no_progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector, length, normal_pair, unit
from magloc_core.model.requests import Message, field_of
from magloc_core.model.schema import all_replaced
from magloc_core.pulses.pair import pair_in
from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.simulation.playing import errors_in, play_with_errors

_MAGNET, _LINES, _RETURN, _ROOM = range(32, 36)  # keys of the random streams
_ROOM_PERIOD_S = 4 * 3600.0  # of the temperature's swing: slower than a batch, faster than a run
_SPLITTING_MHZ_PER_K = -0.074  # dD/dT at room temperature
_ANTENNA_SPAN_MHZ = 100  # over which the drive changes by the bench's `antenna_slope`
_MAGNET_PER_K = -0.0011  # of an NdFeB magnet's strength


class SimulatedBench:
    """A simulated lab, with the faults of [bench]. Its magnet, drives and lines are also off as
    [control] says, in the same way for one setting.

    It keeps no state, so that a run can be resumed. Each request tells it the lab time so far,
    and how often the magnet has turned.

    Args:
        experiment: The setup.

    Attributes:
        answer(request): The result that a lab would give.

    Example:
        result = ml.SimulatedBench(experiment).answer(ml.Campaign(experiment).ask())
    """

    def __init__(self, experiment: Experiment) -> None:
        experiment.require_position()
        self._experiment = experiment

    def answer(self, request: Message, progress: Progress = no_progress) -> Message:
        truth = self._truth_during(request)
        number = request.get("number", 0)
        if request["kind"] == "lines":
            return self._lines(request, truth, number)
        return self._counts(request, truth, number, progress)

    def _lines(self, request: Message, truth: Experiment, number: int) -> Message:
        rng = stream(truth.simulation.seed, _LINES, number)
        gives_coupling = "wants_pair_coupling" in request and self._experiment.bench.gives_coupling
        (lined,) = with_simulated_lines(truth, [0], rng, gives_coupling).fields
        found = {k: v for k, v in lined.to_dict().items() if k in LINES_KEYS}
        found["odmr_MHz"] = np.array(lined.odmr_MHz).tolist()
        return {**request, **found, "simulated": True}

    def _counts(
        self, request: Message, truth: Experiment, number: int, progress: Progress
    ) -> Message:
        """The drives' errors go into the pulses' angles, so the player gets only the lines'."""
        *drive_errors, first_MHz, second_MHz = errors_in(truth, field_of(request))
        gains = (1 + np.array(drive_errors)) * self._drive_gains(truth)
        gains = np.append(gains, self._radio_gain(truth))
        played = [_turned(each, gains, truth.fields[0].vector_mT) for each in request["programs"]]
        counted = play_with_errors(
            truth, {"programs": played}, lambda _: (0, 0, first_MHz, second_MHz), number, progress
        )
        programs = [
            asked | {"branches": list(map(_with_counts, asked["branches"], own["branches"]))}
            for asked, own in zip(request["programs"], counted["programs"], strict=True)
        ]
        return {**request, "simulated": True, "programs": programs}

    def _truth_during(self, request: Message) -> Experiment:
        """The experiment in the one field that is really there, in the middle of the request.

        At that lab time t the room is warmer than usual by ΔT, which moves the field B and each
        NV's splitting D:

            ΔT = room_swing_K × sin(2π t / _ROOM_PERIOD_S + a phase that the seed fixes)
            B = `_set_mT` × (1 + _MAGNET_PER_K × ΔT)
            D = the stated D + _SPLITTING_MHZ_PER_K × ΔT

        Each component of B then gets a Gaussian error of the width magnet_return × |B|, which is
        drawn anew for each turn of the magnet. The result states no errors of the magnet, since
        they are now in its field.
        """
        experiment = self._experiment
        seed = experiment.simulation.seed
        middle_s = request.get("lab_time_s", 0) + request.get("duration_s", 0) / 2
        phase = 2 * np.pi * (middle_s / _ROOM_PERIOD_S + stream(seed, _ROOM).random())
        warmer_K = experiment.bench.room_swing_K * float(np.sin(phase))
        field_mT = self._set_mT(field_of(request)) * (1 + _MAGNET_PER_K * warmer_K)
        missed = stream(seed, _RETURN, request.get("turn", 0)).normal(size=3)
        field_mT += experiment.bench.magnet_return * length(field_mT) * missed
        control = dataclasses.replace(experiment.control, magnet_err=0, magnet_err_deg=0)
        qubits = tuple(
            dataclasses.replace(q, splitting_MHz=q.splitting_MHz + _SPLITTING_MHZ_PER_K * warmer_K)
            for q in experiment.qubits
        )
        changed = all_replaced(experiment, {("control",): control, ("qubits",): qubits})
        return in_fields(changed, [Field(as_vector(unit(field_mT)), float(length(field_mT)))])

    def _set_mT(self, asked_mT: tuple[float, ...]) -> Array:
        """The field vector (3,) in mT that the magnet gives when it is asked for `asked_mT`.

        The direction is tilted about each of two axes across it by a Gaussian of the width
        `magnet_err_deg`. The strength has a Gaussian relative error of the width `magnet_err`.
        `_truth_during` adds the room's drift and the error of each turn.
        """
        control = self._experiment.control
        asked = np.array(asked_mT)
        # The setting in µT seeds the errors, so that the same setting gets the same ones again.
        keys = (np.rint(1e3 * asked).astype(np.int64) % 2**32).tolist()
        *tilts, stretch = stream(self._experiment.simulation.seed, _MAGNET, *keys).normal(size=3)
        sideways = np.radians(control.magnet_err_deg) * (tilts @ normal_pair(unit(asked)))
        return unit(unit(asked) + sideways) * length(asked) * (1 + control.magnet_err * stretch)

    def _drive_gains(self, truth: Experiment) -> Array:
        """Each NV's true angle over the one asked for, shape (2,), in the one field of `truth`.

        The lab set its voltages in the experiment's field 1, where the gain is 1. An NV's line f
        has moved since, and the antenna's response is not flat:

            gain = 1 + antenna_slope × (f − f in field 1) / _ANTENNA_SPAN_MHZ

        With `one_voltage`, the lab does not adjust for the transition's matrix element either. The
        gain is then multiplied by that element over its value in field 1.
        """
        bench = self._experiment.bench
        now = pair_in(truth, 0)
        then = dataclasses.replace(now, field_mT=self._experiment.fields[0].vector_mT)
        gains = (
            1 + bench.antenna_slope * np.subtract(now.lines_MHz, then.lines_MHz) / _ANTENNA_SPAN_MHZ
        )
        if bench.one_voltage:
            for nv in (0, 1):
                gains[nv] *= now.spectra[nv].drive_strength[0] / then.spectra[nv].drive_strength[0]
        return gains

    def _radio_gain(self, truth: Experiment) -> float:
        """Likewise for an electron, which only the antenna's part across the field turns."""
        bench = self._experiment.bench
        now = pair_in(truth, 0)
        then = dataclasses.replace(now, field_mT=self._experiment.fields[0].vector_mT)
        across = now.antenna_across_field / then.antenna_across_field
        return bench.radio_factor * (across if bench.one_voltage else 1)


def _turned(program: Message, gains: Array, field_mT: Vector) -> Message:
    """With the angles and the field that the NVs really get."""
    branches = [
        branch
        | {
            "pulses": [
                [qubit, start_ns, length_ns, float(angle_deg * gains[int(qubit) - 1]), phase_deg]
                for qubit, start_ns, length_ns, angle_deg, phase_deg in branch["pulses"]
            ]
        }
        for branch in program["branches"]
    ]
    return program | {"field_mT": field_mT, "branches": branches}


def _with_counts(asked: Message, played: Message) -> Message:
    return asked | {"counts": played["counts"]}
