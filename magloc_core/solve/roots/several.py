"""Starting points for several sources. Their factors add, so tuples are built from a library."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.geometry import dot
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.sensor import qubit_positions_nm
from magloc_core.solve.inference.parameters import POSITION
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import TINY
from magloc_core.solve.roots.starts import scattered_points

#: Each turn of the search compares every tuple with every point, so its time is their product.
_LIBRARY = 2000
_TUPLES = 1000
_DRAWN_PER_KEPT = 3  # points are drawn in excess, since some are ruled out
_TUPLES_PER_START = 3  # so many survive for each start wanted, since some turn out the same
_COARSENESS = 0.05  # by how much the library's nearest point may miss a factor
_TOO_STRONG_SIGMAS = 5  # a point whose η11 or η22 exceeds the measured one by more is ruled out


class _Library(NamedTuple):
    """The factors of all fields are flattened, and divided by their errors."""

    places_nm: Array  # (points, 3)
    factors: Array  # (points, factors), of a source with the stated spins at each place
    measured: Array  # (factors,)


def several_starts(sought: Problem, count: int) -> Array:
    """Up to `count` starting vectors for several sources, shape (starts, size).

    Half are the best `_tuples` after 2 × sources − 2 turns. Those turns replace every source once,
    and then all but the last two again, which were chosen with the others in place. Such tuples
    crowd into few minima. So the rest are the best after one turn, which replaces only the first
    source and leaves the others random.
    """
    refined = _tuples(sought, 2 * sought.sources - 2, count // 2)
    return np.concatenate([refined, _tuples(sought, 1, count - len(refined))])


def _tuples(sought: Problem, turns: int, count: int) -> Array:
    """Up to `count` starts, by coordinate descent on |measured − Σ s v|² from random tuples.

    Each source has the factors v of a library point, and a strength s. A turn replaces one source.
    If the others leave the rest r, a point lowers |r|² by s (2 r·v − s v·v), which is most at
    s = r·v / v·v. After each turn the worse half of the tuples is dropped.

    At least `_TUPLES_PER_START` × `count` tuples always stay. A strength is 1 unless the spin count
    is fitted. Then it is kept within that count's range, and starts at |measured| / (sources ×
    |v|). Tuples of the same points count once, and the best come first. The shape is (starts,
    size).
    """
    places_nm, vectors, measured = _library(sought)
    least = most = 1.0  # a source's strength, as a multiple of the stated one
    if sought.fits_spins:
        least, most = (
            np.array(sought.table.ranges["source", "spins"]) / sought.experiment.source.spins
        )
    squares = dot(vectors, vectors) + TINY
    chosen = stream(3).integers(len(vectors), size=(_TUPLES, sought.sources))
    equal_parts = np.sqrt(measured @ measured / squares[chosen]) / sought.sources
    strengths = np.clip(equal_parts, least, most)
    for turn in range(turns):
        source = turn % sought.sources
        strengths[:, source] = 0
        # The axes are t for tuples, s for sources and k for factors.
        rest = measured - np.einsum("ts,tsk->tk", strengths, vectors[chosen])
        overlaps = rest @ vectors.T  # (tuples, points)
        best_strengths = (
            np.clip(overlaps / squares, least, most) if sought.fits_spins else np.ones((1, 1))
        )
        gains = best_strengths * (2 * overlaps - best_strengths * squares)
        tuples = np.arange(len(rest))
        points = gains.argmax(axis=1)
        chosen[:, source] = points
        strengths[:, source] = np.broadcast_to(best_strengths, gains.shape)[tuples, points]
        misfits = dot(rest, rest) - gains[tuples, points]
        kept = np.argsort(misfits)[: max(len(rest) // 2, _TUPLES_PER_START * count)]
        chosen = chosen[kept]
        strengths = strengths[kept]
    _, first_of_each = np.unique(np.sort(chosen), axis=0, return_index=True)
    distinct = np.sort(first_of_each)[:count]
    theta = np.tile(sought.start, (len(distinct), 1))
    columns = sought.table.source_columns  # of each source: x, y, z, and then any ln(spins)
    theta[:, columns[:, :3]] = places_nm[chosen[distinct]]
    if sought.fits_spins:
        theta[:, columns[:, 3]] = np.log(strengths[distinct] * sought.experiment.source.spins)
    return theta


@lru_cache(maxsize=1)
def _library(sought: Problem) -> _Library:
    """`_LIBRARY` scattered places, with the factors that one source would have at each.

    Each factor is divided by √(σ² + (`_COARSENESS` × its natural size)²). Here σ is the measured
    factor's error. It is 0 for data without errors, and infinite for a factor that the data leave
    open, which then has no weight.

    A source of known strength cannot lie where it alone would outshine the data. So places where
    η11 or η22 is more than `_TOO_STRONG_SIGMAS` such errors too large, in any field, are used only
    if the others are too few.
    """
    data = sought.observations
    estimate = data.factors
    alone = Problem(sought.experiment, data, sought.table.only([POSITION]))
    places_nm = scattered_points(alone, _DRAWN_PER_KEPT * _LIBRARY)
    model = alone.forward
    values = model.stated.trying({SOURCE_POSITION: places_nm.T})
    source_line = model.lines[0]
    eta = source_line.factors(values, model.sensor(values), qubit_positions_nm(values))
    # The measured factors are for each stated spin, so these are too.
    eta = np.moveaxis(eta, -1, 0) / sought.experiment.source.spins  # (points, fields, 4)
    error = np.where(np.isfinite(estimate.error), estimate.error * data.has_errors, np.inf)
    error = np.hypot(error, _COARSENESS * factor_scales(estimate.solution))
    excess = ((eta - estimate.solution) / error)[..., :2].max(axis=(1, 2))  # of η11 and η22
    is_ruled_out = (excess > _TOO_STRONG_SIGMAS) & (not sought.fits_spins)
    kept = np.argsort(is_ruled_out, kind="stable")[:_LIBRARY]
    vectors = (eta[kept] / error).reshape(len(kept), -1)
    return _Library(places_nm[kept], vectors, (estimate.solution / error).ravel())
