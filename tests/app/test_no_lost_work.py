"""Any order of edits, arrivals, undo, saving and crashes keeps each row once, and each choice.

The rules run on the real document, watcher, scanner and autosave. Each row has a value of its own.
"""

import dataclasses
import itertools
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from PySide6.QtCore import QEvent, QObject, QTimer
from PySide6.QtWidgets import QApplication
from support import scan_experiment

from magloc_app.state.document import Document
from magloc_app.state.jobs import Jobs, Lane
from magloc_app.state.recovery import Recovery
from magloc_app.state.scan_runner import ScanRunner
from magloc_app.state.watcher import Watcher
from magloc_core.files import FolderWatch, Session, editing, load_session, part_text, save_session
from magloc_core.model import Measurements

STEPS = int(os.environ.get("MAGLOC_MACHINE_STEPS", "400"))
HEADER = "field,coherence,pulses,tau_ns,shift_deg,value,error\n"
FOLDERS = st.sampled_from(["monday", "tuesday"])
NAMES = st.sampled_from(
    ["a.csv", "b.csv", "run: 1.csv", "run: 2.csv"][: 2 if os.name == "nt" else 4]
)
PICKS = st.integers(0, 99)


@dataclasses.dataclass(frozen=True)
class Choices:
    off: frozenset = frozenset()
    removed: frozenset = frozenset()
    retyped: frozenset = frozenset()  # rows whose error was changed
    shots: int = 200_000


class Bench(RuleBasedStateMachine):
    clock_s, steps, values = 0.0, 0, itertools.count()

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.files = {}  # path → values
        self.arrived, self.seen = {}, {}  # a file's first value → its values; path → first value
        self.history, self.place, self.reads = [Choices()], 0, 0
        self.start(Session(scan_experiment(), live=True))
        self.watch("monday")

    def start(self, session):
        self.owner = QObject()
        self.jobs, self.document = Jobs(self.owner), Document(self.owner, session, "work")
        self.watcher = Watcher(self.owner, self.document, self.jobs)
        self.recovery = Recovery(self.owner, self.root / "recovery", self.document, self.jobs)
        self.scanner = ScanRunner(self.owner, self.document, self.jobs, self.recovery.journal_path)
        self.recovery.is_scanning = lambda: self.scanner.is_active
        self.open(session)

    def open(self, session):
        self.document.open(session, "work")
        self.history, self.place = [self.choices], 0

    def stop(self):
        self.watcher.close()
        self.jobs.shut_down()
        self.scanner.close()
        self.recovery.close()
        self.owner.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def teardown(self):
        self.stop()
        shutil.rmtree(self.root)

    def rest(self):
        self.watcher.findChild(QTimer).stop()  # the rules decide when it looks
        while any(lane.running for lane in self.owner.findChildren(Lane)):
            QApplication.processEvents()

    @property
    def choices(self):
        return self.history[self.place]

    def choose(self, **changes):
        self.history[self.place + 1 :] = [dataclasses.replace(self.choices, **changes)]
        self.place += 1

    @property
    def parts(self):
        return self.document.project.parts_in("measurements")

    def put(self, path, values):
        self.files[path] = values
        path.parent.mkdir(exist_ok=True)
        path.write_text(HEADER + "".join(f"1,q1,32,1174,0,{value:.7f},0.01\n" for value in values))

    def new_values(self, count):
        return [round(0.2 + next(self.values) * 1e-7, 7) for _ in range(count)]

    def pick(self, number):
        return sorted(self.files)[number % len(self.files)]

    def change_row(self, number, change):
        rows = [(part, row) for part in self.parts for row in range(len(part))]
        old, row = rows[number % len(rows)]
        parts = (change(part, row) if part is old else part for part in self.parts)
        self.document.set_measurements(Measurements(tuple(filter(len, parts))), "Change")
        return {float(old.value[row])}

    @rule(folder=FOLDERS)
    def watch(self, folder):
        if self.choices.removed or self.place + 1 < len(self.history):
            return  # to watch again is to ask for a removed file again
        self.folder = self.root / folder
        self.folder.mkdir(exist_ok=True)
        self.watcher.watch(self.folder)

    @rule(folder=FOLDERS, name=NAMES, count=st.integers(1, 5))
    def write(self, folder, name, count):
        self.put(self.root / folder / name, self.new_values(count))

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def grow(self, number):
        self.put(path := self.pick(number), self.files[path] + self.new_values(1))

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def rewrite_with_the_same_size_and_time(self, number):
        before = (path := self.pick(number)).stat()
        self.put(path, self.new_values(len(self.files[path])))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    @precondition(lambda self: self.files)
    @rule(number=PICKS, name=NAMES)
    def rename(self, number, name):
        if (new := (old := self.pick(number)).with_name(name)) not in self.files:
            self.files[old.rename(new)] = self.files.pop(old)

    @precondition(lambda self: self.files)
    @rule(number=PICKS)
    def delete(self, number):
        (path := self.pick(number)).unlink()
        del self.files[path]

    @rule()
    def wait(self):
        for _ in range(3):
            self.watcher.findChild(QTimer).timeout.emit()
            self.rest()
            Bench.clock_s += 6
        present = {path: rows for path, rows in self.files.items() if path.parent == self.folder}
        firsts = {rows[0] for rows in present.values()}
        for path, rows in present.items():
            is_rewritten = rows[0] not in self.arrived and self.seen.get(path) not in firsts
            if is_rewritten:
                self.arrived.pop(self.seen.get(path), None)
        self.arrived |= {rows[0]: rows for rows in present.values()}
        self.seen = {path: first for path, first in self.seen.items() if path.parent != self.folder}
        self.seen |= {path: rows[0] for path, rows in present.items()}

    @rule(name=NAMES)
    def measure(self, name):
        self.write(self.folder.name, name, 4)
        self.wait()

    @precondition(lambda self: self.parts)
    @rule(number=PICKS)
    def switch_a_row(self, number):
        def switch(part, row):
            return dataclasses.replace(part, rows_off=part.rows_off ^ {row})

        self.choose(off=self.choices.off ^ self.change_row(number, switch))

    @precondition(lambda self: self.parts)
    @rule(number=PICKS)
    def remove_a_row(self, number):
        def remove(part, row):
            return editing.with_rows(part, np.delete(np.arange(len(part)), row))

        self.choose(removed=self.choices.removed | self.change_row(number, remove))

    @precondition(lambda self: self.parts)
    @rule(number=PICKS)
    def type_an_error(self, number):
        def retype(part, row):
            return editing.with_cells(part, row, ["error"], [["0.02"]])

        self.choose(retyped=self.choices.retyped | self.change_row(number, retype))

    @rule()
    def edit(self):
        self.document.edit(("readout", "shots"), shots := self.choices.shots + 1, "Change")
        self.choose(shots=shots)

    @rule(by=st.sampled_from([-3, -1, 1, 2]))
    def undo_or_redo(self, by):
        stack = self.document.undo_stack
        for _ in range(abs(by)):
            (stack.undo if by < 0 else stack.redo)()
        self.place = int(np.clip(self.place + by, 0, len(self.history) - 1))

    @rule()
    def scan(self):
        self.scanner.step()
        self.rest()
        self.reads += 1

    @rule()
    def save_and_reopen(self):
        save_session(saved := self.document.session(), path := self.root / "work.magloc")
        self.open(load_session(path))
        assert contents(self.document.session()) == contents(saved)

    @precondition(lambda self: self.document.modified)
    @rule()
    def crash_and_recover(self):
        self.rest()
        self.recovery.save()
        self.rest()
        before, (own,) = self.document.session(), (self.root / "recovery").iterdir()
        shutil.copytree(own, own.with_name("left"), ignore=shutil.ignore_patterns("lock"))
        self.stop()
        self.start(Session(scan_experiment(), live=True))
        (orphan,) = self.recovery.orphans()
        self.open(orphan.session())
        self.document.touch()
        orphan.release(discard=True)
        assert contents(self.document.session()) == contents(before)

    @invariant()
    def nothing_is_lost_or_doubled(self):
        self.rest()
        Bench.steps += 1
        choices = self.choices
        rows = [
            row
            for part in self.parts
            for row in zip(part.value, part.used, part.error, strict=True)
        ]
        expected = [
            (value, value not in choices.off, 0.02 if value in choices.retyped else 0.01)
            for values in self.arrived.values()
            for value in values
            if value not in choices.removed
        ]
        assert sorted(rows) == sorted(expected)
        assert self.document.experiment.readout.shots == choices.shots
        assert sum(len(scan.reads) for scan in self.document.scans) == self.reads


def contents(session):
    parts = session.measurements.parts if session.measurements else ()
    tables = [(part.origin, part_text(part)) for part in parts]
    return session.experiment, tables, session.watched, [scan.reads for scan in session.scans]


@pytest.mark.slow
def test_no_order_of_actions_loses_or_doubles_a_row(qapp, monkeypatch):
    on_our_clock = partial(FolderWatch, lambda: Bench.clock_s)
    monkeypatch.setattr("magloc_app.state.watcher.FolderWatch", on_our_clock)
    options = settings(
        max_examples=STEPS // 40,
        stateful_step_count=60,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    run_state_machine_as_test(Bench, settings=options)
    print(f"The state machine passed {Bench.steps:,} steps")
    assert Bench.steps > STEPS / 2
