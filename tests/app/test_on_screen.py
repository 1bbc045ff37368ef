"""The program under a window manager, worked by real input and judged by the screen itself."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from PIL import ImageGrab
from screens import new_screen, running

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs X11")


def eventually(condition, what):
    deadline = time.monotonic() + 60
    while not (outcome := condition()):
        assert time.monotonic() < deadline, what
        time.sleep(0.1)
    return outcome


class Desktop:
    def __init__(self, folder):
        self.display = new_screen()
        self.environment = os.environ | {"DISPLAY": self.display, "MAGLOC_DATA_DIR": str(folder)}

    def do(self, *words):
        command = ["xdotool", *map(str, words)]
        return subprocess.run(command, env=self.environment, capture_output=True, text=True).stdout

    def window(self, title):
        return eventually(
            lambda: self.do("search", "--onlyvisible", "--name", title).split(), title
        )[0]

    def area(self, window):
        """Its place as the pointer finds it, which unlike xdotool's own counts the frame once."""
        size = dict(
            line.split("=") for line in self.do("getwindowgeometry", "--shell", window).split()
        )
        found = self.do("mousemove", "--window", window, 0, 0, "getmouselocation", "--shell")
        place = dict(line.split("=") for line in found.split())
        return int(place["X"]), int(place["Y"]), int(size["WIDTH"]), int(size["HEIGHT"])

    def pixels(self):
        return np.asarray(ImageGrab.grab(xdisplay=self.display)).astype(int)

    def at_rest(self):
        """The screen without the status bar, once the answer is on it and nothing moves."""
        seen = []

        def is_still():
            seen.append(self.pixels()[:735])
            has_surfaces = np.sum(np.all(seen[-1] == (0x44, 0x01, 0x54), axis=-1)) > 500
            return (
                has_surfaces
                and len(seen) > 20
                and all((seen[-1] == each).all() for each in seen[-20:])
            )

        eventually(is_still, "the window never came to rest")
        return seen[-1]

    @contextmanager
    def magloc(self):
        with running(sys.executable, "-m", "magloc_app", env=self.environment) as process:
            yield process


@pytest.fixture
def desktop(tmp_path):
    desktop = Desktop(tmp_path)
    with ExitStack() as stack:
        stack.enter_context(running("openbox", env=desktop.environment, stderr=subprocess.DEVNULL))
        time.sleep(0.5)  # a screen ends with its last client, so openbox must be the first
        eventually(lambda: desktop.do("get_num_desktops").strip(), "no window manager")
        yield desktop


def changed_pixels(first, second):
    return int(np.sum(np.abs(first - second).max(axis=-1) > 40))


@pytest.mark.slow
def test_the_window_fits_and_nothing_closed_stays_painted(desktop):
    with desktop.magloc():
        window = desktop.window("MagLoc$")
        desktop.at_rest()
        x, y, width, height = desktop.area(window)
        assert y > 0 and x + width <= 1366 and y + height <= 768
        desktop.do("mousemove", 1000, 50)
        before = desktop.at_rest()
        for keys in ("alt+x", "alt+f", "ctrl+p"):
            desktop.do("key", keys)
            eventually(
                lambda: changed_pixels(before, desktop.pixels()[:735]) > 5000,
                f"{keys} opened nothing",
            )
            desktop.do("key", "Escape")
            eventually(
                lambda: changed_pixels(before, desktop.pixels()[:735]) < 1500,
                f"{keys} left a trace",
            )
            if keys.startswith("alt"):
                desktop.do("key", "Escape")


@pytest.mark.slow
def test_a_floated_dock_is_in_front_after_a_restart(desktop):
    with desktop.magloc() as process:
        window = desktop.window("MagLoc$")
        desktop.at_rest()
        desktop.do("mousemove", 1220, 108, "click", "--repeat", 2, "--delay", 60, 1)
        desktop.do("windowmove", desktop.window("^Answer$"), 700, 100)
        desktop.do("windowactivate", "--sync", window, "key", "ctrl+q")
        assert process.wait(60) == 0
    with desktop.magloc():
        window = desktop.window("MagLoc$")
        desktop.do("windowactivate", "--sync", window)
        time.sleep(1)
        x, y, width, _ = desktop.area(desktop.window("^Answer$"))
        badge = np.all(desktop.at_rest()[y : y + 80, x : x + width] == (0xF0, 0xE4, 0x42), axis=-1)
        assert badge.sum() > 1000
