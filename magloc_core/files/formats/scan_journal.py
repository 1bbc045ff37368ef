"""A scan on disk: its experiment, then a line for each read, written as it arrives."""

import csv
import io
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from magloc_core.files.disk import PathLike, decode, read_bytes, require_regular, write_atomically
from magloc_core.files.formats.experiment_file import experiment_text, parse_experiment
from magloc_core.files.grids.options import MAX_BYTES
from magloc_core.model.basics import InputError
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.experiment import Experiment
from magloc_core.scanning.instrument import Read, Request

HEADER = "view,u_nm,v_nm,back_nm,pulses,manual,x_nm,y_nm,z_nm,value,error,lab_time_s\n"
_MARK = "# MagLoc scan journal, format 1"
_SYNC_EVERY_S = 1.0


def _line(read: Read) -> str:
    request = read.request
    cells = (
        request.view + 1,
        request.u_nm,
        request.v_nm,
        request.back_nm,
        request.pulses,
        int(request.manual),
        *read.midpoint_nm,
        read.value,
        read.error,
        read.lab_time_s,
    )
    return ",".join(map(str, cells)) + "\n"


def reads_csv(reads: Iterable[Read]) -> str:
    return HEADER + "".join(map(_line, reads))


def parse_reads(text: str, views: int) -> list[Read]:
    if not text.startswith(HEADER):
        raise InputError("does not start with the columns of a scan")
    reads = []
    for number, cells in enumerate(csv.reader(io.StringIO(text[len(HEADER) :])), 1):
        try:
            view, u, v, back, pulses, manual, x, y, z, value, error, lab_time_s = numbers = list(
                map(float, cells)
            )
            if not (
                1 <= view <= views
                and 1 <= pulses <= MAX_PULSES
                and all(abs(n) < 1e100 for n in numbers)
            ):
                raise ValueError
        except ValueError:
            raise InputError(f"read {number} is damaged") from None
        request = Request(int(view) - 1, u, v, int(pulses), back, bool(manual))
        reads.append(Read(request, (x, y, z), value, error, lab_time_s))
    return reads


def read_journal(path: PathLike) -> tuple[Experiment, list[Read], bool]:
    """The experiment, every complete read, and whether the scan was blind.

    Args:
        path: The file.

    Example:
        ml.ScanJournal("empty.csv", ideal).close()
        setup, reads, is_blind = ml.read_journal("empty.csv")
    """
    try:
        text = decode(read_bytes(path, MAX_BYTES))
        if not text.startswith((_MARK + "\n", _MARK + ", blind\n")):
            raise InputError("is not a scan journal that this MagLoc can read")
        top, found, rows = text.partition(HEADER)
        first, *comments = top.splitlines()
        experiment = parse_experiment("\n".join(line[2:] for line in comments))
        complete = rows[: rows.rfind("\n") + 1]  # a crash may have cut the last line short
        return (
            experiment,
            parse_reads(found + complete, len(experiment.scan.views)),
            first.endswith("blind"),
        )
    except InputError as error:
        raise error.at(str(path)) from None


class ScanJournal:
    """Appends reads to a file that starts out holding the experiment and the reads so far.

    Args:
        path: The file.
        experiment: The setup.
        reads: The reads so far.
        blind: Whether the source is hidden from the user.

    Attributes:
        append(read): Writes one read to the disk.

    Example:
        with ml.ScanJournal("reads.csv", ideal) as journal:
            print(journal.append)  # give this to a ScanSession as on_read
    """

    def __init__(
        self,
        path: PathLike,
        experiment: Experiment,
        reads: Iterable[Read] = (),
        blind: bool = False,
    ) -> None:
        self.path = Path(path)
        require_regular(path)
        top = "".join(f"# {line}\n" for line in experiment_text(experiment).splitlines())
        write_atomically(path, _MARK + (", blind" if blind else "") + "\n" + top + reads_csv(reads))
        self._file = open(path, "ab", buffering=0)  # noqa: SIM115
        self._synced = time.monotonic()

    def append(self, read: Read) -> None:
        """The line is with the system at once, and safe from a power cut within a second's
        reads."""
        line, end = _line(read).encode(), self._file.tell()
        try:
            if self._file.write(line) != len(line):
                self._file.truncate(end)
                raise OSError(28, "No space left on device")
            if time.monotonic() - self._synced > _SYNC_EVERY_S:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
