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

_LIBRARY = 20_000
_REACH_NM = 35.0  # from further away an electron turns no echo by a third of a radian
#: The tables are even in asinh(a / this). Neighbouring points differ in a by about as much,
#: relatively, and near a zero of a by a like share of this.
_SCALE_KHZ, _STEP, _ENTRIES = 50.0, 0.01, 480
#: By how many entries the library's nearest point may miss a coupling, and a point of the zoom.
_COARSE_BLUR, _FINE_BLUR = 12, 3
_ZOOMED, _AROUND_EACH, _ZOOM_SHARE = 250, 40, 0.04  # that share of the distance to the pair
_APART_NM = 0.4  # nearer starts fall into the same minimum
#: T1 in µs and the flip chance: a good label, and a poor one.
_USUAL_ELECTRONS = ((150.0, 0.97), (25.0, 0.75))
_PAIRED, _PAIR_PHASE_ERROR = 2500, 0.1  # points that are tried with each other; of each one's phase


@lru_cache(maxsize=4)
def _library_nm(low: Vector, high: Vector, qubits_nm: tuple[Vector, ...]) -> Array:
    """Random points in the box. Their density falls as 1/r³, since the couplings change as 1/r."""
    rng, pair_nm = stream(5), np.array(qubits_nm)
    near = np.clip(pair_nm.mean(axis=0) + _REACH_NM * np.array([[-1], [1]]), low, high)
    points = rng.uniform(near[0], near[1], (12 * _LIBRARY, 3))
    distances_nm = np.maximum(_distances_nm(points, pair_nm), length(np.diff(pair_nm, axis=0)) / 2)
    luck = rng.exponential(size=len(points)) * distances_nm**3
    return points[np.argsort(luck)[:_LIBRARY]][rng.permutation(_LIBRARY)]


def _distances_nm(points_nm: Array, qubits_nm: Array) -> Array:
    return np.minimum(*(length(points_nm - each) for each in qubits_nm))


class Starts:
    """It holds the qubits and the fields where the problem starts them."""

    def __init__(self, problem: Problem) -> None:
        self._data, self._model = problem.observations, problem.observations.stated_model
        self._rows = rows = self._data.rows.settings
        self._qubits_nm = problem.experiment.qubit_positions_nm
        self._box_nm = problem.lower[:3], problem.upper[:3]
        groups, self._group_of_row = np.unique(
            np.column_stack([rows.field - 1, rows.coherence]), axis=0, return_inverse=True
        )
        self._fields = np.searchsorted(self._model.fields, groups[:, 0])
        self._weights = WEIGHTS[groups[:, 1]]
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
        """Of each group for each point, shape (groups, points)."""
        values = self._model.stated
        offsets_nm = points_nm.T - qubit_positions_nm(values)
        own_kHz = electron.couplings_kHz(values, self._model.sensor(values), offsets_nm)
        sizes_kHz = np.abs(np.einsum("gq,gqp->gp", self._weights, own_kHz[self._fields]))
        entries = np.arcsinh(sizes_kHz / _SCALE_KHZ, dtype=np.float32) / _STEP + 0.5
        return np.minimum(entries, _ENTRIES - 1).astype(np.intp)

    def _misfits(self, points_nm: Array, others: Array, blur: int) -> Array:
        """χ², with each group at its best within the blur. `others` is what any other electron
        leaves of each row."""
        misses = (self._ratios * others[:, None] - self._data.value[:, None]) ** 2
        misses /= self._data.error[:, None] ** 2
        is_in_group = self._group_of_row.ravel() == np.arange(len(self._fields))[:, None]
        tables = np.pad((is_in_group @ misses).min(axis=0), [(0, 0), (blur, blur)], "edge")
        tables = np.lib.stride_tricks.sliding_window_view(tables, 2 * blur + 1, 1).min(axis=2)
        return np.take_along_axis(tables, self._entries(points_nm), 1).sum(axis=0)

    def places_nm(self, count: int, beside_nm: Array | None = None) -> Array:
        """The best distinct places for one electron, (count, 3), or for one beside another."""
        others = np.ones(len(self._rows))
        if beside_nm is not None:
            others = self._values(beside_nm[None])[0]
        order = np.argsort(self._misfits(self._points_nm, others, _COARSE_BLUR))
        best_nm = self._points_nm[order[:_ZOOMED]]
        reach_nm = _ZOOM_SHARE * _distances_nm(best_nm, self._qubits_nm)[:, None]
        moves = stream(5, 1).normal(0, 0.6, (_AROUND_EACH, *best_nm.shape))
        around_nm = np.clip((best_nm + reach_nm * moves).reshape(-1, 3), *self._box_nm)
        order = np.argsort(self._misfits(around_nm, others, _FINE_BLUR))
        return _thinned(around_nm[order[: 40 * count]], count)

    def _values(self, points_nm: Array) -> Array:
        """Of a good label at each point, shape (points, rows)."""
        entries = self._entries(points_nm)[self._group_of_row.ravel()]
        return np.take_along_axis(self._ratios[0], entries, 1).T

    def pairs_nm(self, count: int) -> Array:
        """The best distinct places for two, (count, 6). With u and v for each one's values,

            χ² = Σ w (u v − value)² = (w u²)·v² − 2 (w value u)·v + a constant,

        so all pairs take one matrix product. Long echoes count for less, as the points are coarse.
        """
        points_nm, data = self._points_nm[:_PAIRED], self._data
        typical_phases = 1e-6 * np.pi * _SCALE_KHZ * self._rows.duration_ns
        weights = 1 / (data.error**2 + (_PAIR_PHASE_ERROR * typical_phases) ** 2)
        u = self._values(points_nm)
        left = np.hstack([weights * u**2, -2 * weights * data.value * u]).astype(np.float32)
        chi2 = left @ np.hstack([u**2, u]).astype(np.float32).T
        partners = chi2.argmin(axis=1)
        order = np.argsort(chi2[np.arange(_PAIRED), partners])[: 10 * count]
        pairs = np.sort(np.column_stack([order, partners[order]]))
        return _thinned(points_nm[pairs].reshape(-1, 6), count)


def _thinned(points_nm: Array, count: int) -> Array:
    """The first so many that lie apart from all before them."""
    kept: list[Array] = []
    while len(points_nm) and len(kept) < count:
        kept.append(points_nm[0])
        points_nm = points_nm[np.linalg.norm(points_nm - points_nm[0], axis=1) > _APART_NM]
    return np.array(kept)
