"""Starting points for several sources. Their factors add, so tuples are built from a library."""

from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.geometry import dot
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.sensor import qubit_positions_nm
from magloc_core.solve.inference.parameters import POSITION
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.roots.starts import scattered_points

_LIBRARY, _TUPLES = 2000, 1000
_COARSENESS = 0.05  # by how much the library's nearest point may miss a factor


def several_starts(sought: Problem, count: int) -> Array:
    """Half are the tuples that best add up to the measured factors. Those crowd into few valleys,
    so the rest are random tuples with only one place chosen to suit the others."""
    refined = _tuples(sought, 2 * sought.sources - 2, count // 2)
    return np.concatenate([refined, _tuples(sought, 1, count - len(refined))])


def _tuples(sought: Problem, turns: int, count: int) -> Array:
    places_nm, vectors, wanted = _library(sought)
    least = most = 1.0  # a source's strength, as a multiple of the stated one
    if sought.fits_spins:
        least, most = (
            np.array(sought.table.ranges["source", "spins"]) / sought.experiment.source.spins
        )
    squares = dot(vectors, vectors) + 1e-300
    chosen = stream(3).integers(len(vectors), size=(_TUPLES, sought.sources))
    strengths = np.clip(np.sqrt(wanted @ wanted / squares[chosen]) / sought.sources, least, most)
    for turn in range(turns):
        source = turn % sought.sources
        strengths[:, source] = 0
        rest = wanted - np.einsum("ts,tsk->tk", strengths, vectors[chosen])
        overlaps = rest @ vectors.T
        best = np.clip(overlaps / squares, least, most) if sought.fits_spins else np.ones((1, 1))
        gains = best * (2 * overlaps - best * squares)
        picks = np.arange(len(rest)), gains.argmax(axis=1)
        chosen[:, source], strengths[:, source] = (
            picks[1],
            np.broadcast_to(best, gains.shape)[picks],
        )
        kept = np.argsort(dot(rest, rest) - gains[picks])[: max(len(rest) // 2, 3 * count)]
        chosen, strengths = chosen[kept], strengths[kept]
    distinct = np.sort(np.unique(np.sort(chosen), axis=0, return_index=True)[1])[:count]
    theta, columns = np.tile(sought.start, (len(distinct), 1)), sought.table.source_columns
    theta[:, columns[:, :3]] = places_nm[chosen[distinct]]
    if sought.fits_spins:
        theta[:, columns[:, 3]] = np.log(strengths[distinct] * sought.experiment.source.spins)
    return theta


@lru_cache(maxsize=1)
def _library(sought: Problem) -> tuple[Array, Array, Array]:
    """Places, the factors of a source at each, and the measured ones; all weighed by the errors."""
    data, estimate = sought.observations, sought.observations.factors
    alone = Problem(sought.experiment, data, sought.table.only([POSITION]))
    places_nm, model = scattered_points(alone, 3 * _LIBRARY), alone.forward
    values = model.stated.trying({SOURCE_POSITION: places_nm.T})
    eta = model.lines[0].factors(values, model.sensor(values), qubit_positions_nm(values))
    eta = np.moveaxis(eta, -1, 0) / sought.experiment.source.spins
    error = np.where(np.isfinite(estimate.error), estimate.error * data.has_errors, np.inf)
    error = np.hypot(error, _COARSENESS * factor_scales(estimate.solution))
    # A source of known strength cannot lie where it alone would outshine the data.
    excess = ((eta - estimate.solution) / error)[..., :2].max(axis=(1, 2))
    kept = np.argsort((excess > 5) & (not sought.fits_spins), kind="stable")[:_LIBRARY]
    vectors = (eta[kept] / error).reshape(len(kept), -1)
    return places_nm[kept], vectors, (estimate.solution / error).ravel()
