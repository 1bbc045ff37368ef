"""The solid part of a 3D scene, as a fixed few OpenGL items."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph.opengl as gl
from OpenGL import GL

from magloc_app.viewmodels.shapes import Cloud, Segments, Shape, Sheet
from magloc_app.widgets.theme import Colours
from magloc_core.model import Array, unit

# Nothing hides behind anything: faces are sorted instead, which blends crossing sheets rightly.
_BLENDED = {
    GL.GL_DEPTH_TEST: False,
    GL.GL_BLEND: True,
    GL.GL_CULL_FACE: False,
    "glBlendFuncSeparate": (GL.GL_SRC_ALPHA, GL.GL_ONE_MINUS_SRC_ALPHA, GL.GL_ONE, GL.GL_ONE),
}


def _rgba(colours: Colours, colour: str | Array, opacity: float, count: int) -> Array:
    result = np.full((count, 4), opacity, dtype=np.float32)
    result[:, :3] = (
        np.array(colours.of(colour).getRgbF())[:3] if isinstance(colour, str) else colour
    )
    return result


class Solids:
    def __init__(self) -> None:
        self._thin, self._bold = (
            gl.GLLinePlotItem(mode="lines", antialias=True, glOptions=_BLENDED) for _ in range(2)
        )
        self._mesh = gl.GLMeshItem(computeNormals=False, glOptions=_BLENDED)
        self._dots = gl.GLScatterPlotItem(glOptions=_BLENDED)
        self.items: list[Any] = [self._thin, self._mesh, self._bold, self._dots]
        for order, item in enumerate(self.items):
            item.setDepthValue(order)
        self._sheets: tuple[Array, ...] = ()

    def load(self, shapes: Sequence[Shape], colours: Colours, pixel_scale: float) -> None:
        for item, bold, width in ((self._thin, False, 1.0), (self._bold, True, 1.8)):
            lines = [
                s for s in shapes if isinstance(s, Segments) and s.bold == bold and len(s.ends)
            ]
            item.setVisible(bool(lines))
            if lines:
                item.setData(
                    pos=np.concatenate([s.ends.reshape(-1, 3) for s in lines]),
                    color=np.concatenate(
                        [_rgba(colours, s.colour, s.opacity, 2 * len(s.ends)) for s in lines]
                    ),
                    width=width * pixel_scale,
                )
        clouds = [s for s in shapes if isinstance(s, Cloud) and len(s.points)]
        self._dots.setVisible(bool(clouds))
        if clouds:
            self._dots.setData(
                pos=np.concatenate([s.points for s in clouds]),
                color=np.concatenate(
                    [_rgba(colours, s.colour, s.opacity, len(s.points)) for s in clouds]
                ),
                size=3 * pixel_scale,
            )
        sheets = [s for s in shapes if isinstance(s, Sheet) and len(s.faces)]
        self._mesh.setVisible(bool(sheets))
        self._sheets = ()
        if sheets:
            firsts = np.cumsum([0, *(len(s.vertices) for s in sheets)])
            self._sheets = (
                np.concatenate([s.vertices for s in sheets]).astype(np.float32),
                np.concatenate(
                    [s.faces + first for s, first in zip(sheets, firsts, strict=False)]
                ).astype(np.uint32),
                np.concatenate([s.normals for s in sheets]).astype(np.float32),
                np.concatenate(
                    [_rgba(colours, s.colour, s.opacity, len(s.vertices)) for s in sheets]
                ),
            )

    def face_camera(self, towards_eye: Array) -> None:
        """Light the sheets, and order their faces from far to near."""
        if not self._sheets:
            return
        vertices, faces, normals, base = self._sheets
        eye = towards_eye.astype(np.float32)
        lit = base.copy()
        lit[:, :3] *= 0.68 + 0.36 * np.abs(normals @ unit(eye + np.array([0.2, 0, 0.7])))[:, None]
        # Glass is denser where it is seen edge-on, which outlines each sheet.
        lit[:, 3] = 1 - (1 - base[:, 3]) ** (1 / np.maximum(np.abs(normals @ eye), 0.25))
        depth = vertices @ eye
        order = np.argsort(depth[faces[:, 0]] + depth[faces[:, 1]] + depth[faces[:, 2]])
        self._mesh.setMeshData(
            vertexes=vertices, faces=faces[order], vertexColors=np.minimum(lit, 1)
        )
