"""The real window, with real OpenGL. Run under a display: `python3 run.py test` starts one."""

import dataclasses
import gc
import os
import sys
import threading

import pytest
from driving import Driver
from PySide6.QtCore import QEvent
from screens import new_screen
from support import DATA

from magloc_app.shell import application
from magloc_app.shell.window import Window
from magloc_app.state.examples import examples

OPENING = examples()[0]


def pytest_itemcollected(item):
    # Windows side by side would steal the focus. On Linux each worker has a screen of its own.
    if sys.platform != "linux":
        item.add_marker(pytest.mark.xdist_group("window"))


@pytest.fixture(scope="session")
def qapp():
    if sys.platform == "linux" and "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["DISPLAY"] = new_screen()
    return application.create()


@pytest.fixture
def open_window(qapp, qtbot, tmp_path, monkeypatch):
    """Opens windows, and fails the test if one leaves a thread or a question behind."""
    drivers = []
    monkeypatch.setattr("secrets.randbelow", lambda _: 7)  # the seed of a blind scan

    def open_window(opengl_problem="", size=(1366, 740), has_perfect_pulses=True):
        first = str(DATA / "perfect-pulses.toml") if has_perfect_pulses else OPENING.experiment
        examples()[0] = dataclasses.replace(OPENING, experiment=first)
        window = Window(application.use_data_folder(str(tmp_path / "data")), opengl_problem)
        window.resize(*size)
        window.show()
        qtbot.waitExposed(window)
        drivers.append(Driver(window, qtbot, monkeypatch))
        drivers[-1].settle()
        return drivers[-1]

    yield open_window
    examples()[0] = OPENING
    for driver in drivers:
        driver.close()
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()
    assert not [thread.name for thread in threading.enumerate() if "magloc" in thread.name]
    assert not [text for driver in drivers for text in driver.unexpected]


@pytest.fixture
def user(open_window):
    """With tables of coherences from perfect pulses, which are quick and can be typed into."""
    return open_window()


@pytest.fixture
def lab_user(open_window):
    """On the opening example itself, with its programs and photon counts."""
    return open_window(has_perfect_pulses=False)
