"""The surfaces on which each factor has its measured value, in 3D and in a slice."""

from dataclasses import replace

import numpy as np

from magloc_app.viewmodels.apparatus import Slice, scene_bounds
from magloc_app.viewmodels.meshes import (
    box_grid,
    contour,
    inside_ball,
    settled,
    zero_segments,
    zero_surface,
)
from magloc_app.viewmodels.shapes import (
    FACTOR_COLOURS,
    FACTOR_LABELS,
    GREEN,
    SOURCE_COLOURS,
    VERMILLION,
    Chart,
    Cloud,
    ColourScale,
    Heat,
    Mark,
    Segments,
    Series,
    Shape,
    Sheet,
)
from magloc_core.model import FACTORS, Array, InputError, Progress, dot, length
from magloc_core.physics import electron_couplings_kHz, factors_in, law_of, stated_sensor
from magloc_core.solve import Localization, Triplet

#: The layers of the curves where two surfaces cross, as in the paper: factors, colour and label.
CURVES = {
    "local_curve": (0, 1, "ink", "Fits both NVs alone"),
    "cross_curve": (2, 3, VERMILLION, "Fits both pair signals"),
}
#: What each factor's surface means, for the legend. The slice has only room for their symbols.
SURFACE_LABELS = tuple(
    f"Fits {words} ({symbol})"
    for words, symbol in zip(
        ("NV 1 alone", "NV 2 alone", "the pair in step", "the pair shifted"),
        FACTOR_LABELS,
        strict=True,
    )
)
COUPLING_LABELS = ("Same coupling to NV 1", "Same coupling to NV 2")
BOTH_LABEL, OTHER_FIELDS_LABEL = "Same to both", "In the other fields"
_FAINT_KHZ, _MOST_OTHER_FIELDS = 5.0, 5


class Mismatch:
    """How far each factor at a point is from its measured value, from −1 to 1."""

    labels: tuple[str, ...] = SURFACE_LABELS
    short_labels: tuple[str, ...] = FACTOR_LABELS
    has_crossing_fields = False  # whether it takes several fields' curves to mark the answer

    def __init__(self, result: Localization, candidate_index: int) -> None:
        self.experiment, estimate = result.experiment, result.observations.factors
        self.eta, self.field_index = estimate.eta, estimate.field_index
        self.focus_nm, self.is_simulated = None, result.measurements.simulated
        if result.candidates:
            self.focus_nm = np.array(result.candidates[candidate_index].position_nm)
            try:
                self.experiment = result.fitted_experiment(candidate_index)
            except InputError:  # a candidate on top of a qubit is still worth drawing
                return
            self.eta = result.source_factors(candidate_index)

    def row_of(self, field_index: int) -> int:
        return int(np.abs(self.field_index - field_index).argmin())

    def __call__(self, points_nm: Array, row: int) -> Array:
        index = int(self.field_index[row])
        sensor = stated_sensor(self.experiment, [index])
        eta = factors_in(self.experiment, sensor, points_nm)[..., 0, :]
        # The whole coupling, unlike its part across the field, vanishes nowhere.
        offsets_nm = points_nm[..., None, :] - self.experiment.qubit_positions_nm
        g = law_of(self.experiment.coupling).g(offsets_nm, sensor.moments[0, ..., 0])
        local = dot(g, g)
        shared = np.sqrt(local[..., :1]) * np.sqrt(local[..., 1:])
        sizes = np.concatenate([local, shared, shared], axis=-1)
        return (eta - self.eta[row]) / (sizes + np.abs(self.eta[row]) + 1e-300)


class CouplingMismatch(Mismatch):
    """For an electron, the sizes of its couplings to the two NVs stand in for η₁₁ and η₂₂."""

    labels, short_labels, has_crossing_fields = COUPLING_LABELS, ("NV 1", "NV 2"), True

    def __init__(self, result: Localization, candidate_index: int) -> None:
        super().__init__(result, candidate_index)
        self.eta = np.full((len(self.field_index), 4), np.nan)
        if self.focus_nm is not None:
            for row, index in enumerate(self.field_index.tolist()):
                self.eta[row, :2] = electron_couplings_kHz(self.experiment, self.focus_nm, index)

    def __call__(self, points_nm: Array, row: int) -> Array:
        own_kHz = electron_couplings_kHz(self.experiment, points_nm, int(self.field_index[row]))
        sizes_kHz, measured_kHz = np.abs(np.tile(own_kHz, 2)), np.abs(self.eta[row])
        return (sizes_kHz - measured_kHz) / (sizes_kHz + measured_kHz + _FAINT_KHZ)


def mismatch_of(result: Localization, candidate_index: int) -> Mismatch:
    return (CouplingMismatch if result.observations.is_deer else Mismatch)(result, candidate_index)


def _other_fields_curves(mismatch: Mismatch, row: int, radius_nm: float) -> list[Shape]:
    """Near the answer, where the two surfaces of each other field cross."""
    assert mismatch.focus_nm is not None
    low, high = mismatch.focus_nm + radius_nm * np.array([[-1], [1]])
    curves: list[Shape] = []
    for other in [k for k in range(len(mismatch.eta)) if k != row][:_MOST_OTHER_FIELDS]:
        vertices, faces = zero_surface(mismatch(box_grid(low, high, 16), other)[..., 0], low, high)
        if len(faces):
            ends = zero_segments(vertices, faces, mismatch(vertices, other)[:, 1])
            is_near = length(ends[:, 0] - mismatch.focus_nm) < radius_nm
            curves.append(Segments(ends[is_near], VERMILLION, OTHER_FIELDS_LABEL, bold=True))
    return curves


def surface_layers(
    mismatch: Mismatch, field_index: int, whole: bool, coarse: bool, progress: Progress
) -> dict[str, list[Shape]]:
    """Each factor's surface, whole or as a disc around the answer, and the two crossing curves."""
    row, focus = mismatch.row_of(field_index), mismatch.focus_nm
    measured = np.flatnonzero(np.isfinite(mismatch.eta[row])).tolist()
    layers: dict[str, list[Shape]] = {name: [] for name in (*FACTORS, *CURVES)}

    def meshes(
        low: Array, high: Array, side: int, factors: list[int]
    ) -> dict[int, tuple[Array, Array, Array]]:
        values, found = mismatch(box_grid(low, high, side), row), {}
        for k in factors:
            progress(k / 4)
            vertices, faces = zero_surface(values[..., k], low, high)
            if len(faces):
                vertices, normals = settled(
                    lambda points, k=k: mismatch(points, row)[..., k],  # type: ignore[misc]
                    vertices,
                    float(np.mean(high - low)) / side,
                    1 if coarse else 2,
                )
                found[k] = (vertices, faces, normals)
        return found

    whole, radius = whole or focus is None, np.inf
    if not whole:
        radius = 0.5 * float(length(focus - mismatch.experiment.qubit_positions_nm).min()) + 1e-12
    wanted = measured if whole else [k for k in measured if k in (0, 2)]
    large = meshes(*scene_bounds(mismatch.experiment, focus), 14 if coarse else 40, wanted)
    for name, (first, second, colour, label) in CURVES.items():
        if first in large and second in measured:
            vertices, faces, _ = large[first]
            ends = zero_segments(vertices, faces, mismatch(vertices, row)[:, second])
            is_near = length(ends[:, 0] - (0 if focus is None else focus)) < 1.5 * radius
            layers[name] = [
                Segments(ends[~is_near], colour, opacity=0.45),
                Segments(
                    ends[is_near],
                    colour,
                    BOTH_LABEL if mismatch.has_crossing_fields else label,
                    bold=True,
                ),
            ]
    if mismatch.has_crossing_fields and focus is not None and not coarse:
        reach_nm = 0.5 * float(length(focus - mismatch.experiment.qubit_positions_nm).min())
        layers["cross_curve"] = _other_fields_curves(mismatch, row, reach_nm)
    if whole or focus is None:
        for k, (vertices, faces, normals) in large.items():
            layers[FACTORS[k]] = [
                Sheet(vertices, faces, normals, FACTOR_COLOURS[k], 0.2, mismatch.labels[k])
            ]
        return layers
    small = meshes(focus - 1.05 * radius, focus + 1.05 * radius, 9 if coarse else 22, measured)
    for k, (vertices, faces, normals) in small.items():
        rim = zero_segments(vertices, faces, length(vertices - focus) - radius)
        layers[FACTORS[k]] = [
            Sheet(
                *inside_ball(vertices, faces, focus, radius),
                normals,
                FACTOR_COLOURS[k],
                0.27,
                mismatch.labels[k],
            ),
            Segments(rim, FACTOR_COLOURS[k], bold=True),
        ]
    return layers


def moved(shapes: list[Shape], shift_nm: Array) -> list[Shape]:
    """A layer of `surface_layers`, shifted as a whole. The faint far parts of its curves would
    then be plainly wrong, so they are left out."""
    sheets = [replace(s, vertices=s.vertices + shift_nm) for s in shapes if isinstance(s, Sheet)]
    lines = [
        replace(s, ends=s.ends + shift_nm) for s in shapes if isinstance(s, Segments) and s.bold
    ]
    return [*sheets, *lines]


def slice_chart(mismatch: Mismatch, cut: Slice, field_index: int, coarse: bool) -> Chart:
    x, y, points = cut.grid(48 if coarse else 160)
    shown = mismatch.row_of(field_index)
    rows = sorted({shown, *range(min(len(mismatch.eta), 6))})
    values = np.array([mismatch(points, row) for row in rows])
    known = np.isfinite(values)
    misfit = np.sqrt(
        np.sum(np.where(known, values, 0) ** 2, axis=(0, 3)) / np.maximum(known.sum(axis=(0, 3)), 1)
    )
    series = [
        Series(
            *contour(x, y, values[rows.index(shown), ..., k]),
            FACTOR_COLOURS[k],
            mismatch.short_labels[k],
            "pairs",
        )
        for k in np.flatnonzero(np.isfinite(mismatch.eta[shown]))
    ]
    scale = ColourScale("Relative misfit", 0.01, 0.6, log=True, reverse=True)
    return Chart(
        f"Slice at {cut.where}",
        *cut.labels,
        series=tuple(series),
        heat=Heat(x, y, misfit, scale),
        equal_scales=True,
        paper_note=f"field {mismatch.field_index[shown] + 1}"
        + (", simulated" if mismatch.is_simulated else ""),
    )


def candidate_shapes(result: Localization, selected: int) -> list[Shape]:
    count = len(result.candidates)
    label = {"unique": "Solution", "inconsistent": "Best fit"}.get(result.status, "Candidates")
    shapes: list[Shape] = []
    for index, candidate in enumerate(result.candidates):
        text, size = str(index + 1) if 1 < count <= 12 else "", 24 if index == selected else 12
        places = [source.position_nm for source in candidate.sources] or [candidate.position_nm]
        shapes += [Mark(np.array(place), "ring", "ink", label, text, size) for place in places]
        if candidate.qubit2_position_nm is not None:
            position = np.array(candidate.qubit2_position_nm)
            size = 20 if index == selected else 10
            shapes.append(
                Mark(position, "ring", FACTOR_COLOURS[1], "Fitted qubit 2", str(index + 1), size)
            )
    return shapes


def cloud_shapes(result: Localization) -> list[Shape]:
    sources = result.experiment.search.sources
    return [
        Cloud(
            result.samples_nm(2500, number),
            colour,
            "Posterior" + (f" {number}" if sources > 1 else ""),
        )
        for number, colour in zip(range(1, sources + 1), SOURCE_COLOURS, strict=False)
        if result.posterior is not None
    ]


def root_shapes(triplet: Triplet) -> list[Shape]:
    shapes: list[Shape] = []
    for root, one, every in zip(
        triplet.roots_nm, triplet.survives_field, triplet.survives_all, strict=True
    ):
        if every:
            shapes.append(Mark(root, "dot", "ink", "Root of every field", size=7))
        elif one:
            shapes.append(Mark(root, "dot", VERMILLION, "Root of this field", size=11))
        else:
            shapes.append(Mark(root, "square", GREEN, "Root of this triplet", size=9))
    return shapes
