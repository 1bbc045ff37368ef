"""Whether OpenGL works, asked in a process of its own, since a broken driver aborts the asker."""

import subprocess
import sys

PROBE_FLAG = "--probe-opengl"
NO_DISPLAY = "no window can be opened"
_WINDOW_OK, _OPENGL_OK = "window", "opengl"
_PATIENCE_S = 20


def report_opengl() -> int:
    """The probe itself. It prints how far it gets."""
    from PySide6.QtGui import QGuiApplication, QOffscreenSurface, QOpenGLContext

    application = QGuiApplication(["magloc"])
    print(_WINDOW_OK, flush=True)
    context, surface = QOpenGLContext(), QOffscreenSurface()
    surface.create()
    if application.platformName() in ("offscreen", "minimal"):
        print(f"Qt's {application.platformName()} platform draws no OpenGL")
    elif not (context.create() and context.makeCurrent(surface)):
        print("this display has no OpenGL, as is common over a remote desktop")
    elif (version := context.format().version()) < (2, 1) and not context.isOpenGLES():
        print("the driver has OpenGL {}.{}, and 2.1 is needed".format(*version))
    else:
        print(_OPENGL_OK)
    sys.stdout.flush()
    return 0


class Probe:
    """Starts at once, so that it runs while the program is still loading."""

    def __init__(self) -> None:
        program = (
            [sys.executable]
            if getattr(sys, "frozen", False)
            else [sys.executable, "-m", "magloc_app"]
        )
        self._process = subprocess.Popen(
            [*program, PROBE_FLAG],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self.complaints = ""

    def problem(self) -> str:
        """Empty if all is well."""
        try:
            output, self.complaints = self._process.communicate(timeout=_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.communicate()
            return "the OpenGL driver does not answer"
        lines = output.splitlines()
        if _WINDOW_OK not in lines:
            return NO_DISPLAY
        return {_OPENGL_OK: "", _WINDOW_OK: "the OpenGL driver crashes"}.get(lines[-1], lines[-1])
