"""Warnings where the model's assumptions fail."""

import math

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.experiment import UNITS_HINT, Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.conditions import (
    LEAST_RADIO_GAP_MHZ,
    any_local_row,
    field_conditions,
    needs_addressing,
)
from magloc_core.physics.filters import trains_of
from magloc_core.physics.quantum import has_quantum_result, quantum_coherences
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.physics.trains import TrainModel

SATURATED_CHI = 3.0  # which leaves 5% of the coherence
LEAST_BASELINE = np.exp(-2)  # at 14%, a given error of χ takes about 50 times the shots
_FEW_SPINS = 20  # the sum of N spins departs from a Gaussian by terms of the order 1/N
_CONTRAST_LOSS_MT = 10.0  # across the axis; a fifth of the excited state's splitting over γe
_TINY_NM = 1e-6  # a smaller length was probably meant in metres
_NOTICEABLE_BACK_ACTION = 0.01  # of a coherence, which is about a good measurement's error
_LEAST_IMBALANCE = 1e-6  # of |F(0)| / T; far above what rounding leaves of a balanced train
#: τ should hold so many pulse lengths: few where the model has finite pulses, many where not.
_LENGTHS_PER_TAU_MODELLED = 2
_LENGTHS_PER_TAU_IDEAL = 10
_NOTICEABLE_TILT_DEG = 0.5  # 0.05 nm at a distance of 6 nm


def setup_warnings(experiment: Experiment, field_indices: Array | None = None) -> list[Notice]:
    """What is doubtful wherever the source may be, in some fields (from 0) or in all.

    - "units": the source's distance from the origin, or the qubits' separation, is not 0 but below
      _TINY_NM.
    - "few_spins": the source has fewer than _FEW_SPINS spins, and its strength is not fitted.
    - `_stand_in_warnings` if an ideal qubit stands for an NV, and `_real_nv_warnings` if a qubit is
      a real one.
    - "long_pulses": the shortest resonant τ holds fewer pulse lengths than
      _LENGTHS_PER_TAU_MODELLED if both qubits are real NVs, or else _LENGTHS_PER_TAU_IDEAL.

    A search for one electron gets only "units", `_real_nv_warnings` and `_radio_warnings`.
    """
    fields = np.arange(len(experiment.fields)) if field_indices is None else field_indices
    notices = []
    if (
        0 < math.hypot(*(experiment.source.position_nm or ())) < _TINY_NM
        or 0 < experiment.separation_nm < _TINY_NM
    ):
        notices.append(Notice("units", f"A position is tiny. {UNITS_HINT}."))
    if experiment.seeks_electron:
        return notices + _real_nv_warnings(experiment, fields) + _radio_warnings(experiment, fields)
    if experiment.source.spins < _FEW_SPINS and not experiment.fits_strength:
        message = (
            f"A source of {experiment.source.spins:g} spins is not a Gaussian classical moment. "
            "Compare with the quantum result, or keep χ well below 1."
        )
        notices.append(Notice("few_spins", message))
    if any(qubit.is_nv and not qubit.is_spin_1 for qubit in experiment.qubits):
        notices += _stand_in_warnings(experiment, fields)
    if any(qubit.is_spin_1 for qubit in experiment.qubits):
        notices += _real_nv_warnings(experiment, fields)
    tau_ns = resonant_tau_ns(experiment)[fields].min()
    is_modelled = all(qubit.is_spin_1 for qubit in experiment.qubits)
    lengths_per_tau = _LENGTHS_PER_TAU_MODELLED if is_modelled else _LENGTHS_PER_TAU_IDEAL
    if experiment.readout.pulse_length_ns > tau_ns / lengths_per_tau:
        message = (
            f"Pulses of {experiment.readout.pulse_length_ns:g} ns are too long for the model, "
            f"beside the resonant τ of {tau_ns:.3g} ns."
        )
        notices.append(Notice("long_pulses", message))
    return notices


def _radio_warnings(experiment: Experiment, fields: Array) -> list[Notice]:
    conditions = field_conditions(experiment)
    return [
        Notice(
            "radio_drives_nv",
            f"In field {field + 1} the radio tone lies {conditions.radio_gap_MHz[field]:.0f} MHz "
            f"from a transition of an NV, and should keep {LEAST_RADIO_GAP_MHZ:.0f} MHz away. "
            "Turn the field.",
        )
        for field in fields[conditions.radio_drives_nv[fields]].tolist()
    ]


def _worst(badness: Array, fields: Array) -> tuple[int, int]:
    """The field's and the qubit's index at which `badness`, (all fields, 2), is greatest."""
    row, qubit = np.unravel_index(badness[fields].argmax(), (len(fields), 2))
    return int(fields[row]), int(qubit)


def _stand_in_warnings(experiment: Experiment, fields: Array) -> list[Notice]:
    """Where a real NV would differ from the ideal qubit that stands for it, in these fields.

    It warns if a field would tip the NV's moment by more than _NOTICEABLE_TILT_DEG, and if one has
    more than _CONTRAST_LOSS_MT across its axis. Each warning names only the worst field and qubit.
    """
    conditions = field_conditions(experiment)
    notices = []
    stands_in = np.array([qubit.is_nv and not qubit.is_spin_1 for qubit in experiment.qubits])
    field, qubit = _worst(tilt_deg := stands_in * conditions.tilt_deg, fields)
    if tilt_deg[field, qubit] > _NOTICEABLE_TILT_DEG:
        message = (
            f"Qubit {qubit + 1} is modelled with a fixed axis, but field {field + 1} tips a real "
            f'NV\'s moment by {tilt_deg[field, qubit]:.2g}°. For data from NVs, set kind = "nv".'
        )
        notices.append(Notice("nv_tilt", message))
    field, qubit = _worst(across_mT := stands_in * conditions.across_mT, fields)
    if across_mT[field, qubit] > _CONTRAST_LOSS_MT:
        message = (
            f"Field {field + 1} has {across_mT[field, qubit]:.0f} mT across NV {qubit + 1}, "
            "which costs it contrast."
        )
        notices.append(Notice("transverse_field", message))
    return notices


def _real_nv_warnings(experiment: Experiment, fields: Array) -> list[Notice]:
    conditions = field_conditions(experiment)
    notices = []
    if conditions.is_mixed[fields].any():
        field, qubit = _worst(conditions.is_mixed * (1 - conditions.moment_size), fields)
        message = (
            f"Field {field + 1} mixes NV {qubit + 1}'s levels, and leaves it "
            f"{conditions.moment_size[field, qubit]:.0%} of its moment. "
            "Turn the field towards that NV's axis."
        )
        notices.append(Notice("nv_mixed", message))
    if conditions.is_dim[fields].any():
        field, qubit = _worst(-conditions.contrast, fields)
        message = (
            f"Field {field + 1} has {conditions.across_mT[field, qubit]:.0f} mT across NV "
            f"{qubit + 1}, which leaves it {conditions.contrast[field, qubit]:.0%} of its contrast."
        )
        notices.append(Notice("transverse_field", message))
    return notices


def addressing_warnings(experiment: Experiment, settings: Settings) -> list[Notice]:
    """Where these settings need the qubits pulsed apart, but their lines are too close."""
    if not all(qubit.is_spin_1 for qubit in experiment.qubits):
        return []
    conditions = field_conditions(experiment)
    index = settings.field - 1
    return [
        Notice(
            "lines_overlap",
            f"In field {field + 1} the NVs' lines are {conditions.gap_MHz[field]:.0f} MHz apart, "
            f"but pulsing one without the other takes {conditions.needed_gap_MHz:.0f} MHz. "
            "Turn the field, or use longer pulses.",
        )
        for field in np.unique(index[conditions.lines_overlap[index] & needs_addressing(settings)])
    ]


def sequence_warnings(experiment: Experiment, field_index: int) -> list[Notice]:
    """What is doubtful about the experiment's own sequences and its simulated source.

    After the field's `setup_warnings` come these, where any of the four coherences can set one off:

    - "lines_overlap": the two trains differ, but the NVs' lines are too close to pulse them apart.
    - "saturated": χ exceeds SATURATED_CHI.
    - "beyond_t2": with no sample, T2 and the normalisation leave less than LEAST_BASELINE.
    - "unbalanced", for each train: |F(0)| = |∫ f dt| exceeds _LEAST_IMBALANCE times its duration.
    - "back_action": the quantum result, where there is one, differs from baseline × exp(−χ) by more
      than _NOTICEABLE_BACK_ACTION.
    """
    trains = trains_of(experiment, field_index)
    model = TrainModel(experiment, field_index)
    chi = model.attenuations(trains)
    baseline = model.baselines(trains)
    notices = setup_warnings(experiment, np.array([field_index]))
    if not np.array_equal(trains[0].times_s, trains[1].times_s):
        notices += addressing_warnings(experiment, any_local_row(field_index + 1))
    if chi.max() > SATURATED_CHI:
        message = (
            f"χ reaches {chi.max():.3g}. Beyond {SATURATED_CHI:g} it gives only a lower bound: "
            "use fewer pulses."
        )
        notices.append(Notice("saturated", message))
    if baseline.min() < LEAST_BASELINE:
        message = (
            f"T₂ and the normalisation leave {baseline.min():.0%} of the coherence: "
            "use fewer pulses."
        )
        notices.append(Notice("beyond_t2", message))
    for number, train in enumerate(trains, 1):
        if abs(train.filter(0.0)) > _LEAST_IMBALANCE * train.duration_s:
            message = f"Qubit {number}'s sequence is unbalanced, so it feels the static moment too."
            notices.append(Notice("unbalanced", message))
    if has_quantum_result(experiment):
        gap = np.abs(quantum_coherences(experiment, field_index, trains) - baseline * np.exp(-chi))
        if gap.max() > _NOTICEABLE_BACK_ACTION:
            message = (
                f"The exact quantum result differs from the classical model by {gap.max():.2f}."
            )
            notices.append(Notice("back_action", message))
    return notices
