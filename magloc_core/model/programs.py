"""Pulse programs as they go to a lab and come back. docs/formats.md describes their JSON."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Vector, naming
from magloc_core.model.pulse_shapes import PULSE_SHAPE_LABELS
from magloc_core.model.schema import Param

PROGRAM_FORMAT = 1
#: The columns of a branch's pulses.
QUBIT, START_NS, LENGTH_NS, ANGLE_DEG, PHASE_DEG = range(5)
#: The "qubit" of a radio pulse, which flips an electron, and the index of its tone.
RADIO, RADIO_TONE = 3, 2
MOST_PROGRAMS, MOST_BRANCHES, MOST_BRANCH_PULSES = 2000, 256, 20_000
_LONGEST_BRANCH_NS, _MOST_DRIVEN_NS = 1e9, 2e6
_TOUCHING_NS = 1e-6
_PULSE_LAYOUT = "[qubit, start_ns, length_ns, angle_deg, phase_deg]"
_SHOTS = Param("integer", "", "", low=0, high=1e17)
_COUNTS = Param("number", "", "", low=0, high=1e20)
_WEIGHT = Param("number", "", "", low=-1e3, high=1e3)


@dataclass(frozen=True, eq=False)
class Branch:
    """Laser, these pulses, laser and count.

    A pulse's five columns are its tone from 1, start and length in ns, and angle and phase in °.
    """

    shots: int
    pulses: Array  # (pulses, 5), in order of time
    weight: float = 0.0  # of its light in the program's coherence; 0 for a reference
    counts: float | None = None
    other_keys: Mapping[str, Any] = field(default_factory=dict)

    @property
    def duration_ns(self) -> float:
        return float(self.pulses[-1, [START_NS, LENGTH_NS]].sum()) if len(self.pulses) else 0.0

    @property
    def is_radio(self) -> Array:
        return self.pulses[:, QUBIT] == RADIO

    @property
    def identity(self) -> tuple[object, ...]:
        """Noise never repeats itself, so a reference with the same numbers is the same one."""
        return self.counts, self.shots, self.pulses.tobytes()

    @classmethod
    def from_dict(cls, content: Any) -> "Branch":
        rest = _keys_of(content)
        return cls(
            shots=_taken(rest, "shots", _SHOTS.clean),
            pulses=_taken(rest, "pulses", _checked_pulses),
            weight=_taken(rest, "weight", _WEIGHT.clean) if "weight" in rest else 0.0,
            counts=_taken(rest, "counts", _COUNTS.clean)
            if rest.get("counts") is not None
            else None,
            other_keys=rest,
        )

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"shots": self.shots, **self.other_keys}
        if self.weight:
            content["weight"] = self.weight
        if self.counts is not None:
            content["counts"] = _plain(float(self.counts))
        return content | {"pulses": [list(map(_plain, row)) for row in self.pulses.tolist()]}


@dataclass(frozen=True, eq=False)
class Program:
    field_mT: Vector  # what to ask of the magnet
    frequency_MHz: tuple[float, ...]  # of each qubit's pulses, and of any radio pulses
    shape: str
    branches: tuple[Branch, ...]
    other_keys: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, content: Any) -> "Program":
        rest = _keys_of(content)
        program = cls(
            field_mT=_taken(rest, "field_mT", Param("direction", "", "", low=-1e4, high=1e4).clean),
            frequency_MHz=_taken(rest, "frequency_MHz", _checked_frequencies),
            shape=_taken(rest, "shape", Param("choice", "", "", choices=PULSE_SHAPE_LABELS).clean),
            branches=_items(rest, "branches", "branch", Branch.from_dict, MOST_BRANCHES),
            other_keys=rest,
        )
        if program.has_radio and len(program.frequency_MHz) <= RADIO_TONE:
            raise InputError("frequency_MHz: pulses of qubit 3 need a third entry, the radio tone")
        return program

    @cached_property
    def has_radio(self) -> bool:
        return any(branch.is_radio.any() for branch in self.branches)

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.other_keys,
            "field_mT": list(self.field_mT),
            "frequency_MHz": list(self.frequency_MHz),
            "shape": self.shape,
            "branches": [branch.to_dict() for branch in self.branches],
        }

    @cached_property
    def fingerprint(self) -> bytes:
        """Of all that playing it depends on."""
        digest = hashlib.sha256(repr((self.frequency_MHz, self.shape)).encode())
        for branch in self.branches:
            digest.update(
                repr((branch.weight, len(branch.pulses))).encode() + branch.pulses.tobytes()
            )
        return digest.digest()


def lab_time_s(programs: Iterable[Program], overhead_us: float) -> float:
    """Of every branch, with a reference that several programs share counted once."""
    branches = {
        (number, index) if b.weight or b.counts is None else (p.field_mT, *b.identity): b
        for number, p in enumerate(programs)
        for index, b in enumerate(p.branches)
    }
    return sum(b.shots * (1e-9 * b.duration_ns + 1e-6 * overhead_us) for b in branches.values())


def programs_of(content: Any) -> tuple[Program, ...]:
    """From a whole file's JSON value."""
    rest = _keys_of(content)
    version = rest.get("program_format", PROGRAM_FORMAT)
    if version != PROGRAM_FORMAT:
        raise InputError(
            f"program_format: is {version!r}, but this MagLoc reads format {PROGRAM_FORMAT}"
        )
    if rest.get("error"):
        raise InputError(f"holds the lab's report of a fault, not counts: {rest['error']}")
    return _items(rest, "programs", "program", Program.from_dict, MOST_PROGRAMS)


def programs_dict(programs: tuple[Program, ...]) -> dict[str, Any]:
    entries = [program.to_dict() for program in programs]
    return {"program_format": PROGRAM_FORMAT, "kind": "programs", "programs": entries}


def _plain(number: float) -> float:
    return int(number) if number.is_integer() else number


def _keys_of(content: Any) -> dict[str, Any]:
    if not isinstance(content, Mapping):
        raise InputError(f"must be an object in braces, not {repr(content)[:40]}")
    return dict(content)


def _taken(rest: dict[str, Any], key: str, clean: Any) -> Any:
    if key not in rest:
        raise InputError(f"'{key}' is missing")
    with naming(key):
        return clean(rest.pop(key))


def _items(rest: dict[str, Any], key: str, noun: str, read: Any, most: int) -> Any:
    entries = _taken(rest, key, lambda value: value)
    if not isinstance(entries, list | tuple) or not 1 <= len(entries) <= most:
        raise InputError(f"must be a list of 1 to {most:,}").at(key)
    found = []
    for number, entry in enumerate(entries, 1):
        with naming(f"{noun} {number}"):
            found.append(read(entry))
    return tuple(found)


def _checked_frequencies(value: Any) -> tuple[float, ...]:
    frequencies = Param("numbers", "", "", positive=True).clean(value)
    if len(frequencies) not in (2, 3):
        raise InputError(f"needs one for each qubit, and for any radio, not {len(frequencies)}")
    if max(frequencies) < 100 or min(frequencies) > 1e6:
        raise InputError("these do not look like MHz")
    return frequencies


def _checked_pulses(value: Any) -> Array:
    if not isinstance(value, list | tuple) or len(value) > MOST_BRANCH_PULSES:
        raise InputError(f"must be a list of at most {MOST_BRANCH_PULSES:,} pulses")
    for number, pulse in enumerate(value, 1):
        is_list = isinstance(pulse, list | tuple) and len(pulse) == 5
        if not (is_list and all(_is_finite(each) for each in pulse)):
            raise InputError(f"pulse {number}: must be five numbers, {_PULSE_LAYOUT}")
    pulses = np.array(value, dtype=float).reshape(-1, 5)
    qubit, start_ns, length_ns, angle_deg, _ = pulses.T
    order = np.argsort(start_ns, kind="stable")
    overlaps = np.zeros(len(pulses), dtype=bool)
    overlaps[order[1:]] = start_ns[order[1:]] < (start_ns + length_ns)[order[:-1]] - _TOUCHING_NS
    for is_wrong, cause in (
        (~np.isin(qubit, (1, 2, RADIO)), "its qubit must be 1 or 2, or 3 for the radio"),
        (start_ns < 0, "it starts before 0"),
        (length_ns < 1e-3, "its length must be at least 0.001 ns"),
        (np.abs(angle_deg) > 1e6, "its angle is beyond the limit of a million degrees"),
        (start_ns + length_ns > _LONGEST_BRANCH_NS, "it ends after the limit of 1 s"),
        (np.cumsum(length_ns) > _MOST_DRIVEN_NS, "a branch's pulses may last 2 ms in all"),
        (overlaps, "it starts before the pulse ahead of it has ended"),
    ):
        if is_wrong.any():
            raise InputError(f"pulse {np.argmax(is_wrong) + 1}: {cause}")
    return pulses[order]


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e30
