import sys

import pytest
from PySide6.QtGui import QImage
from support import magloc


@pytest.mark.slow
def test_the_self_test(qapp, tmp_path):
    done = magloc("--self-test", "--screenshot", tmp_path / "window.png")
    assert (done.returncode, "drew it in 3D" in done.stdout) == (0, True), done.stderr
    assert QImage(str(tmp_path / "window.png")).width() > 1000


@pytest.mark.skipif(sys.platform != "linux", reason="X11's switches")
@pytest.mark.slow
def test_a_display_without_opengl_and_no_display_at_all():
    done = magloc("--self-test", QT_XCB_GL_INTEGRATION="none")
    assert (done.returncode, "slice view, since this display has no OpenGL" in done.stdout) == (
        0,
        True,
    ), done.stderr
    done = magloc("--self-test", DISPLAY="", WAYLAND_DISPLAY="")
    assert (done.returncode, "no window can be opened" in done.stderr) == (1, True)
