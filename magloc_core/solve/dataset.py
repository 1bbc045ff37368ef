"""From tables and sweeps to the rows that are fitted."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import InputError, Notice, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CoherenceTable, CountTable, Measurements, Part, Sweep
from magloc_core.model.wording import short
from magloc_core.physics.odmr import fields_from_lines, measured_splittings, with_measured_fields
from magloc_core.physics.spectra import Spectra
from magloc_core.physics.values import Values
from magloc_core.solve.inference.observations import Observations, combined
from magloc_core.solve.sweeps.dip import DipFit
from magloc_core.solve.sweeps.joint import fit_sweeps

#: The names of the values that leave alone how factors turn into coherences.
_GEOMETRIC = ("splitting_MHz", "position_nm", "axis", "direction", "spins", "range_nm", "radius_nm")
#: What must agree, beside the values, for two parts to be copies.
_SETTING_NAMES = ("field", "coherence", "pulses", "tau_ns", "shift_deg", "detuned_qubit")
#: A field's strength is sought within so many errors of what its ODMR lines give. That cuts off
#: nothing likely, and keeps the range that the forward model must cover narrow.
_BOUNDS_SIGMAS = 12
#: By how many errors a measurement must differ from a value stated as exact, for a warning.
#: They are high because the warning stops the search for other causes of a misfit.
_DIRECTION_SIGMAS = 5
_STRENGTH_SIGMAS = 4
_COUPLING_SIGMAS = 5
#: This share of a coupling is added to its error, so that a rounded geometry draws no warning.
_COUPLING_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows to fit, the warnings from preparing them, and each τ sweep's own fit."""

    observations: Observations
    notices: list[Notice]
    sweep_fits: dict[Sweep, DipFit]


def has_known_weights(experiment: Experiment) -> bool:
    """Whether the weights a in each row's χ = a·η, and its baseline, are free of fitted values.

    Only then can rows be reduced to factors, or a sweep to its dip's χ, before the fit.
    """
    return experiment.uncertain_names <= set(_GEOMETRIC) and experiment.surface is None


def _without_copies(parts: list[Part]) -> tuple[list[Part], list[Notice]]:
    """Noise never repeats itself, so the same numbers twice are one measurement."""
    seen: dict[tuple[object, ...], Part] = {}
    kept = []
    notices = []
    for part in parts:
        first = part
        if len(parts) > 1 and len(part) > 3 and getattr(part, "enabled", True):
            rows = part.settings if isinstance(part, CoherenceTable) else part
            settings = (getattr(rows, name, None) for name in _SETTING_NAMES)
            key = (
                part.value.tobytes(),
                part.rows_off,
                *(x.tobytes() if isinstance(x, np.ndarray) else x for x in settings),
            )
            first = seen.setdefault(key, part)
        if first is part:
            kept.append(part)
        else:
            message = f"{part.origin} has the very numbers of {first.origin}, so it is left out."
            notices.append(Notice("duplicate", message))
    return kept, notices


def dataset_of(
    experiment: Experiment,
    measurements: Measurements,
    progress: Progress,
    keep_points: bool = False,
) -> Dataset:
    """All measurements that are switched on, as one list of rows, with the stated ODMR lines.

    Where the weights are known, a sweep gives one row, its χ at resonance, and very many rows are
    reduced to four factors a field. `keep_points` forbids both.
    """
    parts, notices = _without_copies([part for part in measurements.parts if part.used.any()])
    sweeps = [part for part in parts if isinstance(part, Sweep) and part.enabled]
    tables = [part for part in parts if not isinstance(part, Sweep)]
    blocks = [
        Observations.of_counts(experiment, table, progress)
        if isinstance(table, CountTable)
        else Observations.of_table(experiment, table)
        for table in tables
    ]
    notices += [notice for table in tables for notice in table.notices]
    fits: list[DipFit] = []
    can_summarise = has_known_weights(experiment) and not keep_points
    if sweeps:
        fits, block, from_fits = fit_sweeps(experiment, sweeps, not can_summarise, progress)
        blocks.insert(0, block)
        notices += from_fits
    if not blocks:
        raise InputError("there are no measurements, or all are switched off")
    observations, from_merging = combined(blocks, can_summarise)
    observations, from_lines = with_spectra(experiment, observations)
    notices += from_merging + from_lines
    return Dataset(observations, notices, dict(zip(sweeps, fits, strict=True)))


def with_spectra(experiment: Experiment, data: Observations) -> tuple[Observations, list[Notice]]:
    """With the stated lines and couplings, and with each uncertain field where its lines put it."""
    if not data.has_errors or (spectra := Spectra.of(experiment)) is None:
        return data, []
    strengths_mT = {}
    bounds_mT = {}
    directions = {}
    notices: list[Notice] = []
    for fit in fields_from_lines(experiment):
        index = fit.field - 1
        stated = experiment.fields[index]
        notices += fit.warnings
        if not fit.fits:
            continue
        may_turn = f"field.{fit.field}.direction" in experiment.uncertainties
        may_grow = f"field.{fit.field}.strength_mT" in experiment.uncertainties
        if may_turn:
            directions[index] = fit.direction
        if may_grow:
            strengths_mT[index] = fit.strength_mT
            reach_mT = min(_BOUNDS_SIGMAS * fit.strength_error_mT, fit.strength_mT / 2)
            bounds_mT[index] = (fit.strength_mT - reach_mT, fit.strength_mT + reach_mT)
        is_turned = fit.off_by_deg > _DIRECTION_SIGMAS * fit.direction_error_deg
        gap_mT = abs(fit.strength_mT - stated.strength_mT)
        has_grown = gap_mT > _STRENGTH_SIGMAS * fit.strength_error_mT
        if (is_turned and not may_turn) or (has_grown and not may_grow):
            message = (
                f"The lines disagree with a field that is stated as exact. They say: {fit.summary} "
                "Give its direction and its strength an error."
            )
            notices.append(Notice("field_mismatch", message))
    changed = dataclasses.replace(
        data,
        spectra=spectra,
        seen_strengths_mT={**data.seen_strengths_mT, **strengths_mT},
        seen_directions=directions,
        seen_splittings=measured_splittings(experiment),
        strength_bounds_mT=bounds_mT,
    )
    return changed, [*notices, *coupling_mismatch(experiment, spectra)]


def coupling_mismatch(experiment: Experiment, spectra: Spectra | None) -> list[Notice]:
    """A warning if a measured coupling of the pair contradicts qubits that are stated as exact.

    Each measured coupling J ± σ, in kHz, is compared with what the stated qubits give. For that, an
    uncertain field is put where its ODMR lines show it. The worst field is named if

        |expected − J| / (σ + _COUPLING_TOLERANCE × J) > _COUPLING_SIGMAS

    There is no warning if any position is uncertain or unknown, since the fit can then move it.
    The qubits' axes are taken as stated.
    """
    if spectra is None or not spectra.coupling_fields:
        return []
    if "position_nm" in experiment.uncertain_names or experiment.fits_displacement:
        return []
    rows = slice(4 * len(spectra.line_fields), None)  # the couplings follow four lines a field
    expected = spectra.predict(Values(with_measured_fields(experiment)), 1)[0, rows]
    measured = spectra.value[rows]
    sigmas = np.abs(expected - measured) / (spectra.error[rows] + _COUPLING_TOLERANCE * measured)
    worst = int(np.argmax(sigmas))
    message = (
        f"In field {spectra.coupling_fields[worst] + 1} the pair's coupling is "
        f"{short(measured[worst])} kHz, but "
        f"the stated qubits would give {short(expected[worst], 3)}. Calibrate the pair, or "
        "give qubit 2's position an error."
    )
    return [Notice("coupling_mismatch", message)] if sigmas[worst] > _COUPLING_SIGMAS else []
