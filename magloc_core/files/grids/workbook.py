"""Excel workbooks. The sheets are tidied first, since calamine hides failed formulas and trips
over cells that are only formatted."""

import dataclasses
import io
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from magloc_core.files.grids.columns import kind_of
from magloc_core.files.grids.grid import UNCACHED, Grid
from magloc_core.files.grids.options import AmbiguousInput, ReadOptions, check_row_count
from magloc_core.files.grids.text_table import grid_of_text
from magloc_core.model.basics import InputError
from magloc_core.model.wording import listed

_MOST_UNPACKED_BYTES = 600_000_000
_MOST_CELLS = 30_000_000
_TAG = rb"(?:\w+:)?"
_EMPTY_CELL = re.compile(rb"<%bc(?: [^>]*)?(?:/>|(?<!/)></%bc>)" % (_TAG, _TAG))
_ERROR_TYPE = re.compile(rb'(<%bc [^>]*?\bt=")e"' % _TAG)
_FORMULA = rb"<%bf\b(?:[^>]*/>|[^>]*>[^<]*</%bf>)" % (_TAG, _TAG)
_NO_VALUE = rb"(?:<%bv\s*/>|<%bv></%bv>)?" % (_TAG, _TAG, _TAG)
_BARE_FORMULA = re.compile(
    rb'<(%b)c [^>]*?\br="(\w+)"[^>]*>%b%b</%bc>' % (_TAG, _FORMULA, _NO_VALUE, _TAG)
)


def grid_of_workbook(content: bytes, options: ReadOptions) -> Grid:
    """The visible sheet that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        tidied, strays = _tidied(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(tidied))
        wanted = options.sheet and options.sheet.casefold()
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if (
                sheet.name.casefold() == wanted
                if wanted
                else sheet.visible == SheetVisibleEnum.Visible
            )
        ]
        if not names:
            raise InputError(
                f"has no sheet '{options.sheet or 'on view'}', only {', '.join(book.sheet_names)}"
            )
        texts = {name: _sheet_text(book, name, tidied) for name in names}
    except InputError:
        raise
    except (
        ValueError,
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"is not a readable xlsx workbook ({error})") from None
    ranks = {name: _rank(text) for name, text in texts.items()}
    tables = [name for name in names if ranks[name] == max(ranks.values())]
    if len(tables) > 1 and ranks[tables[0]]:
        raise AmbiguousInput(
            "has tables on several sheets", "sheet", {name: name for name in tables}
        )
    grid = grid_of_text(texts[tables[0]], options, is_sheet=True)
    others = [f"'{name}'" for name in names if name != tables[0] and ranks[name]]
    left_out = [f"not used: the sheets {listed(others)}"] if others else []
    left_out += [f"not used, far to the right: {listed(strays)}"] if strays else []
    return dataclasses.replace(grid, left_out=(*grid.left_out, *left_out))


def _rewritten(content: bytes, change: Callable[[bytes], bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(buffer, "w") as copy:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {_MOST_UNPACKED_BYTES / 1e6:g} MB")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("is a zip archive, but neither an xlsx workbook nor an npz file")
        for name in dict.fromkeys(archive.namelist()):
            is_sheet = re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)
            copy.writestr(name, change(archive.read(name)) if is_sheet else archive.read(name))
    return buffer.getvalue()


def _tidied(content: bytes) -> tuple[bytes, list[str]]:
    """With failed and uncached formulas as text, and without cells so far out that the sheet's
    rectangle would fill the memory. Those are named."""
    strays: list[str] = []

    def tidy(sheet: bytes) -> bytes:
        sheet = _ERROR_TYPE.sub(rb'\1str"', _EMPTY_CELL.sub(b"", sheet))
        uncached = rb'<\1c r="\2" t="str"><\1v>%b</\1v></\1c>' % UNCACHED.encode()
        sheet = _BARE_FORMULA.sub(
            lambda m: m[0] if b't="str"' in m[0] else m.expand(uncached), sheet
        )
        rows = re.findall(rb'<%brow [^>]*?\br="(\d{1,9})"[^>]*>\s*<%bc\b' % (_TAG, _TAG), sheet)
        check_row_count(len(rows) - 1000)
        last_row = max(map(int, rows), default=0)
        if last_row > 1_100_000:
            raise InputError("has a row beyond the last one that a workbook can have")
        letters = b"3," if last_row * 702 <= _MOST_CELLS else b"2,"
        far = re.compile(
            rb'<%bc [^>]*?\br="([A-Z]{%b}\d+)"[^>]*>.*?</%bc>' % (_TAG, letters, _TAG), re.DOTALL
        )
        strays.extend(name.decode() for name in far.findall(sheet))
        return far.sub(b"", sheet)

    return _rewritten(content, tidy), strays


def _sheet_text(book: Any, name: str, content: bytes) -> str:
    try:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (
        BaseException
    ) as error:  # a date or a duration out of range; Rust's panic is no Exception
        if isinstance(error, KeyboardInterrupt | SystemExit | MemoryError):
            raise
        unstyled = _rewritten(content, lambda sheet: re.sub(rb' s="\d+"', b"", sheet))
        rows = (
            type(book)
            .from_filelike(io.BytesIO(unstyled))
            .get_sheet_by_name(name)
            .to_python(skip_empty_area=False)
        )
    return "\n".join(
        "\t".join(map(_cell_text, row)) if any(cell != "" for cell in row) else "" for row in rows
    )


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if not isinstance(cell, float):
        return re.sub(r'[\t\r\n"]', " ", str(cell))
    if cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    # A trailing zero keeps 1.234 from looking as if its point grouped thousands.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))


def _rank(text: str) -> int:
    """0 for no table, 1 for numbers, 2 for a table whose names mean something here."""
    try:
        grid = grid_of_text(
            text[:100_000].rpartition("\n")[0] if len(text) > 100_000 else text, ReadOptions(), True
        )
    except InputError:
        return 0
    return 1 + (sum(bool(heading.name or kind_of(heading)) for heading in grid.headings) >= 2)
