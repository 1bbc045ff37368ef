"""Brings measurement files and pasted text into the document, asking what they leave open."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QWidget

from magloc_app.dialogs.sweep_facts import complete_sweeps
from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.widgets import prompts
from magloc_core.files import AmbiguousInput, ReadOptions, parse_measurements, read_measurements
from magloc_core.model import InputError, Measurements, Part, Sweep, sentence

DATA_PATTERNS = "*.csv *.tsv *.txt *.dat *.xlsx"
Reader = Callable[..., Measurements]


class Importer:
    def __init__(self, parent: QWidget, workspace: Workspace) -> None:
        self._parent, self._workspace = parent, workspace

    def choose_files(self) -> None:
        filters = f"Measurements ({DATA_PATTERNS});;All files (*)"
        self.open(prompts.files_to_open(self._parent, "Open measurements", filters))

    def open(self, paths: Sequence[Path]) -> bool:
        return bool(paths) and self._import([partial(read_measurements, path) for path in paths])

    def paste(self) -> None:
        self._import([partial(parse_measurements, QGuiApplication.clipboard().text())])

    def _import(self, readers: Sequence[Reader]) -> bool:
        document, slot = self._workspace.document, self._workspace.calibrator.slot
        try:
            parts: tuple[Part, ...] | None = self._read(readers)
            assert parts is not None
            if slot == "depth_data" and not all(isinstance(part, Sweep) for part in parts):
                slot = "oil_data"
                self._workspace.page_wanted.emit(("calibrate", "pair"))
            elif slot == "depth_data":
                self._workspace.page_wanted.emit(("calibrate", "depth"))
            parts = complete_sweeps(self._parent, document.experiment, parts, slot)
        except Cancelled:
            return False
        except InputError as error:
            prompts.tell(self._parent, f"{sentence(error)}\n\nNothing was changed.")
            return False
        if parts is None:
            return False
        old = document.project.parts_in(slot)
        if old and (slot != "measurements" or document.project.has_own_data):
            answers = {"add": "Add to them", "replace": "Replace them"}
            answer = prompts.ask(self._parent, "There are data here already.", answers)
            if answer is None:
                return False
            parts = old * (answer == "add") + parts
        document.set_measurements(Measurements(parts), "Open measurements", slot)
        return True

    def _read(self, readers: Sequence[Reader]) -> tuple[Part, ...]:
        """An answer holds for the later files too, but only where they leave the same thing
        open."""
        parts: tuple[Part, ...] = ()
        answers: dict[str, str] = {}
        for read in readers:
            options = ReadOptions()
            while True:
                try:
                    work = partial(_read_with, read, options)
                    parts += prompts.wait_for(self._parent, "Reading", work).parts
                    break
                except AmbiguousInput as doubt:
                    if getattr(options, doubt.option) is not None:
                        raise
                    if answers.get(doubt.option) not in doubt.choices:
                        also = " Your answer holds for all files opened with it." * (
                            len(readers) > 1
                        )
                        if (
                            answer := prompts.ask(
                                self._parent, sentence(doubt) + also, doubt.choices
                            )
                        ) is None:
                            raise Cancelled from None
                        answers[doubt.option] = answer
                    options = dataclasses.replace(options, **{doubt.option: answers[doubt.option]})  # type: ignore[arg-type]
        return parts


def _read_with(read: Reader, options: ReadOptions, _: object) -> Measurements:
    return read(options=options)
