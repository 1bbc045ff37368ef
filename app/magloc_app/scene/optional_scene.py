"""A 3D scene where OpenGL works, and nothing where it does not."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from PySide6.QtWidgets import QMenu, QPushButton

from magloc_app.state.workspace import Workspace

if TYPE_CHECKING:
    from magloc_app.scene.view import Scene


def make_scene(workspace: Workspace, name: str, hint: str = "") -> "Scene | None":
    if workspace.opengl_problem:
        return None
    from magloc_app.scene.view import Scene  # PyOpenGL may not even import without a driver

    return Scene(name, hint)


def camera_button(scene: "Scene", close_up: Callable[[], None]) -> QPushButton:
    result = QPushButton("Camera")
    result.setToolTip("Look at the whole scene from a preset direction, or closely at the source")
    result.setMenu(menu := QMenu(result))
    scene.add_own_actions(menu)
    menu.addAction("Close-up", close_up)
    return result
