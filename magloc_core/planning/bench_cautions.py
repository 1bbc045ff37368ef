"""What a plan of programs must say about the bench that is to play it."""

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.model.programs import Branch, Program
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.model.wording import counted, listed
from magloc_core.physics.spectra import Spectra
from magloc_core.pulses.compiler import Pulser
from magloc_core.pulses.playable import playable_sweep
from magloc_core.pulses.programmer import Programmer, unmeasured_field_notices
from magloc_core.solve.dataset import coupling_mismatch

_FEWEST_STEPS = 6  # of a shaped pulse; a mixer's bandwidth smooths so many into its envelope
#: Beyond this relative error, the pair's coupling is blamed for gates that are not quiet.
_TOLERATED_COUPLING_ERROR = 0.05


def bench_notices(
    experiment: Experiment, field_numbers: Array, not_quiet: Settings
) -> list[Notice]:
    return [
        *_not_quiet(experiment, not_quiet),
        *unmeasured_field_notices(experiment, field_numbers),
        *_outside_range(experiment, np.unique(field_numbers).tolist()),
        *_coarse_clock(experiment),
        *hardware_notices(experiment),
        *coupling_mismatch(experiment, Spectra.of(experiment)),
    ]


def hardware_notices(experiment: Experiment) -> list[Notice]:
    """What is known to fail on this pulser, before anything has been played."""
    notices = []
    pulser = Pulser.of(experiment)
    has_15n = any(qubit.nitrogen == "15N" for qubit in experiment.qubits)
    if has_15n and PULSE_SHAPES[pulser.shape].is_flat and not experiment.seeks_electron:
        message = (
            "With ¹⁵N, square pulses of any length leave next to no setting quiet, so this is "
            "unlikely to give a position. Hann pulses through an IQ mixer work, and so do square "
            "pulses with ¹⁴N, or for one electron spin."
        )
        notices.append(Notice("square_pulses", message))
    if experiment.wiring.is_stated:
        try:
            playable_sweep(experiment, _closest_pulses(experiment, pulser))
        except InputError as limit:
            notices.append(Notice("not_playable", f"{limit}."))
    return notices


def _closest_pulses(experiment: Experiment, pulser: Pulser) -> Program:
    """Two π pulses of different tone and phase, as close together as any program has them.

    They start one slot of the pulser apart, on qubits 1 and 2. The program only tests whether the
    wiring can switch so fast, so its field and its frequencies are stand-ins.
    """
    length_ns = pulser.pi_steps * pulser.step_ns
    # The columns are the qubit, the start and the length in ns, and the angle and phase in degrees.
    pulses = [
        [1, 0, length_ns, 180, 0],
        [2, pulser.slot_steps * pulser.step_ns, length_ns, 180, 90],
    ]
    branch = Branch(shots=1, pulses=np.array(pulses, float))
    tones_MHz = (0.0,) * (2 + experiment.seeks_electron)
    return Program((0, 0, 1), tones_MHz, pulser.shape, (branch,))


def _not_quiet(experiment: Experiment, rows: Settings) -> list[Notice]:
    if not len(rows):
        return []
    if doubtful := _with_doubtful_coupling(experiment, rows):
        message = (
            f"The plan leaves out {counted(len(rows), 'setting')}. Gates need the pair's coupling, "
            f"which the qubits' errors leave in doubt. Measure it in field {listed(doubtful)} and "
            "enter it there, or calibrate the pair."
        )
        return [Notice("not_quiet", message)]
    remedy = "widen the field range"
    if PULSE_SHAPES[experiment.control.shape].is_flat:
        remedy = "use Hann pulses"
    if longest_us := experiment.plan.max_branch_us:
        remedy += f", or allow branches of more than {longest_us:g} µs,"
    message = (
        f"The plan leaves out {counted(len(rows), 'setting')} that no τ makes quiet, in field "
        f"{', '.join(map(str, np.unique(rows.field)))}. Tune the fields. If they are tuned "
        f"already, {remedy} and tune again."
    )
    if experiment.fits_displacement:
        message += " While qubit 2's place is unknown, a gate needs the field's pair coupling."
    return [Notice("not_quiet", message)]


def _with_doubtful_coupling(experiment: Experiment, rows: Settings) -> list[int]:
    numbers = np.unique(rows.field[rows.coherence >= GHZ]).tolist()
    return [
        programmer.number
        for programmer in (Programmer.of(experiment, number - 1) for number in numbers)
        if programmer.pair.measured_coupling_kHz is None
        and programmer.doubts.coupling_MHz
        > _TOLERATED_COUPLING_ERROR * abs(programmer.pair.coupling_MHz)
    ]


def _outside_range(experiment: Experiment, numbers: list[int]) -> list[Notice]:
    low, high = experiment.plan.field_range_mT or (0, np.inf)
    outside = [
        str(number)
        for number in numbers
        if not low <= experiment.fields[number - 1].strength_mT <= high
    ]
    if not outside:
        return []
    message = (
        f"Field {', '.join(outside)} lies outside the magnet's range of {low:g} to {high:g} mT. "
        "Tuning moves a field into the range, unless its lines are measured."
    )
    return [Notice("outside_field_range", message)]


def _coarse_clock(experiment: Experiment) -> list[Notice]:
    pulser = Pulser.of(experiment)
    asked_ns = experiment.readout.pulse_length_ns
    remarks = []
    if asked_ns and not np.isclose(pulser.pi_ns, asked_ns):
        remarks.append(f"The clock makes a π pulse {pulser.pi_ns:g} ns long, not {asked_ns:g}.")
    if not (shape := PULSE_SHAPES[pulser.shape]).is_flat and pulser.pi_steps < _FEWEST_STEPS:
        remarks.append(
            f"A {shape.label} pulse lasts only {counted(pulser.pi_steps, 'step')} of the "
            f"clock, but its envelope needs {_FEWEST_STEPS} samples. Shape it with a faster "
            "AWG, or state square pulses."
        )
    return [Notice("coarse_clock", " ".join(remarks))] if remarks else []
