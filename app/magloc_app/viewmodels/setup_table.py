"""An experiment's values in words, for the report and for comparing two setups."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from magloc_core.model import Experiment, Param, Path, Uncertainty, params_of, short

#: Each part of an experiment, by its attribute.
_PARTS = {
    "qubits": "Qubit",
    "fields": "Field",
    "source": "Source",
    "other_sources": "Other source",
    "surface": "Surface",
    "coupling": "Coupling",
    "sequences": "Sequence",
    "readout": "Readout",
    "control": "Control",
    "search": "Search",
    "simulation": "Simulation",
    "scan": "Scan",
    "stage": "Stage",
}
_ALWAYS_WORTH_SAYING = (
    "kind",
    "species",
    "spins",
    "law",
    "density_per_nm3",
    "initial_state",
    "pulse_length_ns",
    "strategy",
    "reads",
    "tilt_deg",
    "half_width_nm",
)
#: Worth saying whenever the other value is there.
_DETAILS = {"shape_spread": "radius_nm", "line": "linewidth_kHz"}
#: Format 1's errors, which are given with their values.
_OTHER_SPELLINGS = ("position_err_nm", "axis_err_deg", "direction_err_deg", "spins_err")


@dataclasses.dataclass(frozen=True)
class Stated:
    owner: str
    label: str
    text: str
    path: Path
    is_usual: bool  # as it is if nothing is said


def _numbers(value: Any, digits: int = 6) -> str:
    if not isinstance(value, tuple):
        return short(value, digits)
    return (
        "("
        + ", ".join(_numbers(each, digits) for each in value[:12])
        + (", …" if len(value) > 12 else "")
        + ")"
    )


def _text(spec: Param, value: Any, doubt: Uncertainty | None) -> str:
    unit = spec.unit if spec.unit in ("", "°", "×") else f" {spec.unit}"
    if doubt is not None and doubt.bounds is not None:
        return f"unknown, from {' to '.join(map(_numbers, doubt.bounds))}{unit}"
    if value is None or value == ():
        return spec.when_empty or "none"
    match spec.kind:
        case "flag":
            return "yes" if value else "no"
        case "choice" | "name":
            return spec.choices.get(value, value)
        case "choices":
            return ", ".join(spec.choices[each] for each in value)
        case "atoms":
            return f"{len(value):,}"
    error = (
        ""
        if doubt is None
        else f" ± {_numbers(doubt.error, 2)}" + ("°" if spec.kind == "direction" else "")
    )
    return _numbers(value) + error + unit


def _sections(experiment: Experiment, parts: Sequence[str]) -> Iterator[tuple[str, Path, Any]]:
    for part in parts:
        value = getattr(experiment, part)
        if isinstance(value, tuple):
            yield from (
                (f"{_PARTS[part]} {k + 1}", (part, k), each) for k, each in enumerate(value)
            )
        elif value is not None:
            yield _PARTS[part], (part,), value
        if part == "scan":
            yield from ((f"View {k + 1}", (part, "views", k), v) for k, v in enumerate(value.views))


def stated_values(experiment: Experiment, parts: Sequence[str]) -> list[Stated]:
    doubts = {
        experiment.physical_paths[key]: each for key, each in experiment.uncertainties.items()
    }
    free = [experiment.physical_paths[key] for key in experiment.free_keys]
    values = []
    for owner, place, section in _sections(experiment, parts):
        defaults = {each.name: each.default for each in dataclasses.fields(section)}
        for name, spec in params_of(type(section)).items():
            path, value = (*place, name), getattr(section, name)
            if name not in _OTHER_SPELLINGS:
                text = "unknown" if path in free else _text(spec, value, doubts.get(path))
                is_usual = value == defaults[name] and path not in (*doubts, *free)
                is_usual &= name not in _ALWAYS_WORTH_SAYING and not any(
                    name == detail and (getattr(section, of) or (*place, of) in doubts)
                    for detail, of in _DETAILS.items()
                )
                values.append(Stated(owner, spec.label, text, path, is_usual))
    return values


def differences(
    first: Experiment, second: Experiment, parts: Sequence[str]
) -> list[tuple[str, str, str]]:
    """Each value's name, and how it reads in the first and in the second."""
    old, new = ({each.path: each for each in stated_values(e, parts)} for e in (first, second))
    rows = []
    for path, each in (old | new).items():
        before, after = (side[path].text if path in side else "–" for side in (old, new))
        if before != after and not (each.is_usual and "–" in (before, after)):
            rows.append((f"{each.owner}: {each.label}", before, after))
    return rows
