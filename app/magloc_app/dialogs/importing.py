"""Brings measurement files and pasted text into the document, asking what they leave open."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from PySide6.QtGui import QGuiApplication
from PySide6.QtWidgets import QWidget

from magloc_app.dialogs.columns import choose_columns
from magloc_app.dialogs.sweep_facts import OtherColumnsWanted, complete_sweeps
from magloc_app.dialogs.trace import OWN_KINDS, inspected, offer_values
from magloc_app.state.document import Slot
from magloc_app.state.jobs import Cancelled
from magloc_app.state.workspace import Workspace
from magloc_app.widgets import prompts
from magloc_core.files import (
    DATA_SUFFIXES,
    AmbiguousInput,
    Grid,
    Ledger,
    OnlySettings,
    ReadOptions,
    UnclearColumns,
    blank_coherences,
    grid_of_file,
    grid_of_pasted,
    inspect,
    parse_measurements,
    read_measurements,
    replacing,
)
from magloc_core.model import InputError, Measurements, Part, Progress, Sweep, sentence

T = TypeVar("T")
_LARGEST_TRACE_BYTES = 5_000_000  # a larger file would be read twice, and is seldom one trace
DATA_PATTERNS = " ".join(f"*{suffix}" for suffix in DATA_SUFFIXES)


@dataclass(frozen=True)
class _Input:
    """A file, or pasted text. Both calls take `options`."""

    read: Callable[..., Measurements]
    grid: Callable[..., Grid]


class Importer:
    def __init__(self, parent: QWidget, workspace: Workspace) -> None:
        self._parent, self._workspace = parent, workspace
        self._answers: dict[str, Any] = {}  # for ReadOptions, given in this batch
        self._forced: dict[str, Any] = {}  # those of them that hold for every file

    def choose_files(self) -> None:
        filters = f"Measurements ({DATA_PATTERNS});;All files (*)"
        self.open(prompts.files_to_open(self._parent, "Open measurements", filters))

    def open(self, paths: Sequence[Path]) -> bool:
        headers = {path.with_name(f"{path.stem}_metadata.txt") for path in paths}  # of qudi's npy
        paths = [path for path in paths if path not in headers]
        try:
            with self._workspace.while_reading():
                kinds = {path: self._kind_after_looking(path) for path in paths}
        except Cancelled:
            return False
        paths = [path for path in paths if kinds[path] not in OWN_KINDS]
        inputs = [_Input(partial(_read_as, p, kinds[p]), partial(grid_of_file, p)) for p in paths]
        if not (paths and self._import(inputs)):
            return False
        self._workspace.watcher.learn(paths[0].parent, self._answers)
        return True

    def _kind_after_looking(self, path: Path) -> str | None:
        """A trace that is no decoupling sweep is shown here, and does not join the data. None
        leaves the file, and whatever is wrong with it, to the reader."""
        options = ReadOptions()
        try:
            if path.stat().st_size > _LARGEST_TRACE_BYTES:
                return None
            try:
                found = prompts.wait_for(self._parent, "Reading", lambda _: inspect(path))
            except AmbiguousInput as doubt:
                if doubt.option != "kind":
                    raise
                found, options = inspected(self._parent, path, options)
        except (InputError, OSError):
            return None
        if found.kind not in OWN_KINDS:
            return options.kind
        is_sweep = offer_values(self._parent, self._workspace.document, path, found, options)
        return "decoupling" if is_sweep else found.kind

    def paste(self) -> None:
        text = QGuiApplication.clipboard().text()
        self._import([_Input(partial(parse_measurements, text), partial(grid_of_pasted, text))])

    def _import(self, inputs: Sequence[_Input]) -> bool:
        document = self._workspace.document
        self._answers, self._forced = {}, {}
        try:
            with self._workspace.while_reading():
                slot, parts = self._described(inputs)
        except Cancelled:
            return False
        except InputError as error:
            prompts.tell(self._parent, f"{sentence(error)}\n\nNothing was changed.")
            return False
        old = document.project.parts_in(slot)
        if old and (slot != "measurements" or document.project.has_own_data):
            answers = {"add": "Add to them", "replace": "Replace them"}
            answer = prompts.ask(
                self._parent, "There are data here already.", answers, default="add"
            )
            if answer is None:
                return False
            if answer == "add":
                parts = _added(document.project.parts_in(slot), parts, document.project.ledger)
        document.set_measurements(Measurements(parts), "Open measurements", slot)
        return True

    def _described(self, inputs: Sequence[_Input]) -> tuple[Slot, tuple[Part, ...]]:
        workspace = self._workspace
        while True:
            parts, slot = (
                tuple(part for each in inputs for part in self._read(each)),
                workspace.calibrator.slot,
            )
            if slot == "depth_data" and not all(isinstance(part, Sweep) for part in parts):
                slot = "oil_data"
            if any(isinstance(part, Sweep) and part.pulse_counts is not None for part in parts):
                slot = "depth_data"
            if slot != "measurements":
                workspace.page_wanted.emit(("calibrate", "pair" if slot == "oil_data" else "depth"))
            try:
                return slot, complete_sweeps(
                    self._parent, workspace.document.experiment, parts, slot
                )
            except OtherColumnsWanted:
                self._forced = self._columns(inputs[0], self._options(self._answers), "")
                self._answers |= self._forced

    def _options(self, answers: dict[str, Any]) -> ReadOptions:
        return ReadOptions(**answers, ask=True)

    def _read(self, source: _Input) -> tuple[Part, ...]:
        """An answer holds for the later files too, but only where they leave the same thing
        open."""
        own = dict(self._forced)
        while True:
            options = self._options(own)
            try:
                return prompts.wait_for(
                    self._parent, "Reading", partial(_called, source.read, options)
                ).parts
            except OnlySettings as plan:
                return (blank_coherences(self._workspace.document.experiment, plan.settings),)
            except UnclearColumns as doubt:
                if "columns" in own or "columns" not in self._answers:
                    self._answers |= self._columns(source, options, sentence(doubt))
                own |= {key: self._answers[key] for key in ("columns", "signal", "formula")}
            except AmbiguousInput as doubt:
                if own.get(doubt.option) is not None:
                    raise
                if self._answers.get(doubt.option) not in doubt.choices:
                    question = f"{sentence(doubt)} Your answer holds for all files opened with it."
                    if (answer := prompts.ask(self._parent, question, doubt.choices)) is None:
                        raise Cancelled from None
                    self._answers[doubt.option] = answer
                own[doubt.option] = self._answers[doubt.option]

    def _columns(self, source: _Input, options: ReadOptions, reason: str) -> dict[str, Any]:
        grid = prompts.wait_for(self._parent, "Reading", partial(_called, source.grid, options))
        if (answers := choose_columns(self._parent, grid, reason)) is None:
            raise Cancelled
        return answers


def _read_as(path: Path, kind: str | None, options: ReadOptions) -> Measurements:
    return read_measurements(path, options=dataclasses.replace(options, kind=kind))


def _called(read: Callable[..., T], options: ReadOptions, _: Progress) -> T:
    return read(options=options)


def _added(old: tuple[Part, ...], new: tuple[Part, ...], ledger: Ledger) -> tuple[Part, ...]:
    """A file that came from a watched folder takes the place of its earlier self."""
    for path in dict.fromkeys(part.lineage.path for part in new):
        own = tuple(part for part in new if part.lineage.path == path)
        old = replacing(old, path, own) if path in ledger.digests else old + own
    return old
