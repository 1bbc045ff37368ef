"""Starting places for one electron or two, from a library of points.

Rows of one field and coherence depend on a place only through one coupling. So each such group is
tabulated against that coupling once, and a point then costs a look-up for each group.
"""

from functools import cached_property, lru_cache

import numpy as np

from magloc_core.model.basics import Array, Vector, stream
from magloc_core.model.geometry import as_vector, length
from magloc_core.model.measurements import WEIGHTS
from magloc_core.physics import electron
from magloc_core.physics.sensor import qubit_positions_nm
from magloc_core.solve.inference.problem import Problem

_LIBRARY = 20_000  # more points lie nearer to the true place, and take longer to look up
_DRAWN_PER_KEPT = 12  # uniform points, from which the library is chosen
_REACH_NM = 35.0  # from further away an electron turns no echo by a third of a radian
#: The tables are even in asinh(a / this). Neighbouring points differ in a by about as much,
#: relatively, and near a zero of a by a like share of this.
_SCALE_KHZ = 50.0
_STEP = 0.01
_ENTRIES = 480  # they reach 3 MHz
#: By how many entries the library's nearest point may miss a coupling, and a point of the finer
#: search around the best of those.
_COARSE_TOLERANCE = 12
_FINE_TOLERANCE = 3
#: The finer search scatters points around the best of the library. Its reach is a share of the
#: distance to the nearer qubit, and the scatter's standard deviation is a share of that reach.
_REFINED = 250
_AROUND_EACH = 40
_REFINING_REACH = 0.04
_REFINING_SCATTER = 0.6
#: So many of the best are looked at for each start that is wanted, since many lie close together.
_PLACES_PER_START = 40
_PAIRS_PER_START = 10
_APART_NM = 0.4  # nearer starts fall into the same minimum
#: T1 in µs and the flip chance: a good label, and a poor one.
_USUAL_ELECTRONS = ((150.0, 0.97), (25.0, 0.75))
_PAIRED = 2500  # points that are tried with each other; time and memory grow as its square
_PAIR_PHASE_ERROR = 0.1  # the share by which so few points may miss an echo's phase
_GHZ_PER_KHZ = 1e-6


@lru_cache(maxsize=4)
def _library_nm(low: Vector, high: Vector, qubits_nm: tuple[Vector, ...]) -> Array:
    """`_LIBRARY` fixed random points (points, 3), in random order. They lie in the box, and within
    `_REACH_NM` of the pair's centre along each axis.

    They are chosen from uniform points with the weights 1/r³, since the couplings change by like
    shares over distances in proportion to r. Here r is the distance to the nearer qubit, but at
    least half the qubits' separation, so that the weights stay bounded.
    """
    rng = stream(5)
    pair_nm = np.array(qubits_nm)
    near_low, near_high = np.clip(
        pair_nm.mean(axis=0) + _REACH_NM * np.array([[-1], [1]]), low, high
    )
    points = rng.uniform(near_low, near_high, (_DRAWN_PER_KEPT * _LIBRARY, 3))
    distances_nm = np.maximum(_distances_nm(points, pair_nm), length(np.diff(pair_nm, axis=0)) / 2)
    # The least of exponential variates over weights are a weighted sample without replacement.
    keys = rng.exponential(size=len(points)) * distances_nm**3
    return points[np.argsort(keys)[:_LIBRARY]][rng.permutation(_LIBRARY)]


def _distances_nm(points_nm: Array, qubits_nm: Array) -> Array:
    return np.minimum(*(length(points_nm - each) for each in qubits_nm))


class Starts:
    """The tables of one problem, with the qubits and the fields held where the problem starts them.

    A group is the rows of one field and coherence. An entry is an index into the grid of couplings.
    """

    def __init__(self, problem: Problem) -> None:
        """Sorts the rows into groups, and takes the library of points for the source's box.

        `_group_of_row` (rows,) is each row's group. For each group, `_fields` is its field's place
        among the model's fields, and `_weights` (groups, 2) holds its coherence's (c1, c2).
        """
        self._data = problem.observations
        self._model = problem.observations.stated_model
        self._rows = rows = self._data.rows.settings
        self._qubits_nm = problem.experiment.qubit_positions_nm
        self._box_nm = problem.lower[:3], problem.upper[:3]
        groups, self._group_of_row = np.unique(
            np.column_stack([rows.field - 1, rows.coherence]), axis=0, return_inverse=True
        )
        field_indices, coherences = groups.T
        self._fields = np.asarray(np.searchsorted(self._model.fields, field_indices))
        self._weights = WEIGHTS[coherences]
        self._points_nm = _library_nm(
            *map(as_vector, self._box_nm), tuple(map(as_vector, self._qubits_nm))
        )

    @cached_property
    def _ratios(self) -> Array:
        """Each row's value at each entry, shape (usual electrons, rows, entries)."""
        sizes_kHz = _SCALE_KHZ * np.sinh(_STEP * np.arange(_ENTRIES))
        every_kHz = np.tile(sizes_kHz, (len(self._rows), 1))
        return np.array(
            [
                electron.deer_ratio(self._rows, every_kHz, np.array([t1_us]), np.array([flip]))
                for t1_us, flip in _USUAL_ELECTRONS
            ]
        )

    def _entries(self, points_nm: Array) -> Array:
        """The entry nearest to a = |c1 a_1 + c2 a_2| for each point (points, 3), shape (groups,
        points).

        Here a_q is qubit q's coupling in the group's field, in kHz, and c_q its weight in the
        coherence. The entry is asinh(a / `_SCALE_KHZ`) / `_STEP`, rounded, and at most the last
        one. The axes are g for groups, q for qubits and p for points.
        """
        values = self._model.stated
        offsets_nm = points_nm.T - qubit_positions_nm(values)
        own_kHz = electron.couplings_kHz(values, self._model.sensor(values), offsets_nm)
        sizes_kHz = np.abs(np.einsum("gq,gqp->gp", self._weights, own_kHz[self._fields]))
        entries = np.arcsinh(sizes_kHz / _SCALE_KHZ, dtype=np.float32) / _STEP + 0.5
        return np.minimum(entries, _ENTRIES - 1).astype(np.intp)

    def _misfits(self, points_nm: Array, others: Array, tolerance: int) -> Array:
        """A lenient χ² for one electron at each point (points, 3), shape (points,).

            χ² = Σ ((ratio × others − value) / error)², over the rows

        The ratio is the row's value for that electron alone, from `_ratios`. `others` (rows,) is
        the factor by which any other electron multiplies it. Each group takes whichever of the
        `_USUAL_ELECTRONS` suits it best, and its best entry within `tolerance` entries of the
        point's own. So a point that is only near the true place still fits.
        """
        squares = (self._ratios * others[:, None] - self._data.value[:, None]) ** 2
        squares /= self._data.error[:, None] ** 2  # (usual electrons, rows, entries)
        is_in_group = self._group_of_row.ravel() == np.arange(len(self._fields))[:, None]
        chi2 = (is_in_group @ squares).min(axis=0)  # (groups, entries)
        padded = np.pad(chi2, [(0, 0), (tolerance, tolerance)], "edge")
        least = np.lib.stride_tricks.sliding_window_view(padded, 2 * tolerance + 1, 1).min(axis=2)
        return np.take_along_axis(least, self._entries(points_nm), 1).sum(axis=0)

    def places_nm(self, count: int, beside_nm: Array | None = None) -> Array:
        """Up to `count` distinct places for one electron, best first, shape (places, 3).

        With `beside_nm`, a good label at that place multiplies every row. The library is ranked by
        `_misfits` at the coarse tolerance. Around each of its `_REFINED` best points,
        `_AROUND_EACH` Gaussian points are drawn and clipped to the box. These are ranked at the
        fine tolerance, and the best are thinned to lie `_APART_NM` apart.
        """
        others = np.ones(len(self._rows))
        if beside_nm is not None:
            others = self._values(beside_nm[None])[0]
        order = np.argsort(self._misfits(self._points_nm, others, _COARSE_TOLERANCE))
        best_nm = self._points_nm[order[:_REFINED]]
        reach_nm = _REFINING_REACH * _distances_nm(best_nm, self._qubits_nm)[:, None]
        moves = stream(5, 1).normal(0, _REFINING_SCATTER, (_AROUND_EACH, *best_nm.shape))
        around_nm = np.clip((best_nm + reach_nm * moves).reshape(-1, 3), *self._box_nm)
        order = np.argsort(self._misfits(around_nm, others, _FINE_TOLERANCE))
        return _thinned(around_nm[order[: _PLACES_PER_START * count]], count)

    def _values(self, points_nm: Array) -> Array:
        """Of a good label at each point, shape (points, rows)."""
        entries = self._entries(points_nm)[self._group_of_row.ravel()]
        return np.take_along_axis(self._ratios[0], entries, 1).T

    def pairs_nm(self, count: int) -> Array:
        """Up to `count` distinct pairs of places, shape (pairs, 6), from the library's first
        `_PAIRED` points. With u and v for the rows' values of a good label at each place,

            χ² = Σ w (u v − value)² = (w u²)·v² − 2 (w value u)·v + a constant,

        so all pairs take one matrix product. The points are coarse, so long echoes count for less:
        w = 1 / (error² + (`_PAIR_PHASE_ERROR` π a T)²), for an echo of the length T and the typical
        coupling a = `_SCALE_KHZ`.

        Each point takes its best partner. The best of those pairs are thinned, each with its lower
        index first, so that a pair and its swap count as one.
        """
        points_nm = self._points_nm[:_PAIRED]
        data = self._data
        typical_phases = _GHZ_PER_KHZ * np.pi * _SCALE_KHZ * self._rows.duration_ns  # in radians
        weights = 1 / (data.error**2 + (_PAIR_PHASE_ERROR * typical_phases) ** 2)
        u = self._values(points_nm)
        left = np.hstack([weights * u**2, -2 * weights * data.value * u]).astype(np.float32)
        chi2 = left @ np.hstack([u**2, u]).astype(np.float32).T
        partners = chi2.argmin(axis=1)
        order = np.argsort(chi2[np.arange(_PAIRED), partners])[: _PAIRS_PER_START * count]
        pairs = np.sort(np.column_stack([order, partners[order]]))
        return _thinned(points_nm[pairs].reshape(-1, 6), count)


def _thinned(points_nm: Array, count: int) -> Array:
    """The first so many that lie apart from all before them."""
    kept: list[Array] = []
    while len(points_nm) and len(kept) < count:
        kept.append(points_nm[0])
        points_nm = points_nm[np.linalg.norm(points_nm - points_nm[0], axis=1) > _APART_NM]
    return np.array(kept)
