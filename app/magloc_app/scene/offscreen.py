"""OpenGL drawn into a picture.

One OpenGL widget makes Qt compose its whole window through OpenGL, so that every changed label
costs a frame. Giving it a native window avoids that, but leaves closed menus painted on X11. A
picture in a plain widget has neither fault.
"""

from collections.abc import Callable
from functools import cache

from OpenGL import GL
from PySide6.QtCore import QSize
from PySide6.QtGui import QGuiApplication, QImage, QOffscreenSurface, QOpenGLContext
from PySide6.QtOpenGL import QOpenGLFramebufferObject


@cache
def _shared() -> tuple[QOpenGLContext, QOffscreenSurface]:
    application = QGuiApplication.instance()
    context, surface = QOpenGLContext(application), QOffscreenSurface(None, application)
    surface.create()
    context.create()
    return context, surface


def current_context() -> QOpenGLContext:
    context, surface = _shared()
    context.makeCurrent(surface)
    return context


def rendered(size_pixels: QSize, draw: Callable[[], None]) -> QImage:
    current_context()
    buffer = QOpenGLFramebufferObject(size_pixels)
    buffer.bind()
    GL.glViewport(0, 0, size_pixels.width(), size_pixels.height())
    draw()
    image = buffer.toImage().convertToFormat(QImage.Format.Format_RGB32)
    buffer.release()
    return image
