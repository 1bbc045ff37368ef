"""The experiment file, in TOML."""

from pathlib import Path
from typing import Any

from magloc_core.files.disk import PathLike, decode, read_bytes, write_atomically
from magloc_core.files.formats.toml import SENSOR_MARK, parse_toml, toml_text
from magloc_core.files.structures.structure import Selection, Structure, source_values
from magloc_core.model.basics import InputError, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.sample import Source
from magloc_core.model.schema import Param, params_of
from magloc_core.physics.coupling import law_of

FORMAT = 2  # it only adds keys, so format 1 is read as it is
_LIMIT_BYTES = 30_000_000


def load_experiment(path: PathLike) -> Experiment:
    """The experiment that a TOML file describes.

    Args:
        path: The file.

    Example:
        experiment = ml.load_experiment("nv-protein.toml")
    """
    try:
        return _experiment_of(decode(read_bytes(path, _LIMIT_BYTES)), Path(path).parent)
    except InputError as error:
        raise error.at(str(path)) from None


def parse_experiment(text: str) -> Experiment:
    """An experiment from the text of its file. It reads no other file.

    Args:
        text: The file's content.

    Example:
        ideal = ml.parse_experiment(pathlib.Path("appendix.toml").read_text("utf-8"))
    """
    return _experiment_of(text, None)


def _experiment_of(text: str, folder: Path | None) -> Experiment:
    content = parse_toml(text)
    if SENSOR_MARK in content:
        cause = "is a calibrated sensor, not an experiment"
        raise InputError(
            f"{cause}; give it with --sensor",
            in_window=f"{cause}; choose File ▸ Open a calibrated sensor",
        )
    version = content.pop("format", None)
    if version is None:
        raise InputError(f"'format' is missing; an experiment file starts with format = {FORMAT}")
    if isinstance(version, bool) or version not in (1, FORMAT):
        raise InputError(
            f"format: is {version!r}, but this MagLoc reads formats 1 and {FORMAT}; "
            "a newer one may read it"
        )
    _place_unknown_qubit(content)
    with naming("[source]"):
        _read_structure(content.get("source"), folder)
    experiment = Experiment.from_dict(content)
    law_of(experiment.coupling)
    return experiment


def _read_structure(source: Any, folder: Path | None) -> None:
    """`structure` without `atoms_nm` names a file, which fills in what is not stated."""
    if not isinstance(source, dict) or "structure" not in source or "atoms_nm" in source:
        return
    if folder is None:
        raise InputError("structure: only an experiment that is itself a file can name one")
    given = {
        name: source.pop(f"structure_{name}", None) for name in ("chains", "residues", "atoms")
    }
    texts = {
        k: " ".join(map(str, v)) if isinstance(v, list) else str(v or "") for k, v in given.items()
    }
    if (model := source.pop("structure_model", None)) is not None:
        with naming("structure_model"):
            model = Param("integer", "", "", low=1).clean(model)
    if (assembly := source.pop("structure_assembly", None)) is not None:
        texts["assembly"] = str(assembly)
    with naming("species"):
        species = params_of(Source)["species"].clean(source.get("species", "1H"))
    structure = Structure(folder / str(source.pop("structure")).replace("\\", "/"))
    source |= source_values(structure, Selection(species, model, **texts)) | source


def _place_unknown_qubit(content: dict[str, Any]) -> None:
    """Qubit 2 needs no position when that is what is sought."""
    match content:
        case {"search": {"unknown": [*unknown]}, "qubit": [{"position_nm": first}, dict(second)]}:
            if "displacement" in unknown:
                second.setdefault("position_nm", first)
    match content:
        case {"uncertain": {"qubit.2.position_nm": [list(corner), _]}, "qubit": [_, dict(second)]}:
            second.setdefault("position_nm", corner)


def experiment_text(experiment: Experiment, *, brief: bool = False) -> str:
    """The file's text. A brief one leaves out the sections that hold only defaults."""
    content = experiment.to_dict()
    if brief:
        plain = Experiment(experiment.qubits, experiment.fields, search=experiment.search).to_dict()
        needed = ("qubit", "field", "search", "control")
        content = {k: v for k, v in content.items() if k in needed or plain.get(k) != v}
    return f"format = {FORMAT}\n" + toml_text(content)


def save_experiment(experiment: Experiment, path: PathLike) -> None:
    """Write an experiment as TOML. The old file is replaced only when the new one is whole.

    Args:
        experiment: The setup.
        path: The file.

    Example:
        ml.save_experiment(experiment, "mine.toml")
    """
    write_atomically(path, experiment_text(experiment))
