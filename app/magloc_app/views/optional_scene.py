"""A 3D scene where OpenGL works, and nothing where it does not."""

from typing import TYPE_CHECKING

from magloc_app.figures.apparatus import CAMERAS
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Choice

if TYPE_CHECKING:
    from magloc_app.views.scene import Scene


def make_scene(workspace: Workspace, name: str, hint: str = "") -> "Scene | None":
    if workspace.opengl_problem:
        return None
    from magloc_app.views.scene import Scene  # PyOpenGL may not even import without a driver

    return Scene(name, hint)


def camera_choice(scene: "Scene") -> Choice:
    choice = Choice(
        {name: name for name in CAMERAS}, "Look from a preset direction, at the whole scene"
    )
    choice.activated.connect(lambda: scene.use_camera(choice.value))
    return choice
