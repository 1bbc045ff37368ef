"""Any pulse program, played on the simulated pair with all its faults, down to photon counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress, naming, no_progress, stream
from magloc_core.model.bench import Bench
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import length
from magloc_core.model.measurements import COHERENCES, GHZ
from magloc_core.model.programs import QUBIT, RADIO, Program, programs_of
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.light import Light
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.pulses.noise import Noise
from magloc_core.pulses.pair import Pair, pair_in
from magloc_core.pulses.player import NO_ERRORS, Errors, phase_cycles_of, play
from magloc_core.pulses.programmer import field_index_of
from magloc_core.pulses.reading import layout_of
from magloc_core.pulses.stretches import shares_line

_PHOTONS, _ERRORS = 20, 21  # keys of the random streams
_MOST_POISSON = 1e15  # NumPy draws no larger count, and its noise would not show


def play_programs(
    experiment: Experiment,
    programs: Any,
    *,
    exact: bool = False,
    draw: int = 0,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """A programs file's content, with each branch's `counts` from the experiment's bench.

    The NVs have the faults of [bench], and the drives and lines are off as [control] says. If
    `exact` those two are not, there is no shot noise, and each branch also gets `bright`: both
    NVs' chance of level 0, if both start there. Each `draw` has its own shot noise.

    Args:
        experiment: The setup.
        programs: The dictionary that a programs file holds.
        exact: Whether to leave out all noise.
        draw: Another number gives other shot noise.

    Example:
        plan = ml.time_budget(experiment, (1.5, -1, 6)).programs()
        counted = ml.play_programs(experiment, plan)
    """
    if exact:
        return play_with_errors(experiment, programs, lambda _: NO_ERRORS, None, progress)
    return play_with_errors(
        experiment, programs, lambda each: errors_in(experiment, each.field_mT), draw, progress
    )


def play_with_errors(
    experiment: Experiment,
    programs: Any,
    errors_of: Callable[[Program], Errors],
    draw: int | None,
    progress: Progress,
) -> dict[str, Any]:
    """As `play_programs`. Without a `draw` there is no shot noise."""
    dark_counts = experiment.bench.dark_counts
    entries, parsed, experiment = [], programs_of(programs), with_true_nvs(experiment)
    for number, program in enumerate(parsed, 1):
        progress((number - 1) / len(parsed))
        with naming(f"program {number}"):
            level_zero, photons = _played(experiment, program, errors_of(program))
        counts = (photons + dark_counts) * [branch.shots for branch in program.branches]
        if draw is not None:
            rng = stream(experiment.simulation.seed, _PHOTONS, number, draw)
            counts = _counted(program, level_zero, counts, light_in(experiment, program), rng)
        given = programs["programs"][number - 1]
        branches = [
            {**branch, "counts": round(count), **({"bright": own} if draw is None else {})}
            for branch, count, own in zip(
                given["branches"], counts.tolist(), level_zero.round(6).tolist(), strict=True
            )
        ]
        entries.append({**given, "branches": branches})
    return {**programs, "simulated": True, "programs": entries}


def with_true_nvs(experiment: Experiment) -> Experiment:
    """With the faults that [bench] gives the NVs moved into the qubits themselves."""
    bench, (photons, contrast) = experiment.bench, experiment.readout.light
    if bench == Bench():
        return experiment
    qubits = tuple(
        replace(
            qubit,
            negative_share=bench.negative_shares[k]
            if bench.negative_shares
            else qubit.negative_share,
            polarisation=bench.polarisations[k] if bench.polarisations else qubit.polarisation,
            photons_per_shot=(qubit.photons_per_shot or photons) * bench.light_factors[k],
            contrast=min((qubit.contrast or contrast) * bench.contrast_factors[k], 1),
            t2_us=qubit.t2_us and qubit.t2_us * bench.t2_factors[k],
        )
        for k, qubit in enumerate(experiment.qubits)
    )
    return replace(experiment, qubits=qubits, bench=Bench())


def _in_its_field(experiment: Experiment, program: Program) -> tuple[Experiment, int]:
    if (index := field_index_of(experiment, program)) is not None:
        return with_measured_fields(experiment), index
    field = Field(program.field_mT, float(length(np.array(program.field_mT))))
    return replace(experiment, fields=(field,), uncertain=()), 0


def light_in(experiment: Experiment, program: Program) -> Light:
    experiment, index = _in_its_field(experiment, program)
    return Light.of(experiment, field_conditions(experiment).contrast[index])


def _played(experiment: Experiment, program: Program, errors: Errors) -> tuple[Array, Array]:
    """Each branch's chances of level 0, and its photons a shot."""
    placed, index = _in_its_field(experiment, program)
    pair, light = pair_in(placed, index), light_in(experiment, program)
    level_zero = Noise(placed, index).level_zero(pair, program, errors)
    tones = {tone for branch in program.branches for tone in branch.pulses[:, QUBIT].tolist()}
    tones.discard(RADIO)
    needs_both = (len(tones) > 1 or shares_line(program.frequency_MHz)) and light.pair_scale < 1
    photons = light.photons(level_zero, _uncoupled(pair, program, errors) if needs_both else None)
    return level_zero, _normalised(experiment, program, photons)


def _uncoupled(pair: Pair, program: Program, errors: Errors) -> Array:
    """Each NV's chance of level 0 with no partner. A phase cycle cancels it, so the sample is
    left out."""
    apart = replace(pair, offset_nm=None, measured_coupling_kHz=None)
    found = np.empty((len(program.branches), 2))
    for cycle in phase_cycles_of(program):
        found[list(cycle.branch_indices)] = play(apart, cycle, [errors])[0]
    return found


def _normalised(experiment: Experiment, program: Program, photons: Array) -> Array:
    """With the readout's stated scales on the swing of a row's phase cycle."""
    readout, is_weighted = experiment.readout, np.array([b.weight != 0 for b in program.branches])
    scales = np.array([getattr(readout, f"normalisation_{name}") for name in COHERENCES])
    if readout.pair_scale is not None:
        scales[GHZ:] *= readout.pair_scale / Light.of(experiment).pair_scale
    if program.has_radio or not is_weighted.any() or np.all(scales == 1):
        return photons
    try:
        scale = scales[layout_of(program).coherence]
    except InputError:  # it is none of the four coherences
        return photons
    middle = photons[is_weighted].mean()
    return np.where(is_weighted, middle + scale * (photons - middle), photons)


def errors_in(experiment: Experiment, field_mT: tuple[float, ...]) -> Errors:
    """The same field gives the same errors again."""
    control, key = experiment.control, np.abs(np.rint(1e3 * np.array(field_mT)))
    normals = stream(experiment.simulation.seed, _ERRORS, *key.astype(int).tolist()).normal(size=4)
    a, b, c, d = (normals * np.repeat([control.drive_err, control.detuning_err_MHz], 2)).tolist()
    return a, b, c, d


def _counted(
    program: Program, level_zero: Array, mean: Array, light: Light, rng: np.random.Generator
) -> Array:
    """With projection noise, for which NVs that both took part count as fully correlated."""
    shots = np.array([branch.shots for branch in program.branches], dtype=float)
    spread = np.sqrt(shots) * (np.sqrt(np.maximum(level_zero * (1 - level_zero), 0)) @ light.steps)
    mean = np.maximum(mean + spread * rng.standard_normal(len(mean)), 0)
    return np.where(mean < _MOST_POISSON, rng.poisson(np.minimum(mean, _MOST_POISSON)), mean)
