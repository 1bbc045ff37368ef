"""The .magloc session: a zip of TOML, CSV and JSON. docs/formats.md describes it."""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from magloc_core.campaign import RunRecord
from magloc_core.files.datasets.conversions import CONVERSIONS
from magloc_core.files.datasets.joining import Ledger
from magloc_core.files.datasets.reading import parse_measurements
from magloc_core.files.datasets.row_ids import NO_IDS, ids_of_text, ids_text
from magloc_core.files.datasets.watching import Watched
from magloc_core.files.datasets.writing import part_text
from magloc_core.files.disk import PathLike, decode, read_bytes, write_atomically
from magloc_core.files.formats.experiment_file import experiment_text, parse_experiment
from magloc_core.files.formats.scan_journal import parse_reads, reads_csv
from magloc_core.files.formats.stored_run import RUN_FILE, run_files, run_of
from magloc_core.files.grids.options import ReadOptions
from magloc_core.model.basics import VERSION, InputError, naming, notices_of
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CountTable, Lineage, Measurements, Part, Sweep
from magloc_core.scanning.crossing import ScanResult
from magloc_core.scanning.record import ScanRecord

FORMAT = 2  # it only adds to format 1
SUFFIX = ".magloc"
MAX_UNPACKED_BYTES = 1_000_000_000
_MOST_ENTRIES = 20_000
_DATASETS = ("measurements", "oil_data", "depth_data")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    OSError,
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
)


@dataclass(frozen=True, eq=False)
class Session:
    experiment: Experiment
    measurements: Measurements | None = None
    live: bool = False  # the data are simulated afresh whenever the experiment changes
    notes: str = ""
    scans: tuple[ScanRecord, ...] = ()
    result: Mapping[str, Any] | None = None  # the localization as it stood when saved
    view: Mapping[str, Any] = field(default_factory=dict)  # the window's tab, cameras and switches
    oil_data: Measurements = field(default_factory=Measurements)  # for the pair's calibration
    depth_data: Measurements = field(default_factory=Measurements)
    watched: Watched | None = None
    ledger: Ledger = field(default_factory=Ledger)  # of the files that have arrived from folders
    run: RunRecord | None = None


def save_session(session: Session, path: PathLike) -> None:
    files = {"experiment.toml": experiment_text(session.experiment), "notes.txt": session.notes}
    parts: dict[str, list[dict[str, Any]]] = {key: [] for key in _DATASETS}
    for key in _DATASETS:
        for number, part in enumerate((getattr(session, key) or Measurements()).parts, 1):
            suffix = "json" if isinstance(part, CountTable) else "csv"
            files[name := f"{key}/{number:03}.{suffix}"] = part_text(part)
            parts[key].append({"file": name, **_part_facts(part)})
    scans = []
    for number, record in enumerate(session.scans, 1):
        folder = f"scans/{number:03}"
        files[f"{folder}/experiment.toml"] = experiment_text(record.experiment)
        files[f"{folder}/reads.csv"] = reads_csv(record.reads)
        result = record.result and record.result.to_dict()
        scans.append(
            {
                "folder": folder,
                "finished": record.finished,
                "hidden": record.hidden,
                "result": result,
                "lab_folder": record.folder,
            }
        )
    files |= run_files(session.run) if session.run else {}
    if session.result is not None:
        files["result.json"] = json.dumps(session.result, indent=2)
    manifest = {
        "format": FORMAT,
        "written_by": f"MagLoc {VERSION}",
        "live": session.live,
        **parts,
        "scans": scans,
        "view": session.view,
        "watched": session.watched and session.watched.to_dict(),
        "ledger": session.ledger.to_dict(),
    }
    files = {"manifest.json": json.dumps(manifest, indent=2), **files}
    contents = {name: text.encode(errors="replace") for name, text in files.items()}
    with naming(path):  # what could not be opened again must not replace what can
        _check_size(len(contents), sum(map(len, contents.values())))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    write_atomically(path, buffer.getvalue())


def _part_facts(part: Part) -> dict[str, Any]:
    facts: dict[str, Any] = {"origin": part.origin, "warnings": list(map(vars, part.notices))}
    ids = part.lineage.row_ids
    facts["lineage"] = vars(part.lineage) | {"row_ids": None if ids is None else ids_text(ids)}
    if isinstance(part, Sweep):
        facts |= {"enabled": part.enabled, "zero_unknown": part.zero_unknown}
        facts["is_zero_stated"] = part.is_zero_stated
        facts |= {"is_total_time": part.is_total_time, "suggested_pulses": part.suggested_pulses}
    return facts


def _check_size(entries: int, unpacked_bytes: int) -> None:
    if entries > _MOST_ENTRIES or unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(
            f"a session may hold {MAX_UNPACKED_BYTES / 1e9:g} GB in {_MOST_ENTRIES:,} files at most"
        )


def load_session(path: PathLike) -> Session:
    """Everything in a .magloc file: `experiment`, `measurements`, `notes` and `result`, and
    more.

    Args:
        path: The file.

    Example:
        for path in pathlib.Path().glob("*.magloc"):
            print(ml.load_session(path).notes)
    """
    with naming(path):
        content = read_bytes(path, MAX_UNPACKED_BYTES)
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                entries = archive.infolist()
                _check_size(len(entries), sum(entry.file_size for entry in entries))
                return _session_of(archive)
        except InputError:
            raise
        except _DAMAGE as error:
            cause = str(error).strip("\"'") or type(error).__name__
            raise InputError(f"is damaged, or is not a MagLoc session ({cause})") from None


def _session_of(archive: zipfile.ZipFile) -> Session:
    def text(name: str) -> str:
        return decode(archive.read(name))

    def experiment(name: str) -> Experiment:
        with naming(name):
            return parse_experiment(text(name))

    manifest = json.loads(text("manifest.json"))
    if manifest["format"] not in (1, FORMAT):
        raise InputError(
            f"has format {manifest['format']!r}, but this MagLoc reads formats up to {FORMAT}. "
            "Open it with the newer MagLoc that wrote it"
        )

    ledger = _ledger_of(manifest)

    def part_of(facts: dict[str, Any]) -> Part:
        (part,) = parse_measurements(
            text(facts["file"]), facts["file"], ReadOptions("point", signal="coherence")
        ).parts
        part = dataclasses.replace(
            part,
            origin=str(facts["origin"]),
            notices=notices_of(facts["warnings"]),
            lineage=_lineage_of(facts, len(part), ledger),
        )
        if not isinstance(part, Sweep):
            return part
        return dataclasses.replace(
            part,
            enabled=bool(facts["enabled"]),
            zero_unknown=bool(facts["zero_unknown"]),
            is_zero_stated=bool(facts.get("is_zero_stated", True)),
            is_total_time=bool(facts.get("is_total_time")),
            suggested_pulses=facts.get("suggested_pulses"),
        )

    data = {key: Measurements(tuple(map(part_of, manifest.get(key, ())))) for key in _DATASETS}
    scans = []
    for facts in manifest["scans"]:
        own = experiment(f"{facts['folder']}/experiment.toml")
        with naming(name := f"{facts['folder']}/reads.csv"):
            reads = parse_reads(text(name), len(own.scan.views))
        result = facts["result"] and ScanResult.from_dict(facts["result"])
        flags = bool(facts["finished"]), bool(facts["hidden"])
        scans.append(ScanRecord(own, reads, result, *flags, str(facts.get("lab_folder", ""))))
    live = bool(manifest["live"])
    return Session(
        experiment("experiment.toml"),
        None if live and not manifest["measurements"] else data["measurements"],
        live,
        archive.read("notes.txt").decode(errors="replace"),
        tuple(scans),
        json.loads(text("result.json")) if "result.json" in archive.namelist() else None,
        dict(manifest["view"]),
        oil_data=data["oil_data"],
        depth_data=data["depth_data"],
        watched=Watched.from_dict(manifest["watched"]) if manifest.get("watched") else None,
        ledger=ledger,
        run=run_of(text) if RUN_FILE in archive.namelist() else None,
    )


def _ledger_of(manifest: dict[str, Any]) -> Ledger:
    if "ledger" in manifest:
        return Ledger.from_dict(manifest["ledger"])
    # Without one, a watched folder lists its files by name.
    watched = manifest.get("watched") or {"digests": {}}
    digests = {str(Path(watched["folder"], name)): d for name, d in watched["digests"].items()}
    return Ledger(digests, dict.fromkeys(digests, NO_IDS))


def _lineage_of(facts: dict[str, Any], rows: int, ledger: Ledger) -> Lineage:
    if (stored := facts.get("lineage")) is None:  # then only its label tells
        label = str(facts["origin"]).removesuffix(", edited")
        paths = (p for p in ledger.digests if f"{label}: ".startswith(f"{Path(p).name}: "))
        return Lineage(max(paths, key=len, default=""), is_edited=label != facts["origin"])
    ids = None if stored["row_ids"] is None else ids_of_text(stored["row_ids"])
    conversions = tuple((name, given) for name, given in stored["conversions"])
    if (ids is not None and len(ids) != rows) or not dict(conversions).keys() <= CONVERSIONS.keys():
        raise ValueError(f"{facts['file']} does not match its lineage")
    number, is_edited = int(stored["number"]), bool(stored["is_edited"])
    return Lineage(str(stored["path"]), number, is_edited, ids, conversions)
