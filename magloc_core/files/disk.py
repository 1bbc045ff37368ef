"""Reading text whatever its encoding, and writing files without risk to the old ones."""

import codecs
import contextlib
import errno
import os
import re
import stat
import time
import uuid
from pathlib import Path
from typing import IO

from magloc_core.model.basics import InputError

PathLike = str | os.PathLike[str]

_RENAME_WAITS_S = (0.01, 0.03, 0.1, 0.3, 0.5)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Unreadable(InputError):
    """The system would not give the file. It may later."""


def read_bytes(path: PathLike, limit_bytes: int) -> bytes:
    too_large = InputError(f"is larger than the limit of {limit_bytes / 1e6:g} MB")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit_bytes:
                raise too_large
            content = file.read() if size else file.read(limit_bytes + 1)  # a pipe has no size
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror or error}") from None
    if len(content) > limit_bytes:
        raise too_large
    return content


def decode(content: bytes) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError("is not a text file, or is cut short") from None
        # Numbers and names are ASCII. Of the rest only µ and ° matter, and code pages agree on
        # those.
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if re.search("[\x00-\x08]", text[:4000]):
        raise InputError("is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace a file in one step, so that a crash or a full disk leaves the old one whole.

    Links are written through, and owner and permissions stay. A pipe or a terminal is written to.
    """
    data = content.encode() if isinstance(content, str) else content
    try:
        try:
            old = os.stat(path)
        except FileNotFoundError:
            old = None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), data, old)
        elif stat.S_ISFIFO(old.st_mode) or stat.S_ISCHR(old.st_mode):
            _stream(path, data)
        else:
            raise OSError(
                0, "it is a folder" if stat.S_ISDIR(old.st_mode) else "it is not a regular file"
            )
    except OSError as error:
        cause = "it is a pipe that nothing reads" if error.errno == errno.ENXIO else error.strerror
        raise InputError(f"{path}: cannot be written: {cause or error}") from None


def require_regular(path: PathLike) -> None:
    """For a file that is appended to and read again."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: is not a regular file")


def _stream(path: PathLike, data: bytes) -> None:
    no_waiting = getattr(os, "O_NONBLOCK", 0)  # for a reader that may never come
    with open(os.open(path, os.O_WRONLY | no_waiting | getattr(os, "O_BINARY", 0)), "wb") as file:
        if no_waiting:
            os.set_blocking(file.fileno(), True)
        file.write(data)


def _write_synced(file: IO[bytes], data: bytes) -> None:
    file.write(data)
    file.truncate()
    file.flush()
    os.fsync(file.fileno())


def _renamed(draft: Path, target: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has the old file open. If that
    lasts, the file is written in place: the draft has shown that there is room."""
    for wait_s in _RENAME_WAITS_S if os.name == "nt" else ():
        with contextlib.suppress(PermissionError):
            os.replace(draft, target)
            return
        time.sleep(wait_s)
    try:
        os.replace(draft, target)
    except PermissionError:
        if os.name != "nt":
            raise
        with open(target, "r+b") as file:
            _write_synced(file, draft.read_bytes())


def _replace(target: Path, data: bytes, old: os.stat_result | None) -> None:
    if old is not None and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(draft, old.st_uid, old.st_gid)
                with contextlib.suppress(OSError):
                    draft.chmod(stat.S_IMODE(old.st_mode))
            _write_synced(file, data)
        if old is None or old.st_nlink == 1:
            _renamed(draft, target)
        else:  # a new file would part from its other names; the draft has shown that there is room
            with open(target, "r+b") as file:
                _write_synced(file, data)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
