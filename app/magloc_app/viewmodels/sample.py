"""The diamond's surface and a molecule's body, in 3D and in a slice."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from magloc_app.viewmodels.apparatus import PLANES, Slice
from magloc_app.viewmodels.shapes import Cloud, Segments, Series, Shape, Sheet
from magloc_core.model import Array, Source, Surface

_MOST_DRAWN_ATOMS = 3000
_TURN = np.linspace(0, 2 * np.pi, 49)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_SURFACE_COLOUR = "#8FA3B8"


def _heights_nm(surface: Surface) -> list[float]:
    return [surface.z_nm, *([surface.z_nm + surface.thickness_nm] if surface.thickness_nm else [])]


def surface_shapes(surface: Surface | None, bounds_nm: Array) -> list[Shape]:
    """The plane where the diamond ends, and the rim of any layer on it."""
    if surface is None:
        return []
    (left, front, _), (right, back, top) = bounds_nm
    rims = [
        np.array([(left, front, z), (right, front, z), (right, back, z), (left, back, z)])
        for z in _heights_nm(surface)
        if z <= top
    ]
    faces, up = np.array([[0, 1, 2], [0, 2, 3]]), np.tile([0.0, 0, 1], (4, 1))
    return [
        *(Sheet(rim, faces, up, _SURFACE_COLOUR, 0.1, "Diamond surface") for rim in rims[:1]),
        *(Segments(np.stack([rim, np.roll(rim, 1, 0)], 1), _SURFACE_COLOUR) for rim in rims),
    ]


def body_shapes(sources: Iterable[Source]) -> list[Shape]:
    """Each molecule's atoms, or else three great circles of its ball."""
    shapes: list[Shape] = []
    for source in sources:
        if source.position_nm is None or source.is_point:
            continue
        if source.atoms_nm is not None:
            atoms_nm = source.turned_atoms_nm[:: 1 + len(source.atoms_nm) // _MOST_DRAWN_ATOMS]
            shapes.append(Cloud(source.position_nm + atoms_nm, "faint", "Atoms", 0.55))
            continue
        rings = np.array([np.roll(np.pad(_CIRCLE, [(0, 0), (0, 1)]), k, 1) for k in range(3)])
        rings = source.position_nm + rings * (source.radius_nm or 0)
        ends = np.stack([rings[:, :-1], rings[:, 1:]], axis=2).reshape(-1, 2, 3)
        shapes.append(Segments(ends, "faint", "Molecule", 0.8))
    return shapes


def sample_outlines(surface: Surface | None, sources: Iterable[Source], cut: Slice) -> list[Series]:
    """The surface in an upright slice, and each molecule's ball seen along the slice's normal."""
    first, second, _ = PLANES[cut.plane]
    series = []
    for source in sources:
        if source.position_nm and source.radius_nm:
            x, y = (np.take(source.position_nm, [first, second]) + source.radius_nm * _CIRCLE).T
            series.append(Series(x, y, "#FFFFFF", size=1))
    if surface is not None and second == 2:
        styles: tuple[Literal["line", "dash"], ...] = ("line", "dash")
        for z_nm, style in zip(_heights_nm(surface), styles, strict=False):
            if z_nm <= cut.box_nm[1, 2]:
                series.append(Series(cut.box_nm[:, first], np.full(2, z_nm), "#FFFFFF", "", style))
    return series
