"""Arrays that are not yet columns: an axis that is only described, or one inside each run."""

import re

import numpy as np

from magloc_core.files.grids.columns import SIGNAL_KINDS, heading_of, kind_of
from magloc_core.files.grids.containers import Stored, Unopened, text_of
from magloc_core.model.basics import Array
from magloc_core.model.wording import counted, short

Entries = dict[str, Stored | Unopened]
_FEWEST_POINTS = 4
#: The words that make a value part of an axis's description.
_PARTS = {
    "range": ("range", "span", "limits"),
    "centre": ("center", "centre"),
    "first": ("start", "min", "first", "begin"),
    "last": ("stop", "max", "last", "end"),
    "step": ("step", "incr", "increment"),
}
_NOT_AXES = {"gate", "readout", "laser", "wait", "elapsed", "timestamp", "date", "run", "rf"}


def stem_of(name: str) -> str:
    return re.sub(r"^arr_\d+$", "", name.rpartition("/")[2].lstrip("@"))


def kind_of_name(name: str) -> str:
    return kind_of(heading_of(stem_of(name)))


def unit_of(name: str, entries: Entries) -> str:
    """Its own, or that of a value beside it, such as taus_unit."""
    entry, folder, stem = entries[name], name[: name.rfind("/") + 1], stem_of(name)
    unit = entry.unit if isinstance(entry, Stored) else ""
    for mark, end in ((mark, end) for mark in ("", "@") for end in ("_unit", "_units", "-units")):
        beside = entries.get(folder + mark + stem + end)
        if isinstance(beside, Stored) and not beside.shape:
            unit = unit or text_of(beside.array)[:20]
    return unit


def _numbers(entry: Stored | Unopened, most: int) -> Array | None:
    if not isinstance(entry, Stored) or entry.size > most or entry.dtype.kind not in "iufO":
        return None
    try:
        values = entry.array.astype(float)
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None


def _holding(values: Array, unit: str = "") -> Stored:
    return Stored.of(values.shape, float, lambda: values, unit)


def with_axis(entries: Entries) -> tuple[Entries, list[str]]:
    """With an axis as a plain array, if there is a way to one; and what that took for granted."""
    entries, assumed = _without_pairs(entries)
    signals = [
        entry.shape
        for name, entry in entries.items()
        if isinstance(entry, Stored) and entry.shape and kind_of_name(name) in SIGNAL_KINDS
    ]
    if not signals or (count := min(signals, key=len)[-1]) < _FEWEST_POINTS:
        return entries, assumed
    lengths = {size for shape in signals for size in shape if size >= _FEWEST_POINTS}
    axes = [
        name
        for name, entry in entries.items()
        if isinstance(entry, Stored) and set(entry.shape) & lengths and kind_of_name(name) == "axis"
    ]
    for name in ("num_steps", "n_steps", "steps", "num_points", "n_points", "points"):
        stated = _numbers(entries[name], 1) if name in entries else None
        count = int(stated) if stated is not None and float(stated) in lengths else count
    if (described := _described_axis(entries, count)) is None:
        return entries, assumed
    name, axis, unit, used = described
    if not axes:
        ends = f"{short(axis[0], 7)} to {short(axis[-1], 7)} {unit}".strip()
        assumed.append(
            f"the axis is built from {' and '.join(used)}: {count} even steps from {ends}"
        )
        rest = {key: entry for key, entry in entries.items() if key not in used}
        return {name: _holding(axis, unit)} | rest, assumed
    own = _numbers(entries[axes[0]], count)
    has_unit = unit_of(axes[0], entries) or heading_of(stem_of(axes[0])).units
    if own is not None and not has_unit and np.allclose(own[[0, -1]], axis[[0, -1]]):
        return entries | {axes[0]: _holding(own, unit)}, assumed  # the range states its unit
    return entries, assumed


def _described_axis(entries: Entries, count: int) -> tuple[str, Array, str, list[str]] | None:
    """Its name, its values, its unit, and the entries that describe it."""
    found: dict[str, dict[str, tuple[str, Array]]] = {}
    for name, entry in entries.items():
        words = heading_of(stem_of(name)).words
        part = next((key for key, own in _PARTS.items() if set(own) & set(words)), None)
        rest = [word for word in words if part and word not in _PARTS[part]]
        is_axis = kind_of(heading_of(" ".join(rest[:3]))) == "axis" and not _NOT_AXES & set(rest)
        if part and is_axis and (values := _numbers(entry, 2)) is not None:
            found.setdefault(" ".join(rest), {})[part] = name, values
    for axis_name, parts in found.items():
        values_of = {part: values for part, (_, values) in parts.items()}
        if (ends := _ends(values_of, count)) is not None:
            names = [name for name, _ in parts.values()]
            units = {unit_of(name, entries) or heading_of(stem_of(name)).unit for name in names}
            if len(units - {""}) <= 1:
                return axis_name, np.linspace(ends[0], ends[1], count), max(units), names
    return None


def _ends(parts: dict[str, Array], count: int) -> Array | None:
    if "range" in parts and parts["range"].size == 2:
        return parts["range"]
    single = {part: float(values) for part, values in parts.items() if values.size == 1}
    if {"centre", "range"} <= single.keys():
        return single["centre"] + single["range"] * np.array([-0.5, 0.5])
    if {"first", "last"} <= single.keys():
        return np.array([single["first"], single["last"]])
    if {"first", "step"} <= single.keys():
        return single["first"] + single["step"] * np.array([0, count - 1])
    return None


def _without_pairs(entries: Entries) -> tuple[Entries, list[str]]:
    """Runs of [axis, values] become one axis, and the mean of each set of runs."""
    changed, axis, assumed = dict(entries), None, []
    for name, entry in entries.items():
        is_nested = isinstance(entry, Stored) and len(entry.shape) == 3 and 2 in entry.shape[1:]
        if not is_nested or (block := _numbers(entry, 2_000_000)) is None:
            continue
        own, values = np.moveaxis(block, block.shape.index(2, 1), 0)
        is_axis = np.all(own == own[0]) and abs(np.sign(np.diff(own[0])).sum()) == own.shape[1] - 1
        if is_axis and (axis is None or np.array_equal(axis, own[0])):
            axis, changed[name] = own[0], _holding(values.mean(axis=0))
            runs = counted(len(values), "run")
            assumed.append(
                f"{name[:60]!r} is taken as {runs} of [axis, values], which are averaged"
            )
    if axis is None:
        return entries, []
    labels = [name for name in entries if stem_of(name).replace("_", "") in ("xlabel", "xname")]
    label = text_of(_single(changed.pop(labels[0]))) if labels else "x"
    return {
        label.replace("/", " in ") if kind_of_name(label) == "axis" else "x": _holding(axis)
    } | changed, assumed


def _single(entry: Stored | Unopened) -> object:
    return entry.array if isinstance(entry, Stored) and not entry.shape else ""
