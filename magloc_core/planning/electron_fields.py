"""Fields for an electron. It needs no resonance, so the best strength is simply the one that keeps
most contrast while the NVs' lines, and the radio tone, stay clear of each other."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector, cross, length, unit
from magloc_core.physics.conditions import is_in_axes_plane, trial_conditions
from magloc_core.planning.directions import (
    DIRECTION_DECIMALS,
    allows_local_rows,
    directions_around,
    least_cosine_in_reach,
)
from magloc_core.pulses.pair import antenna_of

_STRENGTHS = 5  # that are tried over the range; more would find a little more contrast, slowly
_STRENGTH_DECIMALS = 3  # a strength in mT is rounded to 1 µT
_SAFETY = 1.12  # for a magnet that is a degree off
_CLEAR = 1.4  # times the least gap between lines: a pulse then spares the third level too
_LEAST_ACROSS = 0.5  # of the antenna, across the field; with less the radio needs 4 times the power
#: So many directions are tried in each of these ever wider cones, until one is usable.
_NEARBY = 60
_REACHES_DEG = (12.0, 40.0, 90.0)


def best_strengths_mT(
    experiment: Experiment, directions: Array, range_mT: tuple[float, float]
) -> Array:
    """For each of (directions, 3), the usable strength with the largest product of both contrasts.

    It tries _STRENGTHS values, spaced geometrically over the range. One is usable if it allows
    local rows with the margin _SAFETY, and if each NV's line is more than _CLEAR times the needed
    gap from its own other line and from the other NV's lines.

    The result is NaN if no strength is usable, if the antenna lies too nearly along the field to
    drive the electron, or if the field's lines could not tell it from its mirror image.
    """
    strengths_mT = np.geomspace(*range_mT, _STRENGTHS)
    worths = []
    for strength_mT in strengths_mT:
        each_mT = np.full(len(directions), strength_mT)
        conditions = trial_conditions(experiment, directions, _SAFETY, each_mT)
        is_usable = allows_local_rows(conditions)
        own_gaps_MHz = np.abs(conditions.other_line_MHz - conditions.line_MHz).min(axis=1)
        is_usable &= (
            np.minimum(own_gaps_MHz, conditions.gap_MHz) > _CLEAR * conditions.needed_gap_MHz
        )
        worths.append(is_usable * conditions.contrast.prod(axis=1))
    suits = length(cross(directions, np.array(antenna_of(experiment)))) > _LEAST_ACROSS
    suits &= ~is_in_axes_plane(experiment, directions)
    best_mT = np.clip(strengths_mT[np.argmax(worths, axis=0)].round(_STRENGTH_DECIMALS), *range_mT)
    return np.where(suits & (np.max(worths, axis=0) > 0), best_mT, np.nan)


def nearest_usable_field(
    experiment: Experiment, near: Field, first: Array | None, range_mT: tuple[float, float]
) -> Field | None:
    """`near`, turned as little as possible to a usable direction, and at its best strength there.

    Its own direction and _NEARBY others are tried in each cone of _REACHES_DEG, and the first cone
    that holds a usable one decides. A direction is usable if `best_strengths_mT` finds it a
    strength, and if it is within the magnet's reach of `first`, unless that is None. The result is
    None if no cone holds one.
    """
    centre = unit(near.direction)
    least_cosine = least_cosine_in_reach(experiment.plan.max_tilt_deg)
    for reach_deg in _REACHES_DEG:
        around = directions_around(centre, _NEARBY, reach_deg)
        directions = np.vstack([centre, around]).round(DIRECTION_DECIMALS)
        directions += 0.0  # which turns −0.0 into 0.0
        strengths_mT = best_strengths_mT(experiment, unit(directions), range_mT)
        is_usable = np.isfinite(strengths_mT)
        if first is not None:
            is_usable &= unit(directions) @ first >= least_cosine
        if is_usable.any():
            best = int(np.argmax(np.where(is_usable, directions @ centre, -np.inf)))
            return dataclasses.replace(
                near, direction=as_vector(directions[best]), strength_mT=strengths_mT[best]
            )
    return None
