"""The fixed furniture of a picture: the box with its rulers, the sensor, the fields, the source."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from magloc_app.viewmodels.shapes import (
    QUBIT_COLOURS,
    YELLOW,
    Arrow,
    Caption,
    Chart,
    ColourScale,
    Heat,
    Mark,
    Segments,
    Series,
    Shape,
)
from magloc_app.viewmodels.ticks import round_ticks
from magloc_core.model import Array, Experiment, length, short

#: Elevation and azimuth, in degrees.
CAMERAS = {
    "Oblique": (24.0, -62.0),
    "Top": (90.0, -90.0),
    "Front": (0.0, -90.0),
    "Side": (0.0, 0.0),
}
PLANES = {"xy": (0, 1, 2), "xz": (0, 2, 1), "yz": (1, 2, 0)}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def box_edges(low: Array, high: Array) -> Segments:
    corners = np.array(list(product(*zip(low, high, strict=True))))
    edges = [(a, b) for a in range(8) for b in range(a) if (a ^ b).bit_count() == 1]
    return Segments(corners[np.array(edges)], "faint", opacity=0.4)


def rulers(
    low: Array,
    high: Array,
    labels: Sequence[str] = ("x (nm)", "y (nm)", "z (nm)"),
    z_values: tuple[float, float] | None = None,
) -> list[Shape]:
    """A grid on a box's floor, and numbers on three edges. `z_values` renumbers its height."""
    size = high - low
    shapes: list[Shape] = [Segments(np.array([[low, low + size * [0, 0, 1]]]), "faint")]
    grid = []
    edges = [(low, [0, -1, -0.3]), (low + size * [1, 0, 0], [1, 0, -0.3]), (low, [-1, -1, 0])]
    for axis, (origin, direction) in enumerate(edges):
        first, last = z_values if axis == 2 and z_values else (low[axis], high[axis])
        along, outward = np.eye(3)[axis] * size, 0.01 * size.max() * np.array(direction)
        for value in round_ticks(first, last, 4 if axis == 2 else 6):
            foot = origin + along * (value - first) / (last - first)
            if axis < 2:
                grid.append([foot, foot + size * [axis and -1, 1 - axis, 0]])
            if value > first + 0.05 * (last - first):
                shapes.append(Caption(foot, outward, short(value)))
        place, outward = (
            (origin + along, 0.01 * along) if axis == 2 else (origin + along / 2, outward)
        )
        shapes.append(Caption(place, outward, labels[axis], is_title=True))
    return [*shapes, Segments(np.array(grid), "faint", opacity=0.25)]


def scene_bounds(experiment: Experiment, focus_nm: Array | None) -> tuple[Array, Array]:
    """The part of the search box around sensor and source, with the sensor always in it."""
    low, high = experiment.box_nm
    qubits = experiment.qubit_positions_nm
    if focus_nm is not None:
        reach = 1.8 * max(float(length(focus_nm - qubits.mean(axis=0))), experiment.separation_nm)
        near_low, near_high = qubits.mean(axis=0) - reach, qubits.mean(axis=0) + reach
        is_much_smaller = np.max(
            np.minimum(high, near_high) - np.maximum(low, near_low)
        ) < 0.6 * np.max(high - low)
        if is_much_smaller and np.all(near_low < high) and np.all(near_high > low) and reach > 0:
            low, high = np.maximum(low, near_low), np.minimum(high, near_high)
    return np.minimum(low, qubits.min(axis=0)), np.maximum(high, qubits.max(axis=0))


def subscripted(symbol: str, number: int) -> str:
    return symbol + str(number).translate(_SUBSCRIPTS)


def sensor_shapes(
    positions_nm: Array,
    axes: Array,
    arrow_nm: float,
    named: bool = True,
    moments: Array | None = None,
) -> list[Shape]:
    """Where a field has tipped a qubit's moment, the arrow is that, and the axis a thin line."""
    shapes: list[Shape] = [Segments(positions_nm[None], "ink", bold=True, opacity=0.6)]
    for index, (position, axis) in enumerate(zip(positions_nm, axes, strict=True)):
        colour, moment = QUBIT_COLOURS[index], axis if moments is None else moments[index]
        is_tipped = not np.allclose(moment, axis)
        name = subscripted("m" if is_tipped else "n", index + 1) * named
        shapes.append(Arrow(position, position + arrow_nm * moment, colour, name))
        shapes.append(Mark(position, "dot", colour, f"Qubit {index + 1}", size=11 if named else 8))
        if is_tipped:
            ends = position + arrow_nm * np.outer([-0.5, 1.25], axis)
            shapes.append(Segments(ends[None], colour, opacity=0.8))
    return shapes


def field_shapes(experiment: Experiment, bounds_nm: Array, shown_index: int) -> list[Shape]:
    low, high = bounds_nm
    foot = low + (high - low) * [0.1, 0.12, 0]
    return [
        Arrow(
            foot,
            foot + 0.17 * np.max(high - low) * direction,
            "ink" if index == shown_index else "faint",
            subscripted("B", index + 1),
        )
        for index, direction in enumerate(experiment.field_directions)
        if index < 6 or index == shown_index
    ]


def source_shapes(experiment: Experiment, label: str = "Simulated source") -> list[Shape]:
    """Each source, with a plumb line that shows its height."""
    shapes: list[Shape] = []
    for source in experiment.sources:
        if source.position_nm is not None:
            position = np.array(source.position_nm)
            foot = np.append(position[:2], experiment.box_nm[0, 2])
            is_main = source is experiment.source
            shapes += [
                Segments(np.array([[foot, position]]), "faint"),
                Mark(foot, "dot", "faint", size=4),
                Mark(
                    position,
                    "star",
                    YELLOW if is_main else "faint",
                    label if is_main else "Other source",
                    size=17,
                ),
            ]
    return shapes


@dataclass(frozen=True, eq=False)
class Slice:
    """A plane through a point, across the search box."""

    plane: str
    through_nm: Array
    box_nm: Array

    def grid(self, side: int) -> tuple[Array, Array, Array]:
        """Its two axes, and its points with the shape (side, side, 3)."""
        first, second, _ = PLANES[self.plane]
        x, y = np.linspace(self.box_nm[0], self.box_nm[1], side).T[[first, second]]
        points = np.tile(self.through_nm.astype(float), (side, side, 1))
        points[..., first], points[..., second] = x[:, None], y
        return x, y, points

    def point_nm(self, x: float, y: float) -> Array:
        point = self.through_nm.astype(float)
        point[list(PLANES[self.plane][:2])] = x, y
        return point

    @property
    def where(self) -> str:
        normal = PLANES[self.plane][2]
        return f"{'xyz'[normal]} = {short(round(self.through_nm[normal], 9), 3)} nm"

    @property
    def labels(self) -> tuple[str, str]:
        return f"{self.plane[0]} (nm)", f"{self.plane[1]} (nm)"

    def blank_chart(self) -> Chart:
        """Only the axes, for placing a first source."""
        x, y, _ = self.grid(200)
        heat = Heat(x, y, np.full((200, 200), np.nan), ColourScale("", 0, 1))
        return Chart(f"Slice at {self.where}", *self.labels, heat=heat, equal_scales=True)

    def flattened(self, shapes: Sequence[Shape]) -> list[Series]:
        """The named marks, seen along the plane's normal."""
        first, second, _ = PLANES[self.plane]
        return [
            Series(
                mark.position[[first]],
                mark.position[[second]],
                mark.colour.replace("ink", "#FFFFFF"),
                style=mark.symbol,
                size=0.85 * mark.size,
                paper_label=mark.label,
            )
            for mark in shapes
            if isinstance(mark, Mark) and mark.label
        ]
