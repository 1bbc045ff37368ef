"""Excel workbooks, turned into tab-separated text."""

import io
import re
import zipfile
import zlib

from magloc_core.files.grid import grid_of_text
from magloc_core.files.options import MAX_ROWS, AmbiguousInput, ReadOptions, check_row_count
from magloc_core.model.basics import InputError

_MOST_UNPACKED_BYTES = 600_000_000
_MOST_CELLS = 20_000_000


def workbook_text(content: bytes, options: ReadOptions) -> str:
    """The sheet that holds the table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [name for name in book.sheet_names if options.sheet in (None, name)]
        if not names:
            raise InputError(f"has no sheet '{options.sheet}', only {', '.join(book.sheet_names)}")
        rows = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"is not a readable xlsx workbook ({error})") from None
    texts = {
        name: "\n".join("\t".join(map(_cell_text, row)) for row in rows[name]) for name in names
    }
    tables = [
        name
        for name in names
        if _holds_table(texts[name][:100_000].rpartition("\n")[0] or texts[name])
    ]
    if len(tables) > 1:
        raise AmbiguousInput(
            "has tables on several sheets", "sheet", {name: name for name in tables}
        )
    return texts[(tables or names)[0]]


def _check_size(content: bytes) -> None:
    """A small file can unpack into a huge sheet, or hold one cell a million rows away."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {_MOST_UNPACKED_BYTES / 1e6:g} MB")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("is a zip archive but not an xlsx workbook")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                sheet = archive.read(name)
                rows = max(map(int, re.findall(rb'<row r="(\d{1,9})"', sheet)), default=0)
                check_row_count(rows - 1000)
                widest = (
                    16_384
                    if re.search(rb' r="[A-Z]{3}', sheet)
                    else 702
                    if re.search(rb' r="[A-Z]{2}', sheet)
                    else 0
                )
                if rows * widest > _MOST_CELLS:
                    raise InputError(
                        "has cells far to the right of its table; "
                        f"the limit is {MAX_ROWS:,} rows of 26 columns"
                    )


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # A trailing zero keeps 1.234 from looking as if its point grouped thousands.
        return (
            str(int(cell))
            if cell.is_integer() and abs(cell) < 1e15
            else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
        )
    return re.sub(r'[\t\r\n"]', " ", str(cell))


def _holds_table(text: str) -> bool:
    try:
        grid_of_text(text, ReadOptions())
    except InputError:
        return False
    return True
