"""A 3D view of named layers of shapes, with a camera, and a point that can be placed by mouse."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain, product
from typing import Any

import numpy as np
from pyqtgraph.opengl.GLViewWidget import GLViewMixin
from PySide6.QtCore import QEvent, QPointF, QSize, QSizeF, Qt, Signal
from PySide6.QtGui import (
    QImage,
    QKeyEvent,
    QMatrix4x4,
    QMouseEvent,
    QOpenGLContext,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QVector3D,
    QWheelEvent,
)
from PySide6.QtWidgets import QMenu, QWidget

from magloc_app.scene.annotations import Annotator, legend_entries, room_beside_legend
from magloc_app.scene.offscreen import current_context, rendered
from magloc_app.scene.solids import Solids
from magloc_app.viewmodels.apparatus import CAMERAS
from magloc_app.viewmodels.shapes import Shape
from magloc_app.widgets import theme
from magloc_app.widgets.exporting import Export, Exportable
from magloc_core.model import Array, from_angles, length

_HALF_VIEW = math.tan(math.radians(12))  # of the height; narrow, so that lengths can be judged
_MARGINS = np.array([96, 52])  # in pixels, for the rulers' numbers
_GRAB_PIXELS, _CLICK_PIXELS = 14, 4
_PRINT_SIZE, _PRINT_SCALE = QSize(800, 560), 4


@lru_cache(maxsize=8)
def _camera_axes(elevation_deg: float, azimuth_deg: float) -> Array:
    """The unit vectors to the right, upwards, and towards the eye."""
    polar_deg = 90 - elevation_deg
    angles = ((90, azimuth_deg + 90), (polar_deg - 90, azimuth_deg), (polar_deg, azimuth_deg))
    return np.array([from_angles(*pair) for pair in angles])


class Scene(GLViewMixin, QWidget, Exportable):
    #: A point chosen by the mouse, and whether the drag goes on.
    placed = Signal(object, bool)
    hovered = Signal(object)
    left = Signal()

    def __init__(self, name: str, hint: str = "") -> None:
        self._is_loaded = self._is_preparing = False
        self._picture: QImage | None = None
        super().__init__()
        self.name, self.hint = name, hint
        self.handle_nm: Array | None = None  # the point that clicks move; None if there is none
        self.frames_drawn = 0
        self.usual_angles = CAMERAS["Oblique"]
        self._layers: dict[str, Sequence[Shape]] = {}
        self._hidden: set[str] = set()
        self._solids, self._legend_labels = Solids(), list[str]()
        self._lit_from: tuple[float, float] | None = None
        self._bounds: Array | None = None
        self._follows_bounds = True  # until the user zooms or pans
        self._pressed_at = self._last_at = QPointF()
        self._gesture = ""
        for item in self._solids.items:
            self.addItem(item)
        self.setCameraPosition(elevation=CAMERAS["Oblique"][0], azimuth=CAMERAS["Oblique"][1])
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setMinimumSize(160, 120)
        self.setMouseTracking(True)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setAccessibleName(name)
        self.enable_menu()

    @property
    def shapes(self) -> list[Shape]:
        return [
            s for name, layer in self._layers.items() if name not in self._hidden for s in layer
        ]

    def show_layers(self, layers: Mapping[str, Sequence[Shape]]) -> None:
        self._layers.update(layers)
        # Hidden layers count too, so that a switch does not move the camera.
        labels = list(legend_entries(chain(*self._layers.values())))
        if labels != self._legend_labels and not self._gesture:
            self._legend_labels = labels
            self._fit()
        self._reload()

    def switch_layer(self, name: str, is_shown: bool) -> None:
        (self._hidden.discard if is_shown else self._hidden.add)(name)
        self._reload()

    def _reload(self) -> None:
        self._is_loaded = False
        self.update()

    def frame(self, low: Array, high: Array) -> None:
        """Name the box that the camera takes in."""
        if self._bounds is None or not np.array_equal(self._bounds, [low, high]):
            self._bounds = np.array([low, high])
            self._fit()

    def use_camera(self, name: str) -> None:
        self._follows_bounds = True
        self.setCameraPosition(elevation=CAMERAS[name][0], azimuth=CAMERAS[name][1])
        self._fit()

    def camera_state(self) -> list[float]:
        angles = [self.opts["elevation"], self.opts["azimuth"]]
        own = (
            [] if self._follows_bounds else [self.opts["distance"], *self.opts["center"].toTuple()]
        )
        return [float(value) for value in angles + own]

    def restore_camera(self, state: Sequence[float]) -> None:
        elevation, azimuth, *own = state or self.usual_angles
        self.setCameraPosition(elevation=elevation, azimuth=azimuth)
        self._follows_bounds = len(own) != 4 or not own[0] > 0
        if not self._follows_bounds:
            self.setCameraPosition(QVector3D(*own[1:]), own[0])
        self._fit()

    def _fit(self, size: QSize | None = None) -> None:
        if self._bounds is None or not self._follows_bounds:
            return
        size = size or self.size()
        low, high = self._bounds
        corners = np.array(list(product(*self._bounds.T)))
        free = room_beside_legend(self._legend_labels, QSizeF(size), self.fontMetrics())
        room = np.maximum(np.array(free.size().toTuple()) - _MARGINS, 40)
        centre, distance = corners.mean(axis=0), float(length(high - low)) / _HALF_VIEW
        for _ in range(6):
            self.setCameraPosition(QVector3D(*centre), distance)
            pixels = self.pixels_of(corners, size)
            off = (pixels.min(axis=0) + pixels.max(axis=0)) / 2 - free.center().toTuple()
            centre = centre + off * [1, -1] @ self._axes()[:2] * self._nm_per_pixel(size)
            distance *= float(np.max(np.ptp(pixels, axis=0) / room))
            distance = max(distance, float(length(high - low)))

    def close_up(self, points_nm: Array) -> None:
        """Look at these points from near by, until a preset camera is chosen."""
        low, high = np.quantile(points_nm, [0.002, 0.998], axis=0)
        self._follows_bounds = False
        self.setCameraPosition(
            QVector3D(*(low + high) / 2), float(length(high - low)) / _HALF_VIEW + 1e-9
        )
        self._zoom(0.8)

    def _nm_per_pixel(self, size: QSize) -> float:
        return 2 * _HALF_VIEW * self.opts["distance"] / max(size.height(), 1)

    def _axes(self) -> Array:
        return _camera_axes(self.opts["elevation"], self.opts["azimuth"])

    def _in_camera(self, points_nm: Array) -> Array:
        """Right, up, and the distance in front of the eye."""
        seen = (points_nm - np.array(self.opts["center"].toTuple())) @ self._axes().T
        return seen * [1, 1, -1] + [0, 0, self.opts["distance"]]

    def pixels_of(self, points_nm: Array, size: QSize | None = None) -> Array:
        size, seen = size or self.size(), self._in_camera(points_nm)
        depth = np.where(seen[:, 2:] > 0, seen[:, 2:], np.nan)
        scale = size.height() / 2 / _HALF_VIEW
        return seen[:, :2] / depth * [scale, -scale] + [size.width() / 2, size.height() / 2]

    def _point_under(self, place: QPointF, level_with_nm: Array) -> Array:
        """The point under the cursor that is as far from the eye as another."""
        seen = self._in_camera(level_with_nm)
        offset = np.array([place.x() - self.width() / 2, self.height() / 2 - place.y()])
        return (
            level_with_nm
            + (offset * seen[2] * 2 * _HALF_VIEW / self.height() - seen[:2]) @ self._axes()[:2]
        )

    def projectionMatrix(self, region: Any, viewport: Any) -> QMatrix4x4:
        # pyqtgraph's field of view is horizontal; a wide scene should keep its height instead.
        self.opts["fov"] = 2 * math.degrees(
            math.atan(_HALF_VIEW * viewport[2] / max(viewport[3], 1))
        )
        return super().projectionMatrix(region, viewport)

    def _prepare(self, colours: theme.Colours, pixel_scale: float) -> None:
        self._is_preparing = True
        if not self._is_loaded:
            self._is_loaded, self._lit_from = True, None
            self.opts["bgcolor"] = colours.of("paper").getRgbF()
            self._solids.load(self.shapes, colours, pixel_scale)
        if self._lit_from != (angles := (self.opts["elevation"], self.opts["azimuth"])):
            self._lit_from = angles
            self._solids.face_camera(self._axes()[2])
        self._is_preparing = False

    def update(self) -> None:  # type: ignore[override]
        if not self._is_preparing:  # or each frame's own changes would ask for another
            self._picture = None
            super().update()

    def isValid(self) -> bool:
        """pyqtgraph asks whether it may use OpenGL now. It may only while a picture is drawn."""
        return False

    def context(self) -> QOpenGLContext:
        return current_context()

    def _drawn(self, size: QSize, scale: float, colours: theme.Colours, hint: str) -> QImage:
        self._prepare(colours, scale)
        area = (0, 0, size.width(), size.height())

        def draw_solids() -> None:
            self.initializeGL()
            self.paint(region=area, viewport=area)

        image = rendered(size * scale, draw_solids)
        image.setDevicePixelRatio(scale)
        with QPainter(image) as painter:
            painter.setFont(self.font())
            annotator, shapes = Annotator(painter, QSizeF(size), colours), self.shapes
            annotator.legend(shapes)
            annotator.scale_bar(self._nm_per_pixel(size))
            annotator.hint(hint)
            annotator.shapes(shapes, partial(self.pixels_of, size=size))
        return image

    def picture(self) -> QImage:
        """As it is on screen."""
        scale = self.devicePixelRatioF()
        if self._picture is None or self._picture.size() != self.size() * scale:
            self._picture = self._drawn(self.size(), scale, theme.current(), self.hint)
            self.frames_drawn += 1
        return self._picture

    def paintEvent(self, event: QPaintEvent) -> None:
        picture = self.picture()
        with QPainter(self) as painter:
            painter.drawImage(0, 0, picture)

    def printed(self) -> QImage:
        """On white, at a high resolution, with its labels."""
        self._fit(_PRINT_SIZE)
        self._is_loaded = False
        image = self._drawn(_PRINT_SIZE, _PRINT_SCALE, theme.LIGHT, "")
        image.setDevicePixelRatio(1)
        self._fit()
        self._reload()
        return image

    def exports(self) -> list[Export]:
        return [Export("the picture", ".png", self.printed, draws=True)]

    def add_own_actions(self, menu: QMenu) -> None:
        for name in CAMERAS:
            menu.addAction(f"{name} view", partial(self.use_camera, name))

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._fit()
        super().resizeEvent(event)

    def leaveEvent(self, event: QEvent) -> None:
        self.left.emit()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() == QEvent.Type.PaletteChange:
            self._reload()

    def _is_on_handle(self, place: QPointF) -> bool:
        if self.handle_nm is None:
            return False
        return bool(
            length(self.pixels_of(self.handle_nm[None])[0] - place.toTuple()) < _GRAB_PIXELS
        )

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._pressed_at = self._last_at = event.position()
        is_left, is_plain = event.button() == Qt.MouseButton.LeftButton, not event.modifiers()
        if is_left and is_plain:
            self._gesture = "carry" if self._is_on_handle(event.position()) else "click"
        else:
            self._gesture = "" if event.button() == Qt.MouseButton.RightButton else "pan"

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        place, step = event.position(), event.position() - self._last_at
        self._last_at = place
        if (
            self._gesture == "click"
            and (place - self._pressed_at).manhattanLength() > _CLICK_PIXELS
        ):
            self._gesture = "turn"
        if self._gesture == "turn":
            self.orbit(-0.4 * step.x(), 0.4 * step.y())
        elif self._gesture == "pan":
            self._follows_bounds = False
            self.pan(step.x(), step.y(), 0, relative="view")
        elif self.handle_nm is not None:
            point = self._point_under(place, self.handle_nm)
            self.hovered.emit(point)
            if self._gesture == "carry":
                self.placed.emit(point, True)
            else:
                self.setCursor(
                    Qt.CursorShape.OpenHandCursor
                    if self._is_on_handle(place)
                    else Qt.CursorShape.CrossCursor
                )

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        gesture, self._gesture = self._gesture, ""
        if gesture in ("click", "carry") and self.handle_nm is not None:
            self.placed.emit(self._point_under(event.position(), self.handle_nm), False)

    def _zoom(self, factor: float, towards_nm: Array | None = None) -> None:
        self._follows_bounds = False
        centre = np.array(self.opts["center"].toTuple())
        if self._bounds is not None:  # beyond these limits single precision shows nothing
            size = float(length(self._bounds[1] - self._bounds[0]))
            factor = (
                np.clip(factor * self.opts["distance"], 1e-3 * size, 100 * size)
                / self.opts["distance"]
            )
        if towards_nm is not None:
            centre = towards_nm + (centre - towards_nm) * factor
        self.setCameraPosition(QVector3D(*centre), float(self.opts["distance"] * factor))

    def wheelEvent(self, event: QWheelEvent) -> None:
        level = (
            np.array(self.opts["center"].toTuple()) if self.handle_nm is None else self.handle_nm
        )
        self._zoom(0.9985 ** event.angleDelta().y(), self._point_under(event.position(), level))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        key = Qt.Key
        turns = {
            key.Key_Left: (5, 0),
            key.Key_Right: (-5, 0),
            key.Key_Up: (0, -5),
            key.Key_Down: (0, 5),
        }
        if event.key() in turns:
            self.orbit(*turns[key(event.key())])
        elif event.text() in ("+", "=", "-"):
            self._zoom(1.2 if event.text() == "-" else 1 / 1.2, self.handle_nm)
        else:
            event.ignore()

    def keyReleaseEvent(self, event: QKeyEvent) -> None:
        event.ignore()
