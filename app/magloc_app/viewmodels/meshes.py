"""Surfaces and curves on which a function vanishes."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from contourpy import contour_generator
from pyqtgraph import isosurface

from magloc_core.model import Array, dot, length


def box_grid(low: Array, high: Array, side: int) -> Array:
    """Points of shape (side, side, side, 3)."""
    return np.stack(np.meshgrid(*np.linspace(low, high, side).T, indexing="ij"), axis=-1)


def zero_surface(values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Vertices and faces, for values on a `box_grid`."""
    cells, faces = isosurface(np.ascontiguousarray(values, dtype=np.float32), 0.0)
    return low + cells * (high - low) / (np.array(values.shape) - 1), faces.astype(np.int64)


def settled(
    function: Callable[[Array], Array], vertices: Array, cell: float, steps: int
) -> tuple[Array, Array]:
    """Vertices moved onto the true surface by Newton's method, and their normals."""
    offsets = 0.01 * cell * np.vstack([np.zeros(3), np.eye(3)])
    for _ in range(steps):
        values = function(vertices[:, None] + offsets)
        gradient = (values[:, 1:] - values[:, :1]) / (0.01 * cell)
        steepness = length(gradient) + 1e-150
        normals = gradient / steepness[:, None]
        distance = np.clip(values[:, 0] / steepness, -0.4 * cell, 0.4 * cell)
        vertices = vertices - distance[:, None] * normals
    return vertices, normals


def vertex_normals(vertices: Array, faces: Array) -> Array:
    corners = vertices[faces]
    of_faces = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    sums = np.column_stack(
        [np.bincount(faces.ravel(), np.repeat(part, 3), len(vertices)) for part in of_faces.T]
    )
    return sums / (length(sums)[:, None] + 1e-150)


def zero_segments(vertices: Array, faces: Array, values: Array) -> Array:
    """Where values given at a mesh's vertices cross zero. Shape (segments, 2, dimensions)."""
    above = values[faces] > 0
    cut = above != np.roll(above, 1, axis=1)
    ends, starts = faces[cut], np.roll(faces, 1, axis=1)[cut]
    part = values[starts] / (values[starts] - values[ends])
    points = vertices[starts] + part[:, None] * (vertices[ends] - vertices[starts])
    return points.reshape(-1, 2, vertices.shape[1])


def inside_ball(vertices: Array, faces: Array, centre: Array, radius: float) -> tuple[Array, Array]:
    """A mesh cut to a ball, with its edge drawn in to the ball's surface."""
    offsets = vertices - centre
    distance = np.sqrt(dot(offsets, offsets)) + 1e-150
    pulled_in = centre + offsets * np.minimum(1, radius / distance)[:, None]
    return pulled_in, faces[(distance[faces] < radius).any(axis=1)]


@cache
def grid_faces(side: int) -> Array:
    """The triangles of a square grid whose points are numbered row by row."""
    corner = (np.arange(side - 1)[:, None] * side + np.arange(side - 1)).reshape(-1, 1)
    return np.vstack([corner + np.array(turn) for turn in ([0, side, 1], [1, side, side + 1])])


def contour(x: Array, y: Array, values: Array) -> tuple[Array, Array]:
    """The x and y of segment ends, in pairs, where a map [x, y] crosses zero."""
    lines: Any = contour_generator(x, y, values.T, line_type="Separate").lines(0.0)
    ends = np.vstack([np.empty((0, 2)), *(line.repeat(2, axis=0)[1:-1] for line in lines)])
    return ends[:, 0], ends[:, 1]
