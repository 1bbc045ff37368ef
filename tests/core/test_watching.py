"""A watched folder, on a clock of our own. tests/app/test_no_lost_work.py mixes these cases."""

import dataclasses

import numpy as np
import pytest
from support import DATA

import magloc_core as ml
from magloc_core.files import FolderWatch, Ledger, Watched, converted, joined, placed
from magloc_core.files.datasets import watching

HEADER = "field,coherence,pulses,tau_ns,shift_deg,value,error\n"


class Folder:
    def __init__(self, path):
        self.path, self.now_s, self.parts, self.ledger = path, 0.0, (), Ledger()
        self.watch = FolderWatch(lambda: self.now_s)

    def table(self, name, *values):
        rows = "".join(f"1,q1,32,587,0,{value},0.01\n" for value in values)
        (self.path / name).write_text(HEADER + rows)

    def wait(self):
        for _ in range(3):
            for arrival in self.watch.poll(Watched(str(self.path)), self.ledger):
                arrival = placed(arrival, self.ledger)
                self.parts, self.ledger = joined(self.parts, self.ledger, arrival)
            self.now_s += 2
        return [part.value.tolist() for part in self.parts]


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_a_file_joins_once_it_is_whole_and_keeps_its_description(folder):
    text, file = next(DATA.rglob("clean.csv")).read_text(), folder.path / "a.csv"
    file.write_text(text[:203])
    (folder.path / "notes.txt").write_text("Lunch at noon.\n")
    assert folder.wait() == []
    assert [str(error)[:11] for error in folder.watch.refused.values()] == ["notes.txt: "]
    file.write_text(text)
    folder.wait()
    (first,) = folder.parts
    assert len(first) == 41 and not first.enabled
    label = {"field": 2, "coherence": "q1", "pulses": 32}
    described = converted(converted(first, "double_tau"), "label", label)
    folder.parts = (dataclasses.replace(described, enabled=True),)
    file.write_text(text + "650,1,0.01\n")
    folder.wait()
    (again,) = folder.parts
    assert (len(again), again.field, again.pulses, again.enabled) == (42, 2, 32, True)
    assert again.tau_ns.max() == 1300


def test_rows_that_come_later_get_the_tables_conversion_after_a_save(folder, tmp_path_factory):
    folder.table("a.csv", 0.5, 0.6)
    folder.wait()
    edited = ml.files.editing.with_conversion(folder.parts[0], "double_tau")
    session = ml.files.Session(
        ml.load_experiment(DATA / "perfect-pulses.toml"),
        ml.Measurements((ml.files.editing.with_rows(edited, np.array([1])),)),
        ledger=folder.ledger,
    )
    ml.files.save_session(session, path := tmp_path_factory.mktemp("saved") / "a.magloc")
    opened = ml.load_session(path)
    folder.parts, folder.ledger = opened.measurements.parts, opened.ledger
    folder.table("a.csv", 0.5, 0.6, 0.7)
    assert folder.wait() == [[0.6, 0.7]]
    assert folder.parts[0].settings.tau_ns.tolist() == [1174, 1174]


def test_copies_and_growing_snapshots_count_once(folder):
    values = [0.51, 0.52, 0.53, 0.54, 0.55]
    folder.table("run1.csv", *values[:4])
    folder.table("run1 - Copy.csv", *values[:4])
    assert folder.wait() == [values[:4]]
    folder.table("run2.csv", *values)
    assert folder.wait() == [values]


def test_two_short_files_may_agree_by_chance(folder):
    folder.table("run1.csv", 0.5)
    folder.table("run2.csv", 0.5)
    assert folder.wait() == [[0.5], [0.5]]


def test_a_change_that_leaves_no_mark_is_found_by_reading_again(folder, monkeypatch):
    monkeypatch.setattr(watching, "_mark", lambda _: (80, 0, 0))
    folder.table("a.csv", 0.5)
    folder.wait()
    folder.table("a.csv", 0.7)
    assert folder.wait() == [[0.7]]
