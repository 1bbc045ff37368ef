"""What qudi's headers say. Its own metadata outrank the free-text notes above them."""

import re
from pathlib import Path

from magloc_core.files.disk import decode, read_bytes
from magloc_core.model.basics import InputError, naming

_SIBLING = "_pulsed_measurement"


def is_qudi(preamble: str) -> bool:
    marks = r"Saved Data from the class|END HEADER|Controlled variable|^\W*column_headers\s*="
    return re.search(marks, preamble, re.IGNORECASE | re.MULTILINE) is not None


def _metadata(preamble: str, key: str) -> str | None:
    """The last line that starts with the key, since notes come first."""
    found = re.findall(rf'^[#" ]*{key}\s*[=:](.*)$', preamble, re.IGNORECASE | re.MULTILINE)
    return found[-1].strip() if found else None


def alternates(preamble: str) -> bool | None:
    flag = re.match(r"\W*(true|false)", _metadata(preamble, "alternating") or "", re.IGNORECASE)
    return flag[1].lower() == "true" if flag else None


def axis_heading(preamble: str) -> str | None:
    stated = re.match(r"['\"(\[]*(.*?)(;;|['\"])", _metadata(preamble, "column_headers") or "")
    return stated[1] if stated else None


def suggested_pulses(preamble: str) -> int | None:
    stated = _metadata(preamble, "generation method parameters") or _metadata(preamble, "xy8_order")
    order = re.search(r"(?:xy8_order\W+|^)(\d{1,4})\b", stated or "", re.IGNORECASE)
    return 8 * int(order[1]) if order else None


def metadata_beside(path: Path) -> str:
    """An npy file's header is a text file of its own."""
    beside = path.with_name(f"{path.stem}_metadata.txt")
    if not beside.is_file():
        return ""
    with naming(beside.name):
        return decode(read_bytes(beside, 10_000_000))


def refuse_companions(name: str, head: str) -> None:
    """qudi saves several files for each measurement, and only one of them is the sweep."""
    stem = Path(name).stem.lower()
    has_bins = _metadata(head, r"bin width \(s\)") is not None and alternates(head) is None
    if stem.endswith(("_laser_pulses", "_raw_timetrace")) or (is_qudi(head) and has_bins):
        raise InputError(
            f"holds qudi's raw photon counts, not a sweep; open the {_SIBLING} file beside it"
        )
    if stem.endswith("_metadata") and head.lstrip().lower().startswith("[general]"):
        raise InputError(f"is only qudi's header; open {Path(name).stem[:-9]}.npy beside it")


def without_notes(preamble: str) -> str:
    """New qudi keeps free text between [General] and [Metadata]."""
    return re.sub(r"(?is)\[general\].*\[metadata\]", "", preamble)
