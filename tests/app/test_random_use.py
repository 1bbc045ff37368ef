"""Random actions must leave no exception, no thread, no widget and no heap behind."""

import gc
import os
import random
import sys
from functools import lru_cache

import pytest
from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QLabel,
    QPushButton,
    QToolButton,
    QWidget,
)
from support import CASE, forget_what_was_played
from test_other_tabs import PAGES

from magloc_app.panels.setup import PANEL_NAMES
from magloc_app.scene.view import Scene
from magloc_app.state.examples import examples
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.prompts import breathe

ACTIONS = int(os.environ.get("MAGLOC_RANDOM_ACTIONS", "400"))
TEXTS = ["0", "1", "2", "-1", "0.5", "3,5", "8", "45", "200", "1e-3", "1e4", "", "abc", "nan"]
MENU = [
    "Undo",
    "Undo",
    "Undo",
    "Redo",
    "Cancel",
    "Recompute",
    "Start a scan",
    "Pause or resume",
    "Take one read",
    "Stop the scan",
    "Measure as advised",
    "Simulate the data",
    "Add a row",
    "Make a Null setup",
    "Type in factors",
    "Delete the shown scan",
    "Copy as Python",
    "Save",
]


def first_button(dialog):
    dialog.buttons()[0].click() if hasattr(dialog, "text") else dialog.reject()


def opens_more(button):
    return getattr(button, "menu", lambda: None)() or button.text() in (
        "New",
        "Open",
        "Figure",
        "Report",
    )


def act(user, rng, session_path):
    def any_of(*kinds):
        found = [
            w
            for w in user.window.findChildren(QWidget)
            if isinstance(w, kinds) and w.isVisible() and w.isEnabled()
        ]
        return rng.choice(found) if found else None

    user.answers = [first_button] * 5
    match rng.choices(range(8), [22, 22, 10, 5, 12, 12, 12, 5])[0]:
        case 0 if entry := any_of(Entry):
            entry.setText(rng.choice(TEXTS))
            QTest.keyClick(entry, Qt.Key.Key_Return)
        case 1:
            user.menu(rng.choice(MENU), settle=False)
        case 2:
            user.window.page(*rng.choice(PAGES))
        case 3:
            user.window.commands.reveal_panel(rng.choice(PANEL_NAMES))
        case 4 if view := any_of(Scene, Plot):
            places = [(rng.random() * view.width(), rng.random() * view.height()) for _ in range(3)]
            user.drag(
                view if isinstance(view, Scene) else view.viewport(), *places[: rng.choice([1, 3])]
            )
        case 5 if (box := any_of(QComboBox)) and box.count():
            box.setCurrentIndex(rng.randrange(box.count()))
        case 6 if button := any_of(QCheckBox, QPushButton, QToolButton):
            if not button.text().endswith("…") and not opens_more(button):
                button.click()
        case 7:
            files = [[CASE / "eta.csv"], [CASE / "experiment.toml"], [session_path]]
            if rng.random() < 0.5:
                user.window.files.open(rng.choice(files))
            else:
                user.menu(rng.choice(examples()).title, settle=False)
    breathe()


def footprint(user):
    """Python's live blocks and Qt's objects, with every page up to date on the first example."""
    user.workspace.runner.stop()
    user.workspace.jobs.cancel()
    user.answers = ["Discard"]
    user.menu(examples()[0].title)
    user.open_folds()
    for keys in PAGES:
        user.window.page(*keys)
        user.settle()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    # The caches have limits, but take thousands of actions to fill.
    forget_what_was_played()
    for each in gc.get_objects():
        if type(each) is type(lru_cache(abs)) and each.cache_parameters()["maxsize"]:
            each.cache_clear()
    gc.collect()
    # A label makes its five helpers when it first shows text, which may come at any time.
    helpers = sum(len(label.findChildren(QObject)) for label in user.window.findChildren(QLabel))
    return sys.getallocatedblocks(), len(user.window.findChildren(QObject)) - helpers


@pytest.mark.slow
def test_random_actions(user, tmp_path):
    rng = random.Random(1)
    user.save_dialog_gives(session_path := tmp_path / "work.magloc")
    user.menu("Save")
    warming = min(ACTIONS // 2, 400)
    for _ in range(warming):  # fills the caches, and makes what is made on first use
        act(user, rng, session_path)
    blocks, objects = footprint(user)
    for _ in range(ACTIONS - warming):
        act(user, rng, session_path)
    later_blocks, later_objects = footprint(user)
    print(f"{ACTIONS:,} random actions passed; blocks grew by {later_blocks / blocks - 1:.1%}")
    assert user.analysis.result.status == "unique"
    assert later_blocks < 1.03 * blocks
    assert later_objects < 1.05 * objects
