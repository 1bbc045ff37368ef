"""A map of field directions: what a measurement there would gain, and where none can be made."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import even_directions, unit
from magloc_core.model.schema import replaced
from magloc_core.physics.conditions import trial_conditions
from magloc_core.physics.light import Light
from magloc_core.planning.directions import (
    COSINE_ROUNDING,
    DIRECTION_DECIMALS,
    allows_local_rows,
    directions_around,
)
from magloc_core.planning.next_step.allocation import Design
from magloc_core.planning.next_step.belief import belief_of
from magloc_core.planning.next_step.forecasts import in_directions
from magloc_core.planning.prospects import Prospects, typical_time_s
from magloc_core.planning.quiet_maps import is_noisy_along
from magloc_core.solve.result import Localization

_SIDE = 241  # pixels; the masks have sharp edges, and are quick to compute
#: Gains change slowly and cost more, above all for an electron, so their grids are coarser.
_GAIN_SIDE = 41
_ELECTRON_GAIN_SIDE = 21
_EDGE_LIMITS_DEG = (90, 180)  # the map shows at least a hemisphere, and at most the whole sphere
#: Interpolating at the map's edge needs points up to a cell's diagonal, √2 spacings, outside it.
_BEYOND_EDGE_SPACINGS = 1.5
_NOISY_CELL = 4  # the side in pixels of a cell that shares one slow estimate of the nitrogen
_DEAD_END_SHARE = 0.03  # with a smaller share of usable directions, another strength is suggested
#: The strengths to suggest. They skip the NV's level anticrossing near 102 mT.
_STRENGTHS_MT = (2.0, 3.0, 5.0, 7.0, 10.0, 12.0, 15.0, 20.0, 30.0, 50.0, 200.0, 300.0, 500.0)
_TRIED_DIRECTIONS = 300  # over a hemisphere, they lie some 8° apart
_SAFETY = 1.05  # a spare direction clears each limit by this factor, so a small error does no harm


def directions_at(x_deg: Array, y_deg: Array) -> Array:
    """The unit vectors (..., 3) at places on the map, which is an azimuthal equidistant projection.

    The polar angle θ and the azimuth ψ lie at (x, y) = θ (cos ψ, sin ψ), in degrees.
    """
    polar = np.radians(np.hypot(x_deg, y_deg))
    scale = np.pi / 180 * np.sinc(polar / np.pi)
    return np.stack([x_deg * scale, y_deg * scale, np.cos(polar)], axis=-1)


def places_of(directions: Array) -> Array:
    """The inverse of `directions_at`, shape (..., 2)."""
    azimuth = np.arctan2(directions[..., 1], directions[..., 0])
    polar_deg = np.degrees(np.arccos(np.clip(directions[..., 2], -1, 1)))
    return np.stack([polar_deg * np.cos(azimuth), polar_deg * np.sin(azimuth)], axis=-1)


@dataclass(frozen=True, eq=False)
class FieldMap:
    """Square maps [x, y], at the strength of the first field."""

    axis_deg: Array
    gain: Array  # the factor by which one more measurement shrinks the error; NaN if not known
    #: Masks by their cause: "nv_mixed", "lost_contrast", "lines_overlap", "out_of_reach",
    #: and on a bench that plays programs "nitrogen", or for an electron "radio".
    unusable: dict[str, Array]
    is_dead_end: bool = False  # next to no direction within reach is usable
    better_strength_mT: float | None = None  # then the nearest at which many are, if there is one


def map_field_directions(
    experiment: Experiment, result: Localization | None, progress: Progress = no_progress
) -> FieldMap:
    """The gain and the masks over a disc of directions, at the strength of the first field.

    The gain is that of `_gains`. It is NaN outside the disc, and everywhere without a result that
    has candidates. The masks are False outside the disc, and mark:

    - "nv_mixed" and "lost_contrast": either NV keeps too little of its moment, or of its contrast.
    - "lines_overlap": one NV cannot be pulsed without the other.
    - "out_of_reach": further from the first field than the plan's `max_tilt_deg`.
    - "radio", for an electron: the radio tone would drive an NV.
    - "nitrogen", for nuclei on a bench that plays programs: not quiet, but otherwise usable.

    If less than _DEAD_END_SHARE of the reach is usable, the map is a dead end, and names a better
    strength if there is one.
    """
    edge_deg = _edge_deg(experiment)
    axis = np.linspace(-edge_deg, edge_deg, _SIDE)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    on_map = np.hypot(x, y) <= edge_deg
    directions = directions_at(x, y).reshape(-1, 3)
    conditions = trial_conditions(experiment, directions)
    least_cosine = np.cos(np.radians(experiment.plan.max_tilt_deg)) - COSINE_ROUNDING
    masks = {
        "nv_mixed": conditions.is_mixed.any(axis=1),
        "lost_contrast": conditions.is_dim.any(axis=1),
        "lines_overlap": conditions.lines_overlap,
        "out_of_reach": directions @ experiment.field_directions[0] < least_cosine,
    }
    if experiment.seeks_electron:
        masks["radio"] = conditions.radio_drives_nv
    elif experiment.plays_programs:
        masks["nitrogen"] = _noisy(
            experiment, axis, ~np.any(list(masks.values()), axis=0), progress
        )
    gain = np.full(x.shape, np.nan)
    if result is not None and result.candidates:
        gain = np.where(on_map, _gains(result, axis, progress), np.nan)
    unusable = {name: on_map & mask.reshape(x.shape) for name, mask in masks.items()}
    if _usable_share(experiment, experiment.fields[0].strength_mT) >= _DEAD_END_SHARE:
        return FieldMap(axis, gain, unusable)
    return FieldMap(
        axis, gain, unusable, is_dead_end=True, better_strength_mT=_better_strength_mT(experiment)
    )


def _edge_deg(experiment: Experiment) -> float:
    """The polar angle that takes in every field, and the magnet's reach about the first."""
    polar_deg = np.hypot(*places_of(experiment.field_directions).T)
    furthest_deg = max(polar_deg[0] + experiment.plan.max_tilt_deg, *polar_deg)
    return float(np.clip(furthest_deg, *_EDGE_LIMITS_DEG))


def _usable_share(experiment: Experiment, strength_mT: float) -> float:
    """Of the directions within the magnet's reach."""
    first = experiment.field_directions[0]
    reach_deg = max(experiment.plan.max_tilt_deg, 1.0)
    directions = directions_around(first, _TRIED_DIRECTIONS, reach_deg)
    at_strength = replaced(experiment, ("fields", 0, "strength_mT"), strength_mT)
    return float(allows_local_rows(trial_conditions(at_strength, directions)).mean())


def _better_strength_mT(experiment: Experiment) -> float | None:
    """The good one of _STRENGTHS_MT that is nearest in ln B to the first field's, or None.

    A strength is good if its `_usable_share` of directions is at least half the largest share of
    any of them, and at least twice _DEAD_END_SHARE, so that it is clearly no dead end itself.
    """
    stated_mT = experiment.fields[0].strength_mT
    shares = {each: _usable_share(experiment, each) for each in _STRENGTHS_MT}
    least = max(max(shares.values()) / 2, 2 * _DEAD_END_SHARE)
    good = [each for each, share in shares.items() if share >= least]
    return min(good, key=lambda each: abs(np.log(each / stated_mT)), default=None)


def _noisy(experiment: Experiment, axis_deg: Array, is_usable: Array, progress: Progress) -> Array:
    """Which pixels the nitrogen spoils, among those that `is_usable` leaves. Both masks are flat.

    The pixels are grouped into square cells of the side _NOISY_CELL. In each cell with a usable
    pixel, `is_noisy_along` is asked once, at the cell's middle, and its answer serves the cell.
    """
    cells = np.arange(len(axis_deg)) // _NOISY_CELL  # each pixel's, along one axis
    middles = np.bincount(cells, weights=axis_deg) / np.bincount(cells)
    needed = np.zeros((len(middles),) * 2, bool)
    np.logical_or.at(needed, (cells[:, None], cells), is_usable.reshape(len(cells), -1))
    x, y = np.meshgrid(middles, middles, indexing="ij")
    is_noisy = np.zeros_like(needed)
    is_noisy[needed] = is_noisy_along(experiment, directions_at(x[needed], y[needed]), progress)
    return is_noisy[cells[:, None], cells].ravel() & is_usable


def _gains(result: Localization, axis_deg: Array, progress: Progress) -> Array:
    """√(variance now / variance after the best measurement) at each pixel [x, y], and at least 1.

    The measurement lasts the typical time so far, and is the best echo for an electron. A direction
    gets a gain whether or not it is usable. The gains are computed on a coarse grid, and
    interpolated bilinearly.
    """
    side = _ELECTRON_GAIN_SIDE if result.observations.is_deer else _GAIN_SIDE
    coarse = np.linspace(axis_deg[0], axis_deg[-1], side)
    x, y = np.meshgrid(coarse, coarse, indexing="ij")
    needed = np.hypot(x, y) < coarse[-1] + _BEYOND_EDGE_SPACINGS * (coarse[1] - coarse[0])
    gains = np.ones(x.shape)
    directions = directions_at(x[needed], y[needed])
    if result.observations.is_deer:
        shares = _shares_left_by_an_echo(result, directions)
    else:
        prospects = Prospects(result, progress=progress)
        after = prospects.in_directions(directions, only_usable=False)
        shares = after.min(axis=1) / prospects.forecast.variance
    gains[needed] = np.maximum(shares**-0.5, 1)
    # Interpolation along one axis is linear, so it is a matrix (coarse points, pixels).
    weights = np.array([np.interp(axis_deg, coarse, one_point) for one_point in np.eye(side)])
    return weights.T @ gains @ weights


def _shares_left_by_an_echo(result: Localization, directions: Array) -> Array:
    """Of the position's variance, after each direction's best echo has had a typical time."""
    belief = belief_of(result.fit)
    forecast = in_directions(belief, directions, np.zeros(0), Light.of(result.experiment))
    forecast = dataclasses.replace(forecast, is_usable=np.ones_like(forecast.is_usable))
    design = Design.of(belief, [forecast])
    gained_nm2 = design.gains_alone(design.options(forecast, 0), typical_time_s(result))
    return 1 - gained_nm2.reshape(len(directions), -1).max(axis=1) / design.variance_nm2


def spare_direction(experiment: Experiment) -> Array:
    """A direction (3,) for one more field. It is rounded for typing, so its length is only near 1.

    Usable directions come first, then those within the magnet's reach, and then those furthest from
    every field in use. A field and its reverse count as the same. Round numbers on the upper
    hemisphere are tried first. If none is usable and in reach, the reach itself is searched.
    """
    first, reach_deg = experiment.field_directions[0], experiment.plan.max_tilt_deg
    upper = np.round(even_directions(_TRIED_DIRECTIONS, 90.0), 2)
    nearby = np.round(directions_around(first, _TRIED_DIRECTIONS, reach_deg), DIRECTION_DECIMALS)
    for directions in (upper, np.vstack([upper, nearby])):
        conditions = trial_conditions(experiment, unit(directions), safety=_SAFETY)
        is_usable = allows_local_rows(conditions)
        cosines = unit(directions) @ experiment.field_directions.T
        is_in_reach = cosines[:, 0] >= np.cos(np.radians(reach_deg))
        if (is_usable & is_in_reach).any():
            break
    # A cosine is at most 1, so these weights put usable first, in reach second and far away last.
    merit = 4 * is_usable + 2 * is_in_reach - np.abs(cosines).max(axis=1)
    return directions[np.argmax(merit)] + 0.0  # the sum turns −0.0 into 0.0
