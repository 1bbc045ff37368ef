"""The protocol's photon counts on the stated pair, without playing each program with the sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magloc_core.model.basics import (
    Array,
    Progress,
    no_progress,
    stream,
    within,
)
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COUPLING_ERROR,
    DRIFT_CAUSES,
    PAIR_SCALE,
    CoherenceTable,
    CountTable,
    Settings,
)
from magloc_core.model.programs import Program
from magloc_core.physics.conditions import FieldConditions, field_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import is_short_enough, standard_errors
from magloc_core.pulses.blanks import scale_recipes
from magloc_core.pulses.catalogue import KINDS, NoQuietSetting
from magloc_core.pulses.counts import count_table
from magloc_core.pulses.echoes import ECHO_LENGTHS_US
from magloc_core.pulses.efficiency import efficiencies
from magloc_core.pulses.programmer import Programmer, field_index_of, programmers_of
from magloc_core.pulses.reading import flipped_by, layout_of, reference_weights
from magloc_core.pulses.remainder import remainders
from magloc_core.simulation.playing import light_in

ORIGIN = "Simulated counts"
_PROTOCOL_ECHOES_US, _CLEAR_ECHO = (4, 7.5, 12.5, 19, 28, 42), 0.2
_ROWS, _DRIFTS = 22, 23  # keys of the random streams


def quiet_choices(experiment: Experiment) -> list[tuple[Programmer, Array]]:
    """For each field, the rows of its catalogue that a lab would measure: those that tell most."""
    if experiment.seeks_electron:
        return protocol_echoes(experiment)
    measured, chosen = with_measured_fields(experiment), []
    conditions = field_conditions(measured)
    for programmer in programmers_of(experiment):
        catalogue, shape = programmer.catalogue, (len(KINDS), -1)
        is_usable = catalogue.is_quiet & conditions.allow(
            catalogue.settings.field - 1, catalogue.settings
        )
        is_usable &= is_short_enough(experiment, catalogue.settings)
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
        count_indices = [best]
        if experiment.simulation.two_lengths:
            count_indices.append(nearest(catalogue.counts[best] / 2))
        rows = np.concatenate(
            [each + len(catalogue.counts) * np.arange(len(KINDS)) for each in count_indices]
        )
        chosen.append((programmer, rows[is_usable[rows]]))
    if not any(len(rows) for _, rows in chosen):
        raise NoQuietSetting
    return chosen


def protocol_echoes(experiment: Experiment) -> list[tuple[Programmer, Array]]:
    """For an electron: each NV's echoes at every other length, as far as T2 allows. They do not
    depend on its place."""
    conditions, chosen = field_conditions(with_measured_fields(experiment)), []
    for programmer in programmers_of(experiment):
        rows = programmer.catalogue.settings
        assert rows.played is not None
        is_chosen = usable_echoes(programmer, conditions) & ~rows.is_gated
        is_chosen &= np.resize(np.isin(ECHO_LENGTHS_US, _PROTOCOL_ECHOES_US), len(rows))
        chosen.append((programmer, np.flatnonzero(is_chosen & (rows.played["echo"] > _CLEAR_ECHO))))
    if not any(len(rows) for _, rows in chosen):
        raise NoQuietSetting
    return chosen


def usable_echoes(programmer: Programmer, conditions: FieldConditions) -> Array:
    """For each row of an electron's catalogue."""
    catalogue, experiment = programmer.catalogue, programmer.experiment
    rows = catalogue.settings
    is_usable = catalogue.is_quiet & conditions.allow(rows.field - 1, rows)
    is_usable &= ~rows.is_gated | (not programmer.has_doubtful_coupling)
    return is_usable & is_short_enough(experiment, rows)


def protocol_programs(experiment: Experiment) -> tuple[Program, ...]:
    """The protocol's rows, and then the blanks that measure the pair's scale."""
    choices = quiet_choices(experiment)
    recipes = [(each, each.catalogue.recipes[k]) for each, rows in choices for k in rows]
    if PAIR_SCALE not in experiment.exact_keys and not experiment.seeks_electron:
        settings = Settings.joined(each.catalogue.settings[rows] for each, rows in choices)
        recipes += scale_recipes((each for each, _ in choices), settings)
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
    if not experiment.seeks_electron:
        value += remainders(experiment, sample, programs, settings, within(progress, 0.6, 1))
    assert settings.played is not None
    triples = zip(programs, value.tolist(), settings.played["echo"].tolist(), strict=True)
    filled = [_filled(experiment, *each) for each in triples]
    return count_table(filled, ORIGIN, simulated=True)


def _measured(experiment: Experiment, settings: Settings, draw: int) -> Array:
    if experiment.surface is None:
        experiment.require_position()
    model = ForwardModel(with_measured_fields(experiment), Rows.of_coherences(settings))
    value, seed = model.predict({})[0], experiment.simulation.seed
    if not experiment.simulation.noisy or settings.played is None:
        return value
    noise = stream(seed, _ROWS, draw).standard_normal(len(value))
    if model.is_deer:  # whose ratio cancels the bench's errors
        return value + noise * standard_errors(experiment, settings, value)
    normals = [stream(seed, _DRIFTS, k).normal(size=len(DRIFT_CAUSES)) for k in settings.field]
    # The simulated pair is the stated one, so only a measured coupling is off.
    is_measured = np.array([each.pair_coupling_kHz is not None for each in experiment.fields])
    is_off = is_measured[settings.field - 1, None] | (np.array(DRIFT_CAUSES) != COUPLING_ERROR)
    of_background, of_chi = np.einsum("rkc,rc->kr", settings.played["drifts"], normals * is_off)
    value = value * np.exp(of_background - of_chi * model.attenuations({})[0])
    return value + noise * standard_errors(experiment, settings, value)


def _filled(experiment: Experiment, program: Program, value: float, echo: float) -> Program:
    """Counts that give this coherence. Its noise and the pair's scale are in the value already.
    `echo` is that of a DEER row, and else 0."""
    sensing = [stretch.qubit for stretch in layout_of(program).sensing]
    weights = np.array([branch.weight for branch in program.branches])
    level_zero = np.ones((len(weights), 2))
    swings = echo * (value * weights + reference_weights(program)) if echo else value * weights
    level_zero[:, sensing] = 0.5 + (swings / (weights @ weights) / len(sensing))[:, None]
    for own, branch in zip(level_zero, program.branches, strict=True):
        if (flipped := flipped_by(branch, program.frequency_MHz)) is not None:
            own[:] = [qubit not in flipped for qubit in (0, 1)]
    photons = np.maximum(light_in(experiment, program).photons(level_zero), 0)
    branches = (
        replace(branch, counts=round(own * branch.shots))
        for branch, own in zip(program.branches, photons.tolist(), strict=True)
    )
    return replace(program, branches=tuple(branches))
