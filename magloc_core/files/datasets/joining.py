"""How a file that is new, has grown or has another name joins the data.

Each of its rows is there once, unless the user has removed it, and what the user did stays done.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magloc_core.files.datasets.conversions import converted
from magloc_core.files.datasets.editing import labelled_as_edited, row_arrays, rows_of
from magloc_core.files.datasets.row_ids import NO_IDS, TYPED, ids_of_text, ids_text, row_ids
from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import CountTable, Part, Settings, Sweep


@dataclass(frozen=True, eq=False)
class Ledger:
    """What has arrived, by each file's path."""

    digests: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, Array] = field(default_factory=dict)  # their ids, in the file's order

    def names_in(self, folder: str) -> dict[str, str]:
        """The digest of each of its files that has rows here."""
        paths = (path for path in self.digests if Path(path).parent == Path(folder))
        return {Path(path).name: self.digests[path] for path in paths if path in self.rows}

    def only_of(self, parts: Sequence[Part]) -> "Ledger":
        """Without the files of which nothing is left, so that they may arrive again."""
        kept = {part.lineage.path for part in parts}
        return Ledger(
            {path: digest for path, digest in self.digests.items() if path in kept},
            {path: ids for path, ids in self.rows.items() if path in kept},
        )

    def to_dict(self) -> dict[str, Any]:
        rows = {path: ids_text(ids) for path, ids in self.rows.items()}
        return {"digests": dict(self.digests), "rows": rows}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Ledger":
        rows = {path: ids_of_text(text) for path, text in content["rows"].items()}
        return cls(dict(content["digests"]), rows)


@dataclass(frozen=True, eq=False)
class Arrival:
    path: str
    digest: str
    parts: tuple[Part, ...]  # none if the file was deleted, whose rows stay
    formerly: str = ""  # a file whose rows it carries on: its old name, or an earlier snapshot
    copied: Array = field(default_factory=lambda: NO_IDS)  # rows that another file has brought
    #: If a deleted file had this path, what that one is called from now on.
    displaced: str = ""

    @property
    def is_plain(self) -> bool:
        return not (self.formerly or self.displaced)


def joined(
    parts: Sequence[Part], ledger: Ledger, arrival: Arrival
) -> tuple[tuple[Part, ...], Ledger]:
    rows = dict(ledger.rows)
    if arrival.displaced:
        parts = _moved(parts, rows, arrival.path, arrival.displaced)
    if arrival.formerly:
        parts = _moved(parts, rows, arrival.formerly, arrival.path)
    for path in dict.fromkeys(part.lineage.path for part in arrival.parts):  # a list has many
        theirs = [part for part in arrival.parts if part.lineage.path == path]
        mine = [part for part in parts if part.lineage.path == path]
        known = np.concatenate([rows.get(path, NO_IDS), arrival.copied])
        removed = np.setdiff1d(known, ids_in(mine))
        merged = (_merged(_counterpart(part, mine), part, removed) for part in theirs)
        parts = replacing(parts, path, [part for part in merged if len(part)])
        rows[path] = ids_in(theirs)
    digests = {path: each for path, each in ledger.digests.items() if path != arrival.formerly}
    digests[arrival.path] = arrival.digest
    return tuple(parts), Ledger({path: each for path, each in digests.items() if each}, rows)


def ids_in(parts: Sequence[Part]) -> Array:
    return np.concatenate([NO_IDS, *map(row_ids, parts)])


def replacing(parts: Sequence[Part], path: str, new: Sequence[Part]) -> tuple[Part, ...]:
    """With a file's new parts where its old ones stood, or else at the end."""
    places = [index for index, part in enumerate(parts) if part.lineage.path == path]
    kept = [part for part in parts if part.lineage.path != path]
    place = places[0] if places else len(kept)
    return (*kept[:place], *new, *kept[place:])


def _moved(parts: Sequence[Part], rows: dict[str, Array], old: str, new: str) -> list[Part]:
    rows[new] = np.concatenate([rows.get(new, NO_IDS), rows.pop(old, NO_IDS)])
    return [
        dataclasses.replace(part, lineage=dataclasses.replace(part.lineage, path=new))
        if part.lineage.path == old
        else part
        for part in parts
    ]


def _counterpart(part: Part, earlier: Sequence[Part]) -> Part | None:
    """The one that shares most rows with it, or else the one that stood at its place."""
    ids = row_ids(part)

    def likeness(other: Part) -> tuple[int, bool]:
        return int(np.isin(row_ids(other), ids).sum()), other.lineage.number == part.lineage.number

    best = max((each for each in earlier if type(each) is type(part)), key=likeness, default=None)
    return best if best is not None and any(likeness(best)) else None


def _merged(mine: Part | None, theirs: Part, removed: Array) -> Part:
    """A row that was measured anew is a new row: it is on, and has the file's value."""
    ids = row_ids(theirs)
    rows = np.flatnonzero(~np.isin(ids, removed))
    if mine is None:
        return _described(rows_of(theirs, rows), None)
    for name, given in mine.lineage.conversions:
        with suppress(InputError):
            theirs = converted(theirs, name, given)
    my_ids = row_ids(mine)
    order = np.argsort(my_ids)
    twins = order[np.minimum(np.searchsorted(my_ids, ids, sorter=order), len(order) - 1)]
    has_twin = my_ids[twins] == ids
    used = np.where(has_twin, mine.used[twins], theirs.used)
    theirs = dataclasses.replace(theirs, rows_off=frozenset(np.flatnonzero(~used).tolist()))
    has_like_columns = row_arrays(mine).keys() == row_arrays(theirs).keys()
    if mine.lineage.is_edited and has_like_columns and not isinstance(mine, CountTable):
        chosen = np.where(has_twin, len(theirs) + twins, np.arange(len(theirs)))[rows]
        rows = np.concatenate([chosen, len(theirs) + np.flatnonzero(my_ids == TYPED)])
        theirs = _stacked(theirs, mine)
    part = _described(rows_of(theirs, rows), mine)
    return labelled_as_edited(part) if mine.lineage.is_edited else part


def _stacked(first: Part, second: Part) -> Part:
    changes: dict[str, Any] = {}
    for name, own in row_arrays(first).items():
        pieces = [own, getattr(second, name)]
        changes[name] = Settings.joined(pieces) if name == "settings" else np.concatenate(pieces)
    off = first.rows_off | {len(first) + row for row in second.rows_off}
    lineage = dataclasses.replace(first.lineage, row_ids=ids_in([first, second]))
    return dataclasses.replace(first, rows_off=off, lineage=lineage, **changes)


def _described(part: Part, earlier: Part | None) -> Part:
    """A sweep keeps what was said of it. One that still lacks a description is switched off."""
    if not isinstance(part, Sweep):
        return part
    if isinstance(earlier, Sweep):
        facts = {
            name: getattr(earlier, name)
            for name in ("field", "coherence", "shift_deg")
            if getattr(part, name) is None
        }
        is_on = earlier.enabled or bool(earlier.missing())
        part = dataclasses.replace(
            part, enabled=is_on, detuned_qubit=part.detuned_qubit or earlier.detuned_qubit, **facts
        )
        part = part.with_pulses(earlier.pulses) if part.pulses is None and earlier.pulses else part
    return dataclasses.replace(part, enabled=False) if part.missing() or part.zero_unknown else part
