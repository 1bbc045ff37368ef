"""Named arrays from npy, npz, MATLAB, HDF5 and JSON files. Nothing is ever unpickled."""

import dataclasses
import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

import numpy as np

from magloc_core.files.columns import heading_of, kind_of, with_errors_attached
from magloc_core.files.disk import decode
from magloc_core.files.grid import Grid
from magloc_core.files.options import MAX_BYTES, ReadOptions, check_column_count, check_row_count
from magloc_core.model.basics import Array, InputError
from magloc_core.model.wording import listed

_HDF5, _NPY = b"\x89HDF\r\n\x1a\n", b"\x93NUMPY"
_MOST_NAMES, _DEEPEST = 2000, 12
_FACTS = ("field", "coherence", "pulses", "shift_deg", "detuned_qubit", "simulated")
Named = Iterator[tuple[str, Any]]


def array_reader(content: bytes) -> Callable[[bytes], Named] | None:
    """By the file's first bytes, whatever its name. None for text and workbooks."""
    if content.startswith(_NPY):
        return lambda content: iter([("", _npy(io.BytesIO(content)))])
    if _HDF5 in (content[:8], content[512:520]):
        return _hdf5
    if content.startswith(b"MATLAB"):
        return _matlab
    if (
        content.startswith(b"PK\x03\x04")
        and b".npy" in content[:1000]
        and b"xl/" not in content[:1000]
    ):
        return _npz
    start = content[:200].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return _json if re.match(rb'\{\s*"|\[\s*[\[{]', start) else None


def _check_size(shape: Sequence[int], item_bytes: int) -> int:
    check_row_count(max(shape, default=0))
    if (size := math.prod(shape) * max(item_bytes, 8)) > MAX_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB")
    return size


def _npy(file: IO[bytes]) -> Array | None:
    """None for an array of Python objects."""
    header = np.lib.format
    is_first = header.read_magic(file) == (1, 0)
    shape, _, kind = (header.read_array_header_1_0 if is_first else header.read_array_header_2_0)(
        file
    )
    if kind.hasobject:
        return None
    _check_size(shape, kind.itemsize)
    file.seek(0)
    return header.read_array(file, allow_pickle=False)


def _npz(content: bytes) -> Named:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size([], sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            array = _npy(io.BytesIO(archive.read(name))) if name.endswith(".npy") else None
            yield re.sub(r"^arr_\d+$", "", name.removesuffix(".npy")), array


def _hdf5(content: bytes) -> Named:
    import h5py

    found: list[tuple[str, Any]] = []
    sizes: list[int] = []

    def visit(name: str, node: Any) -> None:
        found.extend((key, node.attrs[key]) for key in node.attrs if key.lower() in _FACTS)
        if not isinstance(node, h5py.Dataset):
            return
        if node.is_virtual or node.external or node.shape is None:  # its data lie in other files
            found.append((name, None))
            return
        sizes.append(_check_size(node.shape, node.dtype.itemsize))
        _check_size([], sum(sizes))
        unit = next((_text(node.attrs[key]) for key in ("units", "unit") if key in node.attrs), "")
        found.append((name + f" ({unit})" * bool(unit), node[()]))

    with h5py.File(io.BytesIO(content), "r") as file:
        visit("", file)
        file.visititems(visit)
    return iter(found)


def _matlab(content: bytes) -> Named:
    from scipy.io import loadmat

    place, unpacked, order = 128, 0, "<" if content[126:128] == b"IM" else ">"
    while place + 8 <= len(content):  # each variable may be compressed
        kind, size = struct.unpack_from(order + "II", content, place)
        if kind == 15:
            unpacked += len(
                zlib.decompressobj().decompress(
                    content[place + 8 : place + 8 + size], MAX_BYTES + 1
                )
            )
            _check_size([], unpacked)
        place += 8 + size
    variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return _walked({name: value for name, value in variables.items() if not name.startswith("__")})


def _json(content: bytes) -> Named:
    value = json.loads(decode(content))
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():  # as pandas splits a table
        value = dict(
            zip(value["columns"], map(list, zip(*value["data"], strict=True)), strict=True)
        )
    return _walked(value)


def _walked(value: Any, name: str = "", depth: int = 0) -> Named:
    """The arrays in nested mappings. A list of records, or a mapping by row numbers, is columns."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        check_row_count(len(value))
        keys = dict.fromkeys(key for item in value for key in item)
        check_column_count(len(keys))
        if any(isinstance(cell, list | np.ndarray) for cell in value[0].values()):
            value = {f"item {number}": item for number, item in enumerate(value, 1)}
        else:
            value = {key: [item.get(key) for item in value] for key in keys}
    if (
        isinstance(value, dict)
        and value
        and all(str(key).isdecimal() and np.ndim(value[key]) == 0 for key in value)
    ):
        value = list(value.values())
    if isinstance(value, dict) and depth < _DEEPEST:
        for key, item in value.items():
            yield from _walked(item, f"{name}/{key}".lstrip("/"), depth + 1)
    else:
        try:
            yield name, np.array(value)
        except ValueError:  # rows of unequal length
            yield name, None


def _text(cell: Any) -> str:
    cell = cell.item() if isinstance(cell, np.ndarray | np.generic) and np.size(cell) == 1 else cell
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell)


def grid_of_arrays(
    read: Callable[[bytes], Named], content: bytes, options: ReadOptions, preamble: str
) -> Grid:
    """The arrays of the commonest length are the columns. A single value may state a fact."""
    try:
        named = list(islice(read(content), _MOST_NAMES + 1))
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"is damaged, or cut short ({error or type(error).__name__})") from None
    if len(named) > _MOST_NAMES:
        raise InputError(f"has more than the limit of {_MOST_NAMES:,} arrays")
    arrays, facts, others = [], [], []
    for name, value in named:
        array, stem = np.squeeze(value), name.rpartition("/")[2]
        if value is not None and array.dtype.names and array.ndim == 1:
            arrays += [(own, array[own]) for own in array.dtype.names]
        elif value is not None and array.ndim == 0 and heading_of(stem).name in ("shift", *_FACTS):
            fact = heading_of(stem).name
            facts.append(f"# {'shift_deg' if fact == 'shift' else fact}: {_text(array)}")
        elif (
            value is not None
            and array.ndim in (1, 2)
            and array.size
            and array.dtype.kind in "biufUSO"
        ):
            arrays.append((name, array))
        else:
            others.append(name)
    if not arrays:
        is_pickled = (
            any(value is None for _, value in named) and read is not _json and read is not _hdf5
        )
        raise InputError(
            "holds pickled Python objects, which are never opened; save plain arrays"
            if is_pickled
            else "holds no array of one or two dimensions"
        )
    names, columns = _columns(arrays, others)
    return Grid(
        headings=with_errors_attached(list(map(heading_of, names))),
        columns=[
            list(map(_text if column.dtype.kind in "bSO" else str, column.tolist()))
            for column in columns
        ],
        row_numbers=range(1, len(columns[0]) + 1),
        column_numbers=range(1, len(columns) + 1),
        preamble="\n".join([preamble, *facts]),
        options=dataclasses.replace(options, decimal="point"),
        layout="arrays",
        left_out=(f"not used: {listed(repr(name[:60]) for name in others)}",) * bool(others),
    )


def _columns(arrays: list[tuple[str, Array]], others: list[str]) -> tuple[list[str], list[Array]]:
    """Arrays of another length join `others`."""
    axes = [
        len(a)
        for name, a in arrays
        if a.ndim == 1 and kind_of(heading_of(name.rpartition("/")[2])) == "axis"
    ]
    lengths = Counter(axes or [max(array.shape) for _, array in arrays])
    count = max(lengths, key=lambda length: (lengths[length], length))
    check_row_count(count)
    stems = Counter(name.rpartition("/")[2] for name, _ in arrays)
    names, columns = list[str](), list[Array]()
    for name, array in arrays:
        stem = name.rpartition("/")[2]
        shown = stem if stems[stem] == 1 else name.replace("/", " ")
        if count not in array.shape:
            others.append(name)
            continue
        block = array.reshape(count, -1) if len(array) == count else array.T
        check_column_count(len(columns) + block.shape[1])
        is_whole_table = block.shape[1] > 1 and not axes
        numbered = [f"{shown} {number}" for number in range(1, block.shape[1] + 1)]
        names += (
            [""] * block.shape[1] if is_whole_table else numbered if array.ndim > 1 else [shown]
        )
        columns += list(block.T)
    return names, columns
