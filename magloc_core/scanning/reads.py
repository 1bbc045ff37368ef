"""What a scan's read measures, and which pulse counts it may use."""

from functools import lru_cache
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import COHERENCES, GHZ, Settings
from magloc_core.model.programs import Program
from magloc_core.model.schema import Path, all_replaced, replaced
from magloc_core.physics.forward import baselines
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.pulses.catalogue import KINDS, is_quiet
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.stretches import shares_line
from magloc_core.scanning.null_setup import check_null_setup

_FEWEST_QUIET_COUNTS = 3
_LEAST_KEPT = 0.5  # once T2 alone has taken more, a longer sequence adds more noise than contrast


def read_settings_of(experiment: Experiment, pulses: Array | int) -> Settings:
    """With so many pulses. On a bench that plays programs, with the most quiet ones up to that."""
    if experiment.seeks_electron:
        raise InputError("a scan listens to precessing spins. One electron is found by a run")
    if experiment.plays_programs:
        quiet = _quiet_reads(experiment.without_sources())
        return quiet[np.maximum(np.searchsorted(quiet.pulses, np.ravel(pulses), "right") - 1, 0)]
    return perfect_reads(experiment, pulses)


def read_program(experiment: Experiment, pulses: int) -> Program:
    if not experiment.plays_programs:
        raise InputError(
            "a lab's stage is sent pulse programs, which need two real NVs with their nitrogen"
        )
    return _program_of(experiment, int(read_settings_of(experiment, pulses).pulses[0]))


@lru_cache(maxsize=32)
def _program_of(experiment: Experiment, pulses: int) -> Program:
    programmer, rows = _promising(experiment)
    recipe = programmer.catalogue.recipes[
        rows[programmer.catalogue.settings.pulses[rows] == pulses][0]
    ]
    assert recipe is not None
    return programmer.program(recipe)


def perfect_reads(experiment: Experiment, pulses: Array | int) -> Settings:
    null = check_null_setup(experiment)
    code = COHERENCES.index(null.coherence)
    return Settings.of(1, code, pulses, resonant_tau_ns(experiment)[0], null.shift_deg)


def quiet_counts(experiment: Experiment) -> Array | None:
    """None where every multiple of the pulse step will do."""
    return _quiet_reads(experiment.without_sources()).pulses if experiment.plays_programs else None


def usable_baselines(experiment: Experiment) -> Array:
    """What 0, 1, 2, … pulses leave with no source, up to the most that a scan should use."""
    if (quiet := quiet_counts(experiment)) is not None:
        return baselines(experiment, read_settings_of(experiment, np.arange(quiet[-1] + 1)))
    return perfect_baselines(experiment)


def perfect_baselines(experiment: Experiment) -> Array:
    step = experiment.pulse_step
    counts = np.arange(max(experiment.scan.max_pulses, step) + 1)
    kept = baselines(experiment, perfect_reads(experiment, counts))
    most_pulses = max(step, (int(np.count_nonzero(kept >= _LEAST_KEPT)) - 1) // step * step)
    return np.maximum(kept[: most_pulses + 1], 1e-6)


@lru_cache(maxsize=8)
def _quiet_reads(experiment: Experiment) -> Settings:
    null = check_null_setup(experiment)
    programmer, rows = _promising(experiment)
    if (
        null.coherence != COHERENCES[GHZ]
        or null.shift_deg
        or not shares_line(programmer.pair.lines_MHz)
    ):
        raise InputError(
            "[scan]: a scan on a real pair pulses both NVs together, on one line, and so reads GHZ "
            "at φ = 0. It needs the upper sign, and a field at the same angle to both axes"
        )
    recipes = [recipe for row in rows.tolist() if (recipe := programmer.catalogue.recipes[row])]
    played = Settings.joined(
        [Settings.none(), *(programmer.played(programmer.program(r)) for r in recipes)]
    )
    if len(quiet := played[is_quiet(played)]) < _FEWEST_QUIET_COUNTS:
        better_mT = _quietest_strength_mT(experiment)
        advice = (
            f"{better_mT:g} mT" if better_mT else "Hann pulses of 40 ns, or a wider field range"
        )
        raise InputError(
            f"field 1: strength_mT: at {experiment.fields[0].strength_mT:g} mT the nitrogen leaves "
            f"a scan too few quiet pulse counts. Try {advice}"
        )
    return replaced(quiet, ("shots",), 0 * quiet.shots)


def _promising(experiment: Experiment) -> tuple[Programmer, Array]:
    """The rows of the catalogue that are GHZ at φ = 0, quiet by its estimate, and not too long."""
    programmer = Programmer.of(
        replaced(experiment, ("plan", "max_pulses"), experiment.scan.max_pulses), 0
    )
    rows = KINDS.index((GHZ, False)) * len(programmer.catalogue.counts) + np.arange(
        len(programmer.catalogue.counts)
    )
    own = programmer.catalogue.settings[rows]
    assert own.played is not None
    kept = baselines(experiment, own) / own.played["background"]
    return programmer, rows[
        is_quiet(own) & ((kept >= _LEAST_KEPT) | (rows < rows[0] + _FEWEST_QUIET_COUNTS))
    ]


def _quietest_strength_mT(experiment: Experiment) -> float | None:
    stated_mT = experiment.fields[0].strength_mT
    low, high = experiment.plan.field_range_mT or (0.6 * stated_mT, 1.2 * stated_mT)
    strengths_mT = np.unique(np.geomspace(low, high, 16).round(2)).tolist()
    counts = [len(_promising(_at_strength(experiment, each))[1]) for each in strengths_mT]
    return strengths_mT[int(np.argmax(counts))] if max(counts) > _FEWEST_QUIET_COUNTS else None


def _at_strength(experiment: Experiment, strength_mT: float) -> Experiment:
    changes: dict[Path, Any] = {
        ("fields", 0, "strength_mT"): strength_mT,
        ("fields", 0, "odmr_MHz"): None,
    }
    return all_replaced(experiment, changes)


def at_quiet_strength(experiment: Experiment) -> Experiment:
    """A Null setup with the strength that leaves its scan the most quiet pulse counts."""
    if not experiment.plays_programs or experiment.fields[0].odmr_MHz is not None:
        return experiment
    strength_mT = _quietest_strength_mT(experiment)
    return experiment if strength_mT is None else _at_strength(experiment, strength_mT)
