"""What npy, npz, MATLAB, HDF5 and JSON files hold, by name. Nothing is ever unpickled.

An array is loaded only when it is asked for, where its format allows that.
"""

import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import IO, Any

import numpy as np

from magloc_core.files.disk import decode
from magloc_core.files.grids.options import (
    MAX_BYTES,
    MAX_CELLS,
    check_cell_count,
    check_column_count,
    check_row_count,
)
from magloc_core.model.basics import Array, InputError

MOST_NAMES = 2000
_HDF5, _NPY = b"\x89HDF\r\n\x1a\n", b"\x93NUMPY"
_DEEPEST, _MOST_REFERENCES, _LONGEST_TEXT = 12, 20_000, 100_000
_MATLAB_HEAD, _MATLAB_TAG = 128, 8  # in bytes, before all variables and before each
_LARGEST_AT_ONCE = 1_000_000  # numbers in a MATLAB variable that is loaded unasked


@dataclass(frozen=True, eq=False)
class Stored:
    """An array that may not have been loaded yet. Its shape has no axes of length 1."""

    shape: tuple[int, ...]
    dtype: Any
    load: Callable[[], Any]
    unit: str = ""

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: Any, load: Any, unit: str = "") -> "Stored":
        return cls(tuple(size for size in shape if size != 1), np.dtype(dtype), load, unit)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def array(self) -> Array:
        check_cell_count(self.size * len(self.dtype.names or "-"))
        _check_bytes(self.size * self.dtype.itemsize)
        return np.reshape(self.load(), self.shape)


@dataclass(frozen=True)
class Unopened:
    why: str = ""
    is_pickled: bool = False


#: Nested mappings and lists, whose leaves are values, Stored or Unopened. The stack keeps open
#: what the leaves will need.
Reader = Callable[[IO[bytes], ExitStack], Any]
Named = Iterator[tuple[str, Stored | Unopened]]


def reader_for(head: bytes) -> Reader | None:
    """By the file's first thousand bytes, whatever its name. None for text and workbooks."""
    if head.startswith(_NPY):
        return lambda file, _: _npy(file)
    if _HDF5 in (head[:8], head[512:520]):
        return _hdf5
    if head.startswith(b"MATLAB"):
        return _matlab
    if head.startswith(b"PK\x03\x04") and b".npy" in head and b"xl/" not in head:
        return _npz
    start = head[:200].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return _json if re.match(rb'\{\s*"|\[\s*[\[{]', start) else None


def loads_on_demand(reader: Reader | None) -> bool:
    """Such a file may be of any size."""
    return reader in (_hdf5, _npz)


def text_of(cell: Any) -> str:
    cell = cell.item() if isinstance(cell, np.ndarray | np.generic) and np.size(cell) == 1 else cell
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell)


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB")


def _npy(file: IO[bytes]) -> Stored | Unopened:
    header = np.lib.format
    is_first = header.read_magic(file) == (1, 0)
    read = header.read_array_header_1_0 if is_first else header.read_array_header_2_0
    shape, _, kind = read(file)
    if kind.hasobject:
        return Unopened("pickled", is_pickled=True)
    return Stored.of(shape, kind, lambda: (file.seek(0), header.read_array(file, False))[1])


def _npz(file: IO[bytes], stack: ExitStack) -> dict[str, Any]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    check_name_count(len(archive.namelist()))
    return {
        name.removesuffix(".npy"): _npy(stack.enter_context(archive.open(name)))
        if name.endswith(".npy")
        else Unopened()
        for name in archive.namelist()
    }


def check_name_count(count: int) -> None:
    if count > MOST_NAMES:
        raise InputError(f"has more than the limit of {MOST_NAMES:,} arrays")


def _hdf5(file: IO[bytes], stack: ExitStack) -> Any:
    import h5py

    root = stack.enter_context(h5py.File(file, "r"))
    return _Hdf5(root).content(root, ())


class _Hdf5:
    """MATLAB 7.3 is HDF5 too, with its own ways to store text, cells and structs."""

    def __init__(self, root: Any) -> None:
        self._root, self._names, self._references = root, 0, 0
        self._stored: dict[Any, Stored] = {}  # an array under two names is one

    def content(self, node: Any, above: tuple[Any, ...]) -> Any:
        import h5py

        if node.id in above or len(above) > _DEEPEST:
            return Unopened("a loop of links, or nested too deeply")
        if isinstance(node, h5py.Dataset):
            return self._dataset(node, (*above, node.id))
        if not isinstance(node, h5py.Group) or "MATLAB_sparse" in node.attrs:
            return Unopened()
        self._names += len(node)
        check_name_count(self._names)
        found, lists = _attributes(node), []
        for name in (name for name in node if name not in ("#refs#", "#subsystem#")):
            child = self._followed(node, name)
            if isinstance(child, Unopened):
                found[name] = child
                continue
            found[name] = self.content(child, (*above, node.id))
            if isinstance(child, h5py.Dataset):
                found = _attributes(child) | found
                lists += [name] if "MATLAB_class" not in child.attrs else []
        is_struct_array = _matlab_class(node) == "struct" and lists
        if is_struct_array and all(isinstance(found[name], list) for name in lists):
            items = zip(*(found[name] for name in lists), strict=False)
            return [dict(zip(lists, values, strict=True)) for values in items]
        return found

    def _followed(self, group: Any, path: str, hops: int = 0) -> Any:
        """Step by step, so that no other file is opened on the way."""
        import h5py

        node = self._root if path.startswith("/") else group
        for name in filter(None, path.split("/")):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if isinstance(link, h5py.ExternalLink):
                return Unopened(f"a link to the file {link.filename[-80:]}, which is not followed")
            if link is None or hops > _DEEPEST:
                return Unopened(f"a link to {path[-80:]}, which is not there")
            is_soft = isinstance(link, h5py.SoftLink)
            node = self._followed(node, link.path, hops + 1) if is_soft else node[name]
            if isinstance(node, Unopened):
                break
        return node

    def _dataset(self, node: Any, above: tuple[Any, ...]) -> Any:
        import h5py

        if node.is_virtual or node.external:
            return Unopened("a link to data in other files, which is not followed")
        if node.shape is None or node.attrs.get("MATLAB_empty"):
            return None
        if "MATLAB_object_decode" in node.attrs:
            return Unopened(f"a MATLAB {_matlab_class(node)}; save it as a plain array or as char")
        if _matlab_class(node) == "char":
            if node.size > _LONGEST_TEXT:
                return Unopened("a long text")
            rows = np.atleast_2d(node[()]).T.astype("<u2")
            lines = [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]
            return lines[0] if len(lines) == 1 else lines
        if h5py.check_ref_dtype(node.dtype) is not None:
            if self._references + node.size > _MOST_REFERENCES:
                return Unopened(f"beyond the limit of {_MOST_REFERENCES:,} cells")
            self._references += node.size
            items = (self.content(self._root[each], above) for each in np.ravel(node[()]))
            return [_if_single(item) for item in items]
        unit = next((text_of(node.attrs[k]) for k in ("units", "unit") if k in node.attrs), "")
        stored = Stored.of(node.shape, node.dtype, partial(node.__getitem__, ()), unit)
        return self._stored.setdefault(node.id, stored)


def _matlab_class(node: Any) -> str:
    return text_of(node.attrs.get("MATLAB_class"))


def _attributes(node: Any) -> dict[str, Any]:
    """Single values only. The @ tells that they need not be named if they are unused."""
    own = (name for name in node.attrs if not name.startswith(("MATLAB_", "H5")))
    return {
        f"@{name}": node.attrs[name]
        for name in own
        if name not in ("units", "unit") and node.attrs.get_id(name).shape in ((), (1,))
    }


def _if_single(item: Any) -> Any:
    return item.array.item() if isinstance(item, Stored) and not item.shape else item


def _matlab(file: IO[bytes], _: ExitStack) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    content = file.read()
    places = list(_variables_in(content))
    check_name_count(len(places))
    unpacked = 0

    def alone(index: int) -> IO[bytes]:
        """A file with only that variable. One of MATLAB's objects would spoil a whole listing."""
        _, start, end = places[index]
        if end > len(content):
            raise ValueError("a variable ends after the file")
        return io.BytesIO(content[:_MATLAB_HEAD] + content[start - _MATLAB_TAG : end])

    def load(index: int) -> tuple[str, Any]:
        nonlocal unpacked
        is_packed, start, end = places[index]
        unpacked += _unpacked_size(content[start:end]) if is_packed else end - start
        _check_bytes(unpacked)
        return list(loadmat(alone(index), simplify_cells=True).items())[-1]

    found: dict[str, Any] = {}
    for index in range(len(places)):
        try:
            ((name, shape, kind),) = whosmat(alone(index))
        except TypeError:  # an object has no shape
            value = load(index)[1]
            found[text_of(np.ravel(value)[0][0])] = value
            continue
        if math.prod(shape) > _LARGEST_AT_ONCE and kind not in ("cell", "struct", "char"):
            found[name] = Stored.of(shape, float, lambda index=index: load(index)[1])
        elif not name.startswith("__"):
            found[name] = load(index)[1]
    return found


def _variables_in(content: bytes) -> Iterator[tuple[bool, int, int]]:
    """Whether each is compressed, and where it lies."""
    place, order = 128, "<" if content[126:128] == b"IM" else ">"
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        if not size:
            raise ValueError("a variable has no length")
        yield kind == 15, place + 8, (place := place + 8 + size)


def _unpacked_size(packed: bytes) -> int:
    stream, size = zlib.decompressobj(), 0
    while size <= MAX_BYTES and (piece := stream.decompress(packed, 10_000_000)):
        size, packed = size + len(piece), stream.unconsumed_tail
    return size


def _json(file: IO[bytes], _: ExitStack) -> Any:
    content = file.read()
    check_cell_count(content.count(b",") + 4 * content.count(b"[") + 4 * content.count(b"{"))
    value = json.loads(decode(content))
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():  # as pandas splits a table
        cells = map(list, zip(*value["data"], strict=True))
        return dict(zip(value["columns"], cells, strict=True))
    return value


def named_in(value: Any, name: str = "", depth: int = 0) -> Named:
    """The arrays in nested mappings. A list of records, or a mapping by row numbers, is columns."""
    if type(value).__name__ == "MatlabOpaque":
        kind = text_of(np.ravel(value)[0][2])
        value = Unopened(f"a MATLAB {kind}; save it as a plain array or as char")
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        check_row_count(len(value))
        keys = dict.fromkeys(key for item in value for key in item)
        check_column_count(len(keys))
        if any(map(_is_several, value[0].values())):
            value = {f"item {number}": item for number, item in enumerate(value, 1)}
        else:
            check_cell_count(len(keys) * len(value))
            value = {key: [item.get(key) for item in value] for key in keys}
    if isinstance(value, list) and any(isinstance(item, Stored | Unopened) for item in value):
        value = {f"{name.rpartition('/')[2]} {k}": item for k, item in enumerate(value, 1)}
    if isinstance(value, dict) and value and _is_by_row_number(value):
        value = list(value.values())
    if isinstance(value, dict) and depth < _DEEPEST:
        for key, item in value.items():
            yield from named_in(item, f"{name}/{key}".lstrip("/"), depth + 1)
    else:
        yield name, value if isinstance(value, Stored | Unopened) else _stored(value)


def _is_several(value: Any) -> bool:
    return isinstance(value, list | dict | np.ndarray | Stored)


def _is_by_row_number(mapping: dict[Any, Any]) -> bool:
    return all(str(key).isdecimal() and not _is_several(each) for key, each in mapping.items())


def _stored(value: Any) -> Stored | Unopened:
    """As objects, since NumPy would pad every number to the width of the longest text."""
    try:
        array = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
    except ValueError:
        return Unopened("its rows differ in length")
    if array.dtype.kind == "O" and array.size <= MAX_CELLS and any(map(_is_several, array.flat)):
        return Unopened("its rows differ in length")
    return Stored.of(array.shape, array.dtype, lambda: array)
