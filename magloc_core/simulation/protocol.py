"""The paper's protocol on a simulated source, with seeded noise."""

import dataclasses
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress, no_progress, stream
from magloc_core.model.calibrated import NoSurface, for_calibration
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    GHZ,
    Q1,
    Q2,
    SINGLET,
    CoherenceTable,
    CountTable,
    FactorTable,
    Measurements,
    Settings,
    Sweep,
)
from magloc_core.model.schema import Path, all_replaced
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.forward import (
    baselines,
    expected_coherences,
    expected_factors,
)
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import standard_errors
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.simulation.counting import simulate_counts, sketch_counts
from magloc_core.simulation.lines import with_simulated_lines

_MEASURING, _RANGING, _SWEEPING, _FACTORS, _SPECTRA = range(5)  # keys of the random streams
_SWEEP_POINTS = 41
_FEWEST_SWEEP_PULSES = 8  # with fewer, a dip is as wide as the sweep and hides its baseline


def pulse_counts_on_offer(experiment: Experiment, most_counts: int = 48) -> Array:
    """Playable pulse counts, spaced geometrically up to the limit of the plan."""
    step = experiment.pulse_step
    return np.unique(
        experiment.playable_pulses(
            step * np.geomspace(1, max(experiment.plan.max_pulses // step, 1), most_counts)
        )
    )


def protocol_settings(experiment: Experiment) -> Settings:
    """In each field: both local factors, then GHZ and singlet at φ = 0 and π/2. All resonant."""
    detuned = experiment.simulation.other_qubit == "detuned"
    fields, pulses = np.arange(len(experiment.fields))[:, None], experiment.sequences[1].pulses
    return Settings.of(
        field=fields + 1,
        coherence=[*((GHZ, GHZ) if detuned else (Q1, Q2)), GHZ, SINGLET, GHZ, SINGLET],
        pulses=pulses if experiment.pulse_step == 2 else experiment.playable_pulses(pulses),
        tau_ns=resonant_tau_ns(experiment)[fields],
        shift_deg=[0, 0, 0, 0, 90, 90],
        detuned_qubit=[2 * detuned, detuned, 0, 0, 0, 0],
    )


def _read(
    experiment: Experiment, settings: Settings, rng: np.random.Generator | None
) -> tuple[Array, Array | None]:
    value = expected_coherences(with_measured_fields(experiment), settings)
    if rng is None:
        return value, None
    error = standard_errors(experiment, settings, value)
    value = value + error * rng.standard_normal(len(value))
    return value, standard_errors(experiment, settings, value)


def _noise(experiment: Experiment, *keys: int) -> np.random.Generator | None:
    return stream(experiment.simulation.seed, *keys) if experiment.simulation.noisy else None


def tuned_settings(experiment: Experiment) -> Settings:
    """The protocol with the user's τ, and with pulse counts found by trial measurements."""
    settings = protocol_settings(with_measured_fields(experiment))
    if (tau_ns := experiment.sequences[1].tau_ns) is not None:
        settings = dataclasses.replace(settings, tau_ns=np.full(len(settings), tau_ns))
    if experiment.simulation.auto_pulses:
        settings = _with_trial_pulses(experiment, settings)
    return with_shorter_copies(experiment, settings)


def with_shorter_copies(experiment: Experiment, settings: Settings) -> Settings:
    """Each setting again with half the pulses, if the simulation asks for two lengths."""
    if not experiment.simulation.two_lengths:
        return settings
    shorter = dataclasses.replace(
        settings,
        pulses=experiment.pulse_step
        * np.maximum(settings.pulses // (2 * experiment.pulse_step), 1),
    )
    both = Settings.joined([settings, shorter])
    return both[np.argsort(both.field, kind="stable")]


def _with_trial_pulses(experiment: Experiment, settings: Settings) -> Settings:
    # Stop where T2 alone has taken 1/e, since longer sequences lose more than they gain.
    counts = pulse_counts_on_offer(experiment, 40)
    # With no source, the surface is the signal.
    quiet = experiment if experiment.source.position_nm else experiment.with_surface(None)
    at_each_count = Settings.of(
        settings.field[:, None], settings.coherence[:, None], counts, settings.tau_ns[:, None]
    )
    alive = baselines(quiet, at_each_count).reshape(len(settings), -1) > np.exp(-1)
    most = np.where(alive, counts, counts[0]).max(axis=1).astype(np.int64)
    settings = dataclasses.replace(settings, pulses=np.minimum(settings.pulses, most))
    for trial in range(5):
        value, _ = _read(experiment, settings, _noise(experiment, _RANGING, trial))
        chi = -np.log(np.clip(value / np.maximum(baselines(quiet, settings), 1e-9), 1e-3, 0.97))
        pulses = experiment.playable_pulses(settings.pulses / np.sqrt(chi))
        settings = dataclasses.replace(settings, pulses=np.minimum(pulses, most))
        if np.all((chi < 2.5) & ((chi > 0.2) | (settings.pulses == most))):
            break  # every trial was clear enough to scale from
    return settings


def simulate_coherences(
    experiment: Experiment, settings: Settings | None = None, draw: int = 0
) -> CoherenceTable:
    """Coherences for the given settings, or the paper's protocol. Each `draw` has its own noise."""
    if settings is None:
        settings = tuned_settings(experiment)
    experiment.check_field_number(int(settings.field.max()))
    value, error = _read(experiment, settings, _noise(experiment, _MEASURING, draw))
    return CoherenceTable(
        settings=settings, value=value, error=error, origin="Simulated coherences", simulated=True
    )


def relative_errors(eta: Array, fraction: float) -> Array:
    """The Appendix's error bars, a fraction of each factor, kept above zero where one vanishes."""
    return np.asarray(fraction * np.maximum(np.abs(eta), 1e-4 * factor_scales(eta) + 1e-120))


def simulate_factors(experiment: Experiment, draw: int = 0) -> FactorTable:
    """The factors in every field, with the Appendix's relative noise."""
    eta = expected_factors(with_measured_fields(experiment))
    error = None
    if (rng := _noise(experiment, _FACTORS, draw)) is not None:
        error = relative_errors(eta, experiment.simulation.noise_percent / 100)
        eta = eta + error * rng.standard_normal(eta.shape)
    field = np.arange(1, len(eta) + 1)
    return FactorTable(
        field=field, value=eta, error=error, origin="Simulated factors", simulated=True
    )


def simulate_sweeps(experiment: Experiment, settings: Settings) -> list[Sweep]:
    """A τ sweep across the dip for each row of settings."""
    sweeps = []
    for row, (field, code, pulses, tau_ns, shift_deg, detuned, _) in enumerate(
        zip(*(column.tolist() for column in settings.columns()), strict=True)
    ):
        pulses = max(pulses, _FEWEST_SWEEP_PULSES)
        taus_ns = tau_ns * (1 + np.linspace(-1, 1, _SWEEP_POINTS) * min(4.5 / pulses, 0.45))
        points = Settings.of(field, code, pulses, taus_ns, shift_deg, detuned)
        value, error = _read(experiment, points, _noise(experiment, _SWEEPING, row))
        name = f"Field {field}, {COHERENCE_LABELS[COHERENCES[code]]}"
        if code >= GHZ:
            name += f", qubit {detuned} detuned" if detuned else f", φ = {shift_deg:g}°"
        sweep = Sweep(
            tau_ns=taus_ns,
            value=value,
            error=error,
            field=field,
            coherence=COHERENCES[code],
            pulses=pulses,
            shift_deg=shift_deg,
            detuned_qubit=detuned,
            origin=name,
            simulated=True,
        )
        sweeps.append(sweep)
    return sweeps


def simulates_counts(experiment: Experiment) -> bool:
    return experiment.plays_programs and experiment.simulation.data == "coherences"


def simulate(experiment: Experiment, *, progress: Progress = no_progress) -> Measurements:
    """The data that the experiment's [simulation] asks for. On a bench that plays programs,
    coherences come from photon counts.

    Args:
        experiment: The setup.

    Example:
        data = ml.simulate(ideal)
    """
    experiment.require_position()
    if experiment.separation_nm == 0:
        raise InputError("qubit 2: position_nm: the two qubits coincide, so there is no sensor")
    match experiment.simulation.data:
        case "factors":
            return Measurements((simulate_factors(experiment),))
        case "sweeps":
            return Measurements(tuple(simulate_sweeps(experiment, tuned_settings(experiment))))
    if simulates_counts(experiment):
        return Measurements((simulate_counts(experiment, progress=progress),))
    return Measurements((simulate_coherences(experiment),))


def simulate_at_once(experiment: Experiment) -> Measurements:
    """As `simulate`, but it never waits for the player, so counts are only sketched."""
    if simulates_counts(experiment) and experiment.separation_nm:
        experiment.require_position()
        return Measurements((sketch_counts(experiment),))
    return simulate(experiment)


def simulate_calibration(
    experiment: Experiment, *, progress: Progress = no_progress
) -> tuple[Experiment, Measurements]:
    """The experiment with simulated lines and couplings in every field, and the coherences that
    its surface alone gives, at two lengths.

    Args:
        experiment: The setup.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        lined, oil = ml.simulate_calibration(ml.under_oil(bench))
    """
    if experiment.surface is None:
        raise NoSurface
    if (
        experiment.separation_nm == 0
        or experiment.qubit_positions_nm[:, 2].max() >= experiment.surface.z_nm
    ):
        raise InputError(
            "qubit 2: position_nm: a rehearsal needs it apart from qubit 1, and below the surface"
        )
    unlined = tuple(
        dataclasses.replace(field, odmr_MHz=None)
        for field in with_measured_fields(experiment).fields
    )
    experiment = dataclasses.replace(for_calibration(experiment), fields=unlined)
    changes: dict[Path, Any] = {("simulation", "noisy"): True, ("simulation", "two_lengths"): True}
    truth = all_replaced(experiment, changes)
    rng = stream(experiment.simulation.seed, _SPECTRA)
    experiment = with_simulated_lines(experiment, range(len(unlined)), rng)
    table = simulate_coherences(truth)
    if experiment.plays_programs:  # whose programs need the lines and couplings
        table = simulate_counts(all_replaced(experiment, changes), progress=progress)
    return experiment, Measurements((dataclasses.replace(table, origin="Simulated oil"),))


def simulate_again(experiment: Experiment, last: Measurements) -> Measurements:
    """For following a drag: with the last pulse counts, for as long as they still suit."""
    if (
        len(last.parts) == 1
        and isinstance(before := last.parts[0], CoherenceTable)
        and before.simulated
        and not isinstance(before, CountTable)
    ):
        table = simulate_coherences(experiment, before.settings)
        if table.value.min() > 0.03 and 0.15 < np.median(table.value) < 0.6:
            return Measurements((dataclasses.replace(table, origin=before.origin),))
    return simulate_at_once(experiment)
