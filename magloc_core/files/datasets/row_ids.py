"""A number for each row of a file, by which it is known again when the file changes."""

import base64

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import CountTable, FactorTable, Part, Sweep

TYPED = 0  # the id of a row that came from no file
NO_IDS = np.zeros(0, np.uint64)
_ODD = np.uint64(0x9E3779B97F4A7C15)


def row_ids(part: Part) -> Array:
    """From each row's setting and value as they were read, and how many like it came before."""
    if part.lineage.row_ids is not None:
        return part.lineage.row_ids
    ids = np.zeros(len(part), np.uint64)
    for column in _telling_columns(part).T:
        ids = _mixed(ids, (column + 0.0).view(np.uint64))
    order = np.argsort(ids, kind="stable")
    repeats = np.empty(len(ids), np.uint64)
    repeats[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return _mixed(ids, repeats) | np.uint64(1)


def _telling_columns(part: Part) -> Array:
    if isinstance(part, Sweep):
        swept = part.tau_ns if part.pulse_counts is None else part.pulse_counts
        return np.column_stack([swept, part.value])
    if isinstance(part, FactorTable):
        return np.column_stack([part.field, part.value])
    measured = part.value
    if isinstance(part, CountTable):  # its values move when shared references are added
        measured = np.array(
            [sum(b.weight * (b.counts or 0) for b in each.branches) for each in part.programs]
        )
    return np.column_stack([*part.settings.columns()[:6], measured])


def _mixed(ids: Array, more: Array) -> Array:
    ids = (ids ^ more) * _ODD
    return (ids ^ (ids >> np.uint64(31))) * _ODD + _ODD


def ids_text(ids: Array) -> str:
    return base64.b64encode(ids.astype("<u8").tobytes()).decode()


def ids_of_text(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), "<u8").astype(np.uint64)
