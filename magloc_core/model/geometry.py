"""Vectors, directions and rotations."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, Vector

_CYCLES = np.array([[1, 2, 0], [2, 0, 1]])


def dot(a: Array, b: Array) -> Array:
    """Scalar products along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: ArrayLike) -> Array:
    array = np.asarray(vectors, dtype=float)
    return np.asarray(array / length(array)[..., None])


def cross(a: Array, b: Array) -> Array:
    """As `numpy.cross`, without its overhead on small arrays."""
    a_after, a_before, b_after, b_before = (
        each.take(order, axis=-1) for each in (a, b) for order in _CYCLES
    )
    return np.asarray(a_after * b_before - a_before * b_after)


def as_vector(values: ArrayLike) -> Vector:
    x, y, z = np.asarray(values, dtype=float).tolist()
    return (x, y, z)


def normal_pair(direction: Array) -> Array:
    """Two unit vectors, shape (2, 3), that make a right-handed frame with a unit direction."""
    helper = np.eye(3)[np.argmin(np.abs(direction))]
    first = unit(helper - direction * (helper @ direction))
    return np.array([first, cross(direction, first)])


def rotation(axis: ArrayLike, angle_deg: float) -> Array:
    """The matrix of a right-handed rotation."""
    generator = cross(np.eye(3), unit(axis))
    angle = np.radians(angle_deg)
    turn = np.sin(angle) * generator + (1 - np.cos(angle)) * generator @ generator
    return np.asarray(np.eye(3) + turn)


def angle_between_deg(a: Array, b: Array) -> float:
    return float(np.degrees(np.arctan2(length(cross(a, b)), a @ b)))


def from_angles(polar_deg: float, azimuth_deg: float) -> Vector:
    polar, azimuth = np.radians([polar_deg, azimuth_deg])
    vector = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    return as_vector(np.round(vector, 15) + 0.0)


def to_angles(direction: ArrayLike) -> tuple[float, float]:
    """The polar angle from +z and the azimuth from +x, in degrees."""
    x, y, z = unit(direction)
    return float(np.degrees(np.arctan2(np.hypot(x, y), z))), float(np.degrees(np.arctan2(y, x)))


@cache
def even_directions(count: int, max_polar_deg: float = 180.0) -> Array:
    """Unit vectors spread evenly, on a Fibonacci spiral, over a cap around +z."""
    index = np.arange(count) + 0.5
    z = 1 - index / count * (1 - np.cos(np.radians(max_polar_deg)))
    azimuth = np.pi * (1 + np.sqrt(5)) * index
    across = np.sqrt(1 - z * z)
    directions = np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), z])
    directions.flags.writeable = False
    return directions
