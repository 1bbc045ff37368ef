"""Rows of plain tables and sweeps, whose pulses MagLoc does not know: could the nitrogen matter?

Each is taken as plain XY8 of the stated length, with no source.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.model.qubit import NITROGEN, NITROGEN_LABELS
from magloc_core.pulses.compiler import Pulser
from magloc_core.pulses.pair import Centre, pair_in, spectrum_of
from magloc_core.pulses.response import Doubts
from magloc_core.pulses.train_estimates import TrainEstimator

_NOTICEABLE_LOSS = 0.05  # of a coherence; a lower limit would warn of more tables
_XY8_PULSES = 8
_MOST_ROWS = 600  # a longer table is thinned evenly, to keep this check quick


def nitrogen_notices(experiment: Experiment, settings: Settings) -> list[Notice]:
    """A warning about the row from which the nitrogen would take most, if that is noticeable."""
    if not len(settings) or not all(qubit.is_spin_1 for qubit in experiment.qubits):
        return []
    settings = settings[:: 1 + len(settings) // _MOST_ROWS]
    is_stated = all(qubit.nitrogen for qubit in experiment.qubits)
    try:
        kept = {name: plain_backgrounds(experiment, settings, name) for name in guesses(experiment)}
    except InputError:  # lines that fit no field, which has its own warning
        return []
    isotope = min(kept, key=lambda name: kept[name].min())
    row = int(kept[isotope].argmin())
    if kept[isotope][row] > 1 - _NOTICEABLE_LOSS:
        return []
    loss = f"{min(1 - kept[isotope][row], 1):.0%} of the coherence"
    setting = f"{settings.describe(row)}, τ = {settings.tau_ns[row]:.0f} ns"
    where = f"in field {settings.field[row]} ({setting})"
    if is_stated:
        message = (
            f"With plain XY8 pulses, the NVs' own nitrogen and third level would take {loss} "
            f"{where}, with no source. A table does not say which pulses were played, so that "
            "is taken for the source's doing. Measure with the programs of a plan."
        )
        return [Notice("nitrogen", message)]
    message = (
        f"An NV names no nitrogen. With plain XY8 pulses, {NITROGEN_LABELS[isotope]} would take "
        f"{loss} {where}, with no source. State the isotope in the Sensor panel, or as nitrogen = "
        '"14N" or "15N", and measure with the programs of a plan.'
    )
    return [Notice("nitrogen_unstated", message)]


def guesses(experiment: Experiment) -> list[str]:
    """The isotopes to try for an NV that names none."""
    return list(NITROGEN)[: 1 if all(qubit.nitrogen for qubit in experiment.qubits) else None]


def plain_backgrounds(experiment: Experiment, settings: Settings, guess: str) -> Array:
    """What each row keeps under plain XY8, as the product over its qubits. Shape (rows,).

    An NV that names no nitrogen is given the isotope `guess`.

    The π pulses have the readout's length, and are square unless the experiment plays programs,
    which state a shape. Each qubit is taken alone, with no coupling and no errors.
    """
    shape = experiment.control.shape if experiment.plays_programs else "square"
    # Only the π pulse's length and shape are used, so the clock is given one step a pulse.
    pulser = Pulser(step_ns=experiment.readout.pulse_length_ns, pi_steps=1, shape=shape)
    kept = np.ones(len(settings))
    centres = [Centre.of(replace(q, nitrogen=q.nitrogen or guess)) for q in experiment.qubits]
    for field in np.unique(settings.field).tolist():
        pair = pair_in(experiment, field - 1)
        for qubit, centre in enumerate(centres):
            rows = np.flatnonzero(
                (settings.field == field) & (WEIGHTS[settings.coherence, qubit] != 0)
            )
            trains = tuple(
                zip(settings.tau_ns[rows].tolist(), settings.pulses[rows].tolist(), strict=True)
            )
            kept[rows] *= _xy8_backgrounds(centre, pair.field_mT, pair.antenna, pulser, trains)
    return kept


@lru_cache(maxsize=512)
def _xy8_backgrounds(
    centre: Centre,
    field_mT: Vector,
    antenna: Vector,
    pulser: Pulser,
    trains: tuple[tuple[float, int], ...],
) -> Array:
    """The coherence that plain XY8 leaves one NV with no source, shape (trains,).

    Each train is (τ in ns, pulses). Its count is rounded to whole XY8 blocks, and to at least one.
    `TrainEstimator.xy8_backgrounds` gives a table over all distinct τ and counts, from which each
    train takes its entry.
    """
    if not trains:
        return np.ones(0)
    tau_ns, pulses = np.array(trains).T
    spacings_ns, of_tau = np.unique(tau_ns, return_inverse=True)
    blocks = np.maximum(np.rint(pulses / _XY8_PULSES), 1).astype(int)
    counts, of_count = np.unique(_XY8_PULSES * blocks, return_inverse=True)
    estimator = _estimator(centre, field_mT, antenna, pulser)
    return estimator.xy8_backgrounds(spacings_ns, counts)[of_tau, of_count]


@lru_cache(maxsize=64)
def _estimator(centre: Centre, field_mT: Vector, antenna: Vector, pulser: Pulser) -> TrainEstimator:
    spectrum = spectrum_of(centre, np.array([field_mT]), antenna)
    return TrainEstimator(spectrum, spectrum, pulser, Doubts(drive=0, line_MHz=0, coupling_MHz=0))
