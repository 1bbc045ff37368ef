"""File ▸ New: five short steps to the user's own experiment. Nothing changes until the last."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path as FilePath
from typing import Any

import numpy as np
from PySide6.QtCore import QSize, Qt, QTimer
from PySide6.QtGui import QDragEnterEvent, QDropEvent, QKeyEvent
from PySide6.QtWidgets import QDialog, QFormLayout, QRadioButton, QStackedWidget, QWidget

from magloc_app.dialogs.trace import OWN_KINDS, inspected, offer_values
from magloc_app.panels.fields import field_form, field_list
from magloc_app.panels.sensor import sensor_panel
from magloc_app.panels.source import add_properties, add_species
from magloc_app.panels.surface import SurfacePanel
from magloc_app.panels.wiring import PulserPreset
from magloc_app.state.document import Document
from magloc_app.state.jobs import Cancelled
from magloc_app.widgets import prompts
from magloc_app.widgets.controls import Text, button, mark_bad
from magloc_app.widgets.editors import Entry
from magloc_app.widgets.form import Form
from magloc_app.widgets.layouts import flow, scrolling, stack
from magloc_core.files import ReadOptions, Session, load_experiment, load_sensor, parse_number
from magloc_core.model import (
    Experiment,
    InputError,
    Param,
    Path,
    all_replaced,
    naming,
    replaced,
    sentence,
    short,
    with_sensor,
    with_typical_errors_following,
)
from magloc_resources import EXAMPLES

UNTITLED = "Untitled"
_LABEL_HEIGHT_NM = 0.8
_DEPTH = Param("number", "Depth", "", low=0, high=1000)
#: What may be sought: its label, a hint, and the file that it starts from.
_GOALS = {
    "electron": (
        "One electron spin or spin label",
        "A radio tone flips it. A typical pair places it to 0.1 nm in an afternoon.",
        "starter-electron.toml",
    ),
    "nuclei": (
        "A molecule's nuclei",
        "It takes a shallow pair with a long T₂. A real protein takes weeks.",
        "starter.toml",
    ),
}
_STEPS = {
    "What do you want to find?": "The next steps start from values that are typical for it.",
    "Sensor": "Depth, nitrogen and readout decide the lab time. The sample lies towards +z. "
    "Each ± starts at what is typical: type your own, or 0 for a value that is exact.",
    "Fields": "The fields that you measure in, numbered as your data number them. "
    "It takes at least two directions, and three are safer.",
    "Sample": "What do the NVs listen to, and where could it be? "
    "For a value that is not known, press ± and type a range.",
    "Data": "Where will the data come from? All of this can be changed later, in the Setup panel.",
}
_DATA_SOURCES = {
    "plan": ("Plan it first", "Whether it can be done, in how many hours, and what would help"),
    "files": ("Open my files", "Programs with their counts, tables, τ sweeps or qudi files"),
    "typed": ("Type the coherences in", "Into a table that has the usual settings"),
    "folder": ("Watch a folder", "Each file joins as the lab's software writes it"),
    "run": ("Run it with my lab", "MagLoc asks for each measurement, through qudi or a bridge"),
    "calibrate": ("Calibrate the sensor first", "From a proton dip, ODMR lines and oil data"),
    "simulated": (
        "Rehearse on simulated data",
        "A whole run on a simulated bench, with a source that you place",
    ),
}


def _at_depth(experiment: Experiment, depth_nm: float) -> Experiment:
    """With the search box, any layer, and a rehearsal's oil moved to that surface."""
    low, high = experiment.box_nm.copy()
    z_nm = experiment.qubit_positions_nm[:, 2].max() + depth_nm
    low[2], high[2] = z_nm, high[2] + z_nm - low[2]
    changes: dict[Path, Any] = {("search", "min_nm"): low, ("search", "max_nm"): high}
    changes["oil", "depth_nm"] = oil_nm = max(z_nm - experiment.qubit_positions_nm[0, 2], 1)
    changes["oil", "reach_nm"] = max(experiment.oil.reach_nm, min(2 * oil_nm, 1e4))
    if experiment.surface is not None:
        changes["surface", "z_nm"] = z_nm
    return all_replaced(experiment, changes)


def _following_the_pair(before: Experiment, after: Experiment) -> Experiment:
    """When only the NVs have moved, their depth and the box's margins around them are kept."""
    old_nm, new_nm = before.qubit_positions_nm, after.qubit_positions_nm
    if np.array_equal(old_nm, new_nm) or not np.array_equal(before.box_nm, after.box_nm):
        return after
    low, high = after.box_nm.copy()
    low[:2] += (new_nm.min(axis=0) - old_nm.min(axis=0))[:2]
    high[:2] += (new_nm.max(axis=0) - old_nm.max(axis=0))[:2]
    try:
        moved = all_replaced(after, {("search", "min_nm"): low, ("search", "max_nm"): high})
        return _at_depth(moved, _depth_nm(before))
    except InputError:  # a box that is too narrow to follow stays as the user typed it
        return after


def _depth_nm(experiment: Experiment) -> float:
    return float(experiment.box_nm[0, 2] - experiment.qubit_positions_nm[:, 2].max())


def _with_hints(choices: Iterable[tuple[QRadioButton, str]]) -> list[QWidget]:
    widgets: list[QWidget] = []
    for choice, tip in choices:
        choice.setToolTip(tip)
        widgets += [choice, hint := Text(tip, "faint")]
        hint.setContentsMargins(22, 0, 0, 6)
    return widgets


class NewExperimentDialog(QDialog):
    def __init__(self, parent: QWidget, data_source: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("New experiment")
        self.setAcceptDrops(True)
        self.document = Document(self, Session(load_experiment(EXAMPLES / _GOALS["nuclei"][2])), "")
        self.name = Entry("Name", UNTITLED)
        self.name.setToolTip("For the window's title and the report")
        self.heading, self.about, self.reason = Text(bold=True, scale=1.2), Text(), Text(tone="bad")
        self.sources = {key: QRadioButton(label) for key, (label, _) in _DATA_SOURCES.items()}
        self.goals = {key: QRadioButton(label) for key, (label, *_) in _GOALS.items()}
        self.depth_entry = Entry("Depth of the upper NV")
        self.depth_entry.setToolTip(
            "From the upper NV to the surface. Nothing decides the lab time more. The source is "
            "sought above it"
        )
        self.depth_entry.editingFinished.connect(lambda: self.attempt(self._enter_depth))
        self.depth_entry.abandoned.connect(self._follow)
        self._before = self.document.experiment
        self.document.changed.connect(self._follow)
        self._follow()
        self.steps = QStackedWidget()
        for step in (self._goal, self._sensor, self._fields, self._sample, self._data):
            self.steps.addWidget(scrolling(*step(), margin=2))
        self.sources[data_source].setChecked(True)
        self.goals["nuclei"].setChecked(True)
        self.goals["nuclei"].toggled.connect(self._take_goal)
        self.back = button("Back", "The step before", lambda: self.go(-1))
        self.next = button("Next", "Go on", lambda: self.go(1))
        buttons = flow(self.back, self.next, button("Cancel", "Change nothing", self.reject))
        stack(
            self.heading,
            self.about,
            self.steps,
            self.reason,
            buttons,
            grow=self.steps,
            margin=12,
            into=self,
        )
        self.resize(QSize(480, 680).boundedTo(self.screen().availableSize() * 0.9))
        self.document.changed.connect(lambda: self.reason.say(""))
        self.go(0)

    def attempt(self, action: Callable[[], object]) -> None:
        self.reason.say("")
        try:
            action()
        except InputError as error:
            self.reason.say(sentence(error))
        except Cancelled:
            pass

    def _goal(self) -> list[QWidget]:
        return _with_hints((self.goals[key], hint) for key, (_, hint, _) in _GOALS.items())

    def _take_goal(self) -> None:
        goal = next(key for key, choice in self.goals.items() if choice.isChecked())
        self._before = load_experiment(EXAMPLES / _GOALS[goal][2])
        self.document.set_experiment(self._before, "")
        self.sources["typed"].setEnabled(goal == "nuclei")
        if goal == "electron" and self.data_source == "typed":
            self.sources["run"].setChecked(True)

    def _sensor(self) -> list[QWidget]:
        form = QFormLayout(named := QWidget())
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow("Name of the experiment", self.name)
        form.addRow("Depth of the upper NV (nm)", self.depth_entry)
        choose = button(
            "Open a calibrated sensor…",
            "Take the qubits and their errors from a saved calibration",
            lambda: self.attempt(self._open_sensor),
        )
        light = Form(self.document, ("readout",), "photons_per_shot", "contrast", "pulse_length_ns")
        return [
            named,
            Text("Readout and pulser", "faint", bold=True),
            light,
            PulserPreset(self.document),
            self._from_files("an echo's T₂, the isotope, or a Rabi period"),
            sensor_panel(self),
            choose,
        ]

    def _follow(self) -> None:
        before, experiment = self._before, self.document.experiment
        followed = _following_the_pair(before, with_typical_errors_following(before, experiment))
        self._before = followed
        self.depth_entry.setText(short(_depth_nm(followed)))
        mark_bad(self.depth_entry, False)
        if followed != experiment:
            self.document.set_experiment(followed, "")

    def _enter_depth(self) -> None:
        if not self.depth_entry.isModified():
            return
        mark_bad(self.depth_entry, True)
        with naming("depth"):
            depth_nm = _DEPTH.clean(parse_number(self.depth_entry.text().removesuffix("nm")))
            self.document.set_experiment(_at_depth(self.document.experiment, depth_nm), "")
        self._follow()

    def _open_sensor(self) -> None:
        for path in prompts.files_to_open(self, "Open a sensor", "Sensors (*.toml)")[:1]:
            sensor = prompts.wait_for(
                self, "Opening", partial(lambda path, _: load_sensor(path), path)
            )
            with naming(path.name):
                self.document.set_experiment(with_sensor(self.document.experiment, sensor), "")

    def _fields(self) -> list[QWidget]:
        fields = field_list(self, partial(field_form, self.document))
        return [self._from_files("each field's ODMR lines"), fields]

    def _from_files(self, what: str) -> QWidget:
        tip = f"Open your lab's traces, and take {what} from their fits. Or drop them here"
        return button("Take values from my files…", tip, self._choose_traces)

    def _choose_traces(self) -> None:
        self.open_traces(
            prompts.files_to_open(self, "Open ODMR, Rabi or echo files", "All files (*)")
        )

    def open_traces(self, paths: Iterable[FilePath]) -> None:
        def open_one(path: FilePath) -> None:
            found, options = inspected(self, path, ReadOptions())
            if found.kind not in OWN_KINDS:
                raise InputError(
                    f"{path.name} is no ODMR, Rabi or echo trace. Open it after the last step"
                )
            offer_values(self, self.document, path, found, options)

        for path in paths:
            self.attempt(partial(open_one, path))

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        paths = [
            FilePath(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()
        ]
        QTimer.singleShot(0, self, partial(self.open_traces, paths))

    def _sample(self) -> list[QWidget]:
        add_species(source := Form(self.document, ("source",)))
        add_properties(self.document, source, with_line=True, with_electron=True)
        box = Form(self.document, ("search",), "min_nm", "max_nm")
        return [source, SurfacePanel(self), Text("Search box", "faint", bold=True), box]

    def _data(self) -> list[QWidget]:
        return _with_hints(
            (self.sources[key], f"{tip}.") for key, (_, tip) in _DATA_SOURCES.items()
        )

    def go(self, by: int) -> None:
        if (focused := self.focusWidget()) is not None:
            focused.clearFocus()  # so that a value still being typed is entered
        forms = self.steps.findChildren(Form)
        is_marked = any(row.reason.isVisible() for form in forms for row in form.rows)
        if by > 0 and (is_marked or self.depth_entry.isModified()):
            self.reason.say("Mend the marked value first, or press Esc in it.")
            return
        self.reason.say("")
        if (step := self.steps.currentIndex() + by) == len(_STEPS):
            self.accept()
            return
        title, about = list(_STEPS.items())[step]
        self.steps.setCurrentIndex(step)
        self.heading.say(f"{step + 1} of {len(_STEPS)}: {title}")
        self.about.say(about)
        self.back.setEnabled(step > 0)
        self.next.setText("Finish" if step == len(_STEPS) - 1 else "Next")
        (self.name if step == 1 else self.next).setFocus()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        # In an entry, Esc takes back what was typed. It must not throw all steps away.
        if not (event.key() == Qt.Key.Key_Escape and isinstance(self.focusWidget(), Entry)):
            super().keyPressEvent(event)

    @property
    def data_source(self) -> str:
        return next(key for key, choice in self.sources.items() if choice.isChecked())

    def session(self) -> Session:
        experiment = self.document.experiment
        if self.data_source in ("simulated", "plan", "run"):
            low, high = experiment.box_nm
            qubits, reach_nm = experiment.qubit_positions_nm, experiment.separation_nm
            floor_nm = max(low[2], qubits[:, 2].max() + 0.3 * reach_nm)
            above = qubits.mean(axis=0) + np.array([0.25, -0.15, 0]) * reach_nm
            height_nm = _LABEL_HEIGHT_NM if experiment.seeks_electron else 0.3 * reach_nm
            above[2] = floor_nm + max(height_nm, experiment.source.radius_nm or 0)
            with suppress(InputError):  # then a click places it
                experiment = replaced(
                    experiment, ("source", "position_nm"), np.clip(above, low, high).round(2)
                )
        return Session(experiment, live=True, view=self.document.session().view)
