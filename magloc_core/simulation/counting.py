"""Photon counts from a simulated bench."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from magloc_core.model.basics import (
    Array,
    Progress,
    naming,
    no_progress,
    stream,
    within,
)
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import (
    COUPLING_ERROR,
    DRIFT_CAUSES,
    CoherenceTable,
    CountTable,
    Settings,
)
from magloc_core.model.programs import Program, programs_of
from magloc_core.model.setup import Field
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import standard_errors
from magloc_core.pulses.catalogue import KINDS, NoQuietSetting
from magloc_core.pulses.counts import count_table
from magloc_core.pulses.efficiency import efficiencies
from magloc_core.pulses.noise import Noise
from magloc_core.pulses.pair import pair_in
from magloc_core.pulses.player import NO_ERRORS, Errors, phase_cycles_of, play
from magloc_core.pulses.programmer import Programmer, field_index_of, programmers_of
from magloc_core.pulses.reading import flipped_by, layout_of
from magloc_core.pulses.remainder import remainders

ORIGIN = "Simulated counts"
_PHOTONS, _ERRORS, _ROWS, _DRIFTS = range(20, 24)  # keys of the random streams
_MOST_POISSON = 1e15


def play_programs(
    experiment: Experiment,
    programs: Any,
    *,
    exact: bool = False,
    draw: int = 0,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """A programs file's content, with each branch's `counts` from the experiment's bench.

    The drives and lines are off as [control] says. If `exact` they are not, there is no shot
    noise, and each branch also gets `bright`, both NVs' chance of level 0. Each `draw` has
    its own shot noise.
    """
    entries, parsed = [], programs_of(programs)
    for number, program in enumerate(parsed, 1):
        progress((number - 1) / len(parsed))
        with naming(f"program {number}"):
            bright, light = _played(experiment, program, exact)
        counts = light * [branch.shots for branch in program.branches]
        if not exact:
            counts = _counted(
                program,
                bright,
                counts,
                stream(experiment.simulation.seed, _PHOTONS, number, draw),
                _steps(experiment, program),
            )
        given = programs["programs"][number - 1]
        branches = [
            {**branch, "counts": round(count), **({"bright": own} if exact else {})}
            for branch, count, own in zip(
                given["branches"], counts.tolist(), bright.round(6).tolist(), strict=True
            )
        ]
        entries.append({**given, "branches": branches})
    return {**programs, "simulated": True, "programs": entries}


def _in_its_field(experiment: Experiment, program: Program) -> tuple[Experiment, int]:
    if (index := field_index_of(experiment, program)) is not None:
        return with_measured_fields(experiment), index
    field = Field(program.field_mT, float(length(np.array(program.field_mT))))
    return replace(experiment, fields=(field,), uncertain=()), 0


def _steps(experiment: Experiment, program: Program) -> Array:
    """The photons a shot that each NV loses when it leaves level 0."""
    experiment, index = _in_its_field(experiment, program)
    return np.prod(experiment.readout.light) * field_conditions(experiment).contrast[index]


def _played(experiment: Experiment, program: Program, exact: bool) -> tuple[Array, Array]:
    """Each branch's chances of level 0, and its photons a shot."""
    placed, index = _in_its_field(experiment, program)
    pair, noise = pair_in(placed, index), Noise(placed, index)
    errors = NO_ERRORS if exact else _errors_in(experiment, program)
    bright = np.empty((len(program.branches), 2))
    for cycle in phase_cycles_of(program):
        sample, weights = noise.trials(cycle)
        found = np.tensordot(weights, play(pair, cycle, [errors], sample), 1)
        bright[list(cycle.branch_indices)] = found
    return bright, 2 * experiment.readout.light[0] - (1 - bright) @ _steps(experiment, program)


def _errors_in(experiment: Experiment, program: Program) -> Errors:
    """The same field gives the same errors again."""
    control, key = experiment.control, np.abs(np.rint(1e3 * np.array(program.field_mT)))
    normals = stream(experiment.simulation.seed, _ERRORS, *key.astype(int).tolist()).normal(size=4)
    a, b, c, d = (normals * np.repeat([control.drive_err, control.detuning_err_MHz], 2)).tolist()
    return a, b, c, d


def _counted(
    program: Program, bright: Array, mean: Array, rng: np.random.Generator, steps: Array
) -> Array:
    """With projection noise, for which NVs that both took part count as fully correlated."""
    shots = np.array([branch.shots for branch in program.branches], dtype=float)
    spread = np.sqrt(shots) * (np.sqrt(np.maximum(bright * (1 - bright), 0)) @ steps)
    mean = np.maximum(mean + spread * rng.standard_normal(len(mean)), 0)
    return np.where(mean < _MOST_POISSON, rng.poisson(np.minimum(mean, _MOST_POISSON)), mean)


def quiet_choices(experiment: Experiment) -> list[tuple[Programmer, Array]]:
    """For each field, the rows of its catalogue that a lab would measure: those that tell most."""
    measured, chosen = with_measured_fields(experiment), []
    conditions = field_conditions(measured)
    for programmer in programmers_of(experiment):
        catalogue, shape = programmer.catalogue, (len(KINDS), -1)
        is_usable = catalogue.is_quiet & conditions.allow(
            catalogue.settings.field - 1, catalogue.settings
        )
        barred = np.where(is_usable, 0, np.inf).reshape(shape)

        def nearest(
            pulses: Array, barred: Array = barred, counts: Array = catalogue.counts
        ) -> Array:
            return (np.abs(np.log(counts / pulses[:, None])) + barred).argmin(axis=1)

        best = nearest(np.full(len(KINDS), experiment.sequences[1].pulses))
        if experiment.simulation.auto_pulses:
            best = (barred - efficiencies(measured, catalogue.settings).reshape(shape)).argmin(
                axis=1
            )
        rungs = [best]
        if experiment.simulation.two_lengths:
            rungs.append(nearest(catalogue.counts[best] / 2))
        rows = np.concatenate(
            [each + len(catalogue.counts) * np.arange(len(KINDS)) for each in rungs]
        )
        chosen.append((programmer, rows[is_usable[rows]]))
    if not any(len(rows) for _, rows in chosen):
        raise NoQuietSetting
    return chosen


def protocol_programs(experiment: Experiment) -> tuple[Program, ...]:
    recipes = [
        (programmer, programmer.catalogue.recipes[k])
        for programmer, rows in quiet_choices(experiment)
        for k in rows
    ]
    return tuple(programmer.program(recipe) for programmer, recipe in recipes if recipe)


def sketch_counts(experiment: Experiment) -> CoherenceTable:
    """Near to `simulate_counts`, at once: the backgrounds are estimates, and no program is made."""
    settings = Settings.joined(
        programmer.catalogue.settings[rows] for programmer, rows in quiet_choices(experiment)
    )
    value = _measured(experiment, settings, 0)
    error = standard_errors(experiment, settings, value)
    return CoherenceTable(
        settings=settings, value=value, error=error, origin=ORIGIN, simulated=True
    )


def simulate_counts(
    experiment: Experiment,
    programs: Sequence[Program] | None = None,
    draw: int = 0,
    progress: Progress = no_progress,
) -> CountTable:
    """For compiled programs, or the paper's protocol at quiet settings. Each `draw` has its own
    noise. T2 and the bench's errors enter as they do in the fit, which is far quicker than
    `play_programs`."""
    programs = protocol_programs(experiment) if programs is None else programs
    rows = []
    for done, program in enumerate(programs):
        progress(0.6 * done / len(programs))
        rows.append(
            Programmer.of(experiment, field_index_of(experiment, program) or 0).played(program)
        )
    settings, sample = Settings.joined(rows), with_measured_fields(experiment)
    value = _measured(experiment, settings, draw)
    value += remainders(experiment, sample, programs, settings, within(progress, 0.6, 1))
    filled = [_filled(experiment, *pair) for pair in zip(programs, value.tolist(), strict=True)]
    return count_table(filled, ORIGIN, simulated=True)


def _measured(experiment: Experiment, settings: Settings, draw: int) -> Array:
    if experiment.surface is None:
        experiment.require_position()
    model = ForwardModel(with_measured_fields(experiment), Rows.of_coherences(settings))
    value, seed = model.predict({})[0], experiment.simulation.seed
    if not experiment.simulation.noisy or settings.played is None:
        return value
    normals = [stream(seed, _DRIFTS, k).normal(size=len(DRIFT_CAUSES)) for k in settings.field]
    # The simulated pair is the stated one, so only a measured coupling is off.
    is_measured = np.array([each.pair_coupling_kHz is not None for each in experiment.fields])
    is_off = is_measured[settings.field - 1, None] | (np.array(DRIFT_CAUSES) != COUPLING_ERROR)
    of_background, of_chi = np.einsum("rkc,rc->kr", settings.played["drifts"], normals * is_off)
    value = value * np.exp(of_background - of_chi * model.attenuations({})[0])
    noise = stream(seed, _ROWS, draw).standard_normal(len(value))
    return value + noise * standard_errors(experiment, settings, value)


def _filled(experiment: Experiment, program: Program, value: float) -> Program:
    """Counts that give this coherence. Its noise is in the value already."""
    steps, full = _steps(experiment, program), 2 * experiment.readout.light[0]
    own = steps[[stretch.qubit for stretch in layout_of(program).sensing]]
    weights = np.array([branch.weight for branch in program.branches])
    light = full - own.sum() / 2 + value * own.mean() * weights / (weights @ weights)
    branches = []
    for branch, photons in zip(program.branches, light.tolist(), strict=True):
        if (flipped := flipped_by(branch, program.frequency_MHz)) is not None:
            photons = full - steps[list(flipped)].sum()
        branches.append(replace(branch, counts=round(max(photons, 0) * branch.shots)))
    return replace(program, branches=tuple(branches))
