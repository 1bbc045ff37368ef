"""The whole experiment, as one frozen value."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError, Vector, naming
from magloc_core.model.bench import Bench
from magloc_core.model.calibration import CalibratedSensor, DepthSetup, Oil
from magloc_core.model.control import Control, PulseSequence
from magloc_core.model.field import Field
from magloc_core.model.geometry import length, unit
from magloc_core.model.procedure import Plan, Scan, Search, Simulation, Stage
from magloc_core.model.qubit import Qubit
from magloc_core.model.readout import Readout
from magloc_core.model.sample import Coupling, Source, Surface
from magloc_core.model.schema import (
    Param,
    Path,
    Section,
    all_replaced,
    optional_table,
    spec_at,
    table,
    tables,
    value_at,
)
from magloc_core.model.uncertainty import Uncertainty, checked, physical_values
from magloc_core.model.wiring import Wiring

QUBIT_2_POSITION, SPINS, RADIUS = "qubit.2.position_nm", "source.spins", "source.radius_nm"
SURFACE_HEIGHT = "surface.z_nm"
#: Format 1's spellings of a standard error. An experiment moves them into `uncertain` at once.
_ERROR_NAMES = {
    "position_nm": "position_err_nm",
    "axis": "axis_err_deg",
    "direction": "direction_err_deg",
    "spins": "spins_err",
}
UNKNOWN_NAMES = {SPINS: "strength", QUBIT_2_POSITION: "displacement"}
MAX_FIELDS = 200
_PHYSICAL: dict[tuple[int, bool], tuple[dict[str, Path], dict[str, Param]]] = {}
_UNSTATED_CONTROL, _IDEAL_BENCH = Control(), Bench()
UNITS_HINT = "Positions are in nm, not in metres: 6e-9 m is written 6"


@dataclass(frozen=True)
class Experiment(Section):
    """The sensor, the fields, the sample and the plan, as one frozen value.

    It is what an experiment file holds. `qubits` takes two `Qubit`, and `fields` any number of
    `Field`. Change a part with `dataclasses.replace`, and an error with `with_uncertainty`.

    Attributes:
        with_uncertainty(key, given): With a standard error, or a pair of bounds, for one value.
        with_surface(surface): With that layer of spins, or with none.

    Example:
        own = ml.Experiment(
            qubits=(ml.Qubit((0, 0, 0), (1, 1, 1)), ml.Qubit((6, 0, 0), (-1, -1, 1))),
            fields=(ml.Field((0, 0, 1), 10), ml.Field((0.5, 0, 1), 10), ml.Field((0, 0.5, 1), 10)),
            source=ml.Source(species="1H", spins=1000, position_nm=(2, 1, 5)),
        )
        print(ml.locate(own, ml.simulate(own)))
    """

    qubits: tuple[Qubit, ...] = tables(Qubit, "qubit")
    fields: tuple[Field, ...] = tables(Field, "field")
    source: Source = table(Source)
    other_sources: tuple[Source, ...] = tables(Source, "other_source", ())
    coupling: Coupling = table(Coupling)
    search: Search = table(Search)
    sequences: tuple[PulseSequence, ...] = tables(PulseSequence, "sequence", (PulseSequence(),) * 2)
    readout: Readout = table(Readout)
    simulation: Simulation = table(Simulation)
    scan: Scan = table(Scan)
    stage: Stage = table(Stage)
    plan: Plan = table(Plan)
    uncertain: tuple[Uncertainty, ...] = ()
    surface: Surface | None = optional_table(Surface)
    sensor: CalibratedSensor | None = optional_table(CalibratedSensor)
    oil: Oil = table(Oil)
    depth: DepthSetup = table(DepthSetup)
    control: Control = table(Control)
    bench: Bench = table(Bench)
    wiring: Wiring = table(Wiring)

    def check(self) -> None:
        if len(self.qubits) != 2:
            raise InputError(f"needs exactly two, not {len(self.qubits)}").at("qubit")
        if len(self.sequences) != 2:
            raise InputError(f"needs one for each qubit, not {len(self.sequences)}").at("sequence")
        if not 1 <= len(self.fields) <= MAX_FIELDS:
            raise InputError(f"needs 1 to {MAX_FIELDS}, not {len(self.fields)}").at("field")
        self._settle_pulses()
        with naming("[uncertain]"):
            self._settle_uncertain()
        if self.separation_nm < 1e-12 and not self.fits_displacement:
            raise InputError("qubit 2: position_nm: the two qubits coincide")
        if self.search.sources > 1 and self.fits_displacement:
            raise InputError("[search]: sources: several cannot be sought while qubit 2 is unknown")
        if self.surface is not None:
            self._check_surface(self.surface.z_nm)
        for axis, low, high in zip("xyz", *self.box_nm, strict=True):
            if low >= high:
                raise InputError(
                    "[search]: min_nm must be below max_nm, "
                    f"but {axis} runs from {low:g} to {high:g}"
                )
        for number, other in enumerate(self.other_sources, 1):
            if other.position_nm is None:
                raise InputError(f"other_source {number}: 'position_nm' is missing")
        for source in self.sources:
            for number, qubit in enumerate(self.qubits, 1):
                position = source.position_nm
                if position and math.dist(position, qubit.position_nm) <= 1e-6 * self.separation_nm:
                    hint = f". {UNITS_HINT}" if 0 < math.hypot(*position) < 1e-6 else ""
                    raise InputError(
                        f"[source]: position_nm: the source sits on qubit {number}{hint}"
                    )

    def _settle_pulses(self) -> None:
        """An experiment that does not say gets programs if it describes a bench. That is decided
        once, so no later edit switches it."""
        are_real = all(qubit.is_spin_1 for qubit in self.qubits)
        if self.control.pulses is None:
            is_described = (
                any(qubit.nitrogen or qubit.photons_per_shot for qubit in self.qubits)
                or self.readout.photons_per_shot is not None
                or self.control != _UNSTATED_CONTROL
            )
            pulses = "programs" if is_described and are_real else "ideal"
            object.__setattr__(self, "control", dataclasses.replace(self.control, pulses=pulses))
        if self.plays_programs and not are_real:
            raise InputError(
                '[control]: pulses: programs need two real NVs. Give both qubits kind = "nv", or '
                'write pulses = "ideal"',
                in_window="programs need two real NVs. Each qubit's kind is in the Sensor panel, "
                "and ideal pulses are in the Pulses panel",
            )

    def _check_surface(self, z_nm: float) -> None:
        known = self.qubits[:1] if self.fits_displacement else self.qubits
        highest_nm = max(qubit.position_nm[2] for qubit in known)
        bounds = self.is_unknown(SURFACE_HEIGHT) and self.uncertainties[SURFACE_HEIGHT].bounds
        if np.min(bounds or z_nm) <= highest_nm:
            raise InputError(
                f"[surface]: z_nm: must lie above the qubits, which reach z = {highest_nm:g} nm"
            )
        if self.box_nm[0, 2] >= self.box_nm[1, 2]:
            raise InputError("[surface]: z_nm: lies above the whole search box")
        for source in self.sources:
            if source.position_nm and source.position_nm[2] < z_nm:
                raise InputError(
                    f"[surface]: z_nm: a source at z = {source.position_nm[2]:g} nm would lie "
                    f"inside the diamond, which ends at {z_nm:g} nm"
                )

    def _take_format_1_errors(self) -> dict[str, float]:
        """By their keys. They are then gone from the qubits, the fields and the source."""
        errors = {}

        def without_errors(part: Any, key: str) -> Any:
            stated = {n: own for n, own in _ERROR_NAMES.items() if getattr(part, own, 0)}
            errors.update({f"{key}.{name}": getattr(part, own) for name, own in stated.items()})
            return (
                dataclasses.replace(part, **dict.fromkeys(stated.values(), 0)) if stated else part
            )

        for name in ("qubit", "field"):
            numbered = enumerate(getattr(self, f"{name}s"), 1)
            parts = tuple(without_errors(part, f"{name}.{number}") for number, part in numbered)
            object.__setattr__(self, f"{name}s", parts)
        object.__setattr__(self, "source", without_errors(self.source, "source"))
        return {key: error for key, error in errors.items() if key not in self.free_keys}

    def _settle_uncertain(self) -> None:
        """Every error and range ends up in `uncertain`, in the order of the experiment. A part
        that comes with an error of its own is the newer word, so that error wins."""
        of_format_1 = self._take_format_1_errors()
        if self.uncertain == () and not of_format_1:
            return
        lines = checked(self.uncertain, self._physical[1])
        if of_format_1:
            given = {each.key: each.as_written for each in lines} | of_format_1
            lines = checked(given, self._physical[1])
        object.__setattr__(self, "uncertain", lines)
        for each in (each for each in lines if not each.is_exact):
            path = self.physical_paths[each.key]
            if each.error is not None and value_at(self, path) is None:
                raise InputError("has an error but no value; give it one, or a range").at(each.key)
            if each.key in self.free_keys:
                raise InputError("is also in [search]'s unknown; keep one").at(each.key)

    @classmethod
    def from_dict(cls, content: Any) -> Self:
        """A file that gives one value two errors is refused, since neither is the newer."""
        experiment = super().from_dict(content)
        if "uncertain" in content:
            for each in checked(content["uncertain"], experiment._physical[1]):
                section, *numbers, name = each.key.split(".")
                part = content.get(section, {})
                part = part[int(numbers[0]) - 1] if numbers and part else part
                if not each.is_exact and part.get(own := _ERROR_NAMES.get(name)):
                    raise InputError(f"[uncertain]: {each.key}: also has {own}; keep one")
        return experiment

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        del content["uncertain"]
        if self.bench == _IDEAL_BENCH:
            del content["bench"]
        if self.wiring == Wiring():
            del content["wiring"]
        lines = {each.key: np.array(each.as_written).tolist() for each in self.uncertain}
        return content | ({"uncertain": lines} if lines else {})

    @cached_property
    def physical_paths(self) -> dict[str, Path]:
        """Where each value that may be uncertain is, by its key. Other sources are only
        simulated, so nothing of theirs is."""
        return self._physical[0]

    @property
    def _physical(self) -> tuple[dict[str, Path], dict[str, Param]]:
        """The paths and their declarations, which all experiments of one build share."""
        if (build := (len(self.fields), self.surface is None)) not in _PHYSICAL:
            paths = {key: path for key, path in physical_values(self) if path[0] != "other_sources"}
            _PHYSICAL[build] = paths, {key: spec_at(self, path) for key, path in paths.items()}
        return _PHYSICAL[build]

    @cached_property
    def free_keys(self) -> list[str]:
        """What [search] calls unknown. It has no range of its own."""
        return [key for key, name in UNKNOWN_NAMES.items() if name in self.search.unknown]

    @cached_property
    def uncertainties(self) -> dict[str, Uncertainty]:
        """Every error and range by its key. A field with none of its own has the magnet's."""
        stated = {each.key: each for each in self.uncertain if not each.is_exact}
        found = {}
        for key, path in self.physical_paths.items():
            if key in stated:
                found[key] = stated[key]
            elif key not in self.exact_keys and (error := self._magnet_error(path)):
                found[key] = Uncertainty(key, error)
        return found

    @cached_property
    def exact_keys(self) -> frozenset[str]:
        return frozenset(each.key for each in self.uncertain if each.is_exact)

    def _magnet_error(self, path: Path) -> float:
        match path:
            case ("fields", _, "direction"):
                return self.control.magnet_err_deg
            case ("fields", int(index), "strength_mT"):
                return self.control.magnet_err * self.fields[index].strength_mT
        return 0.0

    def with_uncertainty(self, key: str, given: Any) -> "Experiment":
        """With a standard error or a pair of bounds for one value. With None it is taken as
        exact, and with 0 it is known to be."""
        return self.with_uncertainties({key: given})

    def with_uncertainties(self, given: Mapping[str, Any]) -> "Experiment":
        unknown = set(self.search.unknown) - set(map(UNKNOWN_NAMES.get, given))
        lines = {each.key: each.as_written for each in self.uncertain} | dict(given)
        return dataclasses.replace(
            self,
            search=dataclasses.replace(self.search, unknown=tuple(unknown)),
            uncertain={key: line for key, line in lines.items() if line is not None},  # type: ignore[arg-type]
        )

    def with_field(self, field: Field) -> "Experiment":
        """With one more field, whose stated values are as well known as the first's."""
        number = len(self.fields) + 1
        copies = tuple(
            dataclasses.replace(each, key=each.key.replace(".1.", f".{number}."))
            for each in self.uncertain
            if self.physical_paths[each.key][:2] == ("fields", 0) and each.error is not None
        )
        return dataclasses.replace(
            self, fields=(*self.fields, field), uncertain=self.uncertain + copies
        )

    def without_field(self, index: int) -> "Experiment":
        kept = []
        for each in self.uncertain:
            match self.physical_paths[each.key]:
                case ("fields", int(own), name) if own > index:
                    kept.append(dataclasses.replace(each, key=f"field.{own}.{name}"))
                case path if path[:2] != ("fields", index):
                    kept.append(each)
        fields = self.fields[:index] + self.fields[index + 1 :]
        return dataclasses.replace(self, fields=fields, uncertain=tuple(kept))

    def with_surface(self, surface: Surface | None) -> "Experiment":
        """The old surface's errors and ranges go with it."""
        return dataclasses.replace(self, surface=surface, uncertain=self._uncertain_but("surface"))

    def with_fields(self, fields: Iterable[Field]) -> "Experiment":
        """The old fields' errors and ranges go with them."""
        return dataclasses.replace(
            self, fields=tuple(fields), uncertain=self._uncertain_but("fields")
        )

    def _uncertain_but(self, part: str) -> tuple[Uncertainty, ...]:
        return tuple(each for each in self.uncertain if self.physical_paths[each.key][0] != part)

    @property
    def uncertain_names(self) -> set[str | int]:
        """Such as "t2_us", whichever part they belong to."""
        return {self.physical_paths[key][-1] for key in self.uncertainties}

    def with_real_nvs(self) -> "Experiment":
        """With a real NV for each ideal qubit that stands for one."""
        qubits = tuple(dataclasses.replace(q, kind="nv") if q.is_nv else q for q in self.qubits)
        return dataclasses.replace(self, qubits=qubits)

    def is_unknown(self, key: str) -> bool:
        """Whether the value is to be found, and what is stated serves only the simulation."""
        return key in self.free_keys or any(
            each.key == key and each.bounds for each in self.uncertain
        )

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self.source, *self.other_sources)

    @property
    def separation_nm(self) -> float:
        return math.dist(self.qubits[0].position_nm, self.qubits[1].position_nm)

    @property
    def plays_programs(self) -> bool:
        return self.control.pulses == "programs"

    @property
    def seeks_electron(self) -> bool:
        """Whether the source is one quantum spin, which a third tone flips."""
        return self.plays_programs and self.source.is_one_electron and not self.fits_strength

    @property
    def pulse_step(self) -> int:
        """Whatever MagLoc chooses is a multiple of so many pulses."""
        has_xy8 = any(sequence.kind == "xy8" for sequence in self.sequences)
        return 8 if has_xy8 or self.plays_programs else 2

    def playable_pulses(self, wanted: ArrayLike) -> Array:
        steps = np.round(np.minimum(wanted, 1e9) / self.pulse_step)
        return self.pulse_step * np.maximum(steps, 1).astype(np.int64)

    @property
    def fits_displacement(self) -> bool:
        return self.is_unknown(QUBIT_2_POSITION)

    @property
    def fits_strength(self) -> bool:
        return self.is_unknown(SPINS)

    @cached_property
    def qubit_positions_nm(self) -> Array:
        return np.array([qubit.position_nm for qubit in self.qubits])

    @cached_property
    def qubit_axes(self) -> Array:
        return unit([qubit.axis for qubit in self.qubits])

    @cached_property
    def field_directions(self) -> Array:
        return unit([field.direction for field in self.fields])

    @cached_property
    def box_nm(self) -> Array:
        """The search box's low and high corners, above any surface. By default it is the
        Appendix's: 10 |d| each way."""
        x, y, floor = self.qubits[0].position_nm
        if QUBIT_2_POSITION in self.free_keys:
            reach = self.search.separation_nm[1]
        elif self.fits_displacement:
            corners = np.array(self.uncertainties[QUBIT_2_POSITION].bounds)
            reach = 2 * float(length(np.abs(corners - (x, y, floor)).max(axis=0)))
        else:
            reach = 10 * self.separation_nm
            floor = min(floor, self.qubits[1].position_nm[2])
        low = self.search.min_nm or (x - reach, y - reach, floor)
        high = self.search.max_nm or (x + reach, y + reach, floor + reach)
        box = np.array([low, high])
        if self.surface is not None:
            doubt, lowest_nm = self.uncertainties.get(SURFACE_HEIGHT), self.surface.z_nm
            if doubt is not None:
                lowest_nm = np.min(doubt.bounds or lowest_nm - 4 * np.array(doubt.error))
            box[0, 2] = max(box[0, 2], lowest_nm)
        elif self.sensor is not None and self.sensor.surface_z_nm is not None:
            lowest_nm = self.sensor.surface_z_nm - 4 * self.sensor.errors.get(SURFACE_HEIGHT, 0)
            box[0, 2] = max(box[0, 2], lowest_nm)
        return box

    def require_position(self) -> None:
        if self.source.position_nm is None:
            raise InputError("[source]: a simulation needs position_nm, which is missing")

    @property
    def true_position_nm(self) -> Array:
        self.require_position()
        return np.array(self.source.position_nm)

    def without_truth(self) -> "Experiment":
        """What a solver or a scan may know. Each unknown value is at the middle of its range, and
        the simulated bench's faults are gone."""
        return self._blind if self._blind is not None else self

    @cached_property
    def _blind(self) -> "Experiment | None":
        middles = {
            self.physical_paths[each.key]: each.middle
            for each in self.uncertain
            if each.bounds and each.key != SPINS  # the stated count is the unit of factor tables
        }
        faults: dict[Path, Any] = {} if self.bench == _IDEAL_BENCH else {("bench",): _IDEAL_BENCH}
        blind = all_replaced(self.without_sources(), middles | faults)
        return None if blind is self else blind

    def without_sources(self) -> "Experiment":
        """With the expected values, but no source's place."""
        return self._unplaced if self._unplaced is not None else self

    @cached_property
    def _unplaced(self) -> "Experiment | None":
        source = self.source.without_truth()
        if source == self.source and not self.other_sources:
            return None
        return dataclasses.replace(self, source=source, other_sources=())

    def with_copies(self, positions_nm: Iterable[Vector | None]) -> "Experiment":
        """With other sources like the first at these places, as when several are sought."""
        like = self.source.without_truth()
        copies = tuple(dataclasses.replace(like, position_nm=place) for place in positions_nm)
        return dataclasses.replace(self, other_sources=copies)

    def for_planning(self) -> "Experiment":
        """A plan tries many places for the first source. Any others that are sought stay put."""
        others = self.other_sources[: self.search.sources - 1]
        if self.search.sources == 1:
            return self.without_sources()
        changes: dict[Path, Any] = {("search", "sources"): 1 + len(others)}
        changes |= {("other_sources", k, "spins"): each.spins for k, each in enumerate(others)}
        copies = self.without_sources().with_copies(each.position_nm for each in others)
        return all_replaced(copies, changes)

    def check_field_number(self, number: int) -> None:
        if not 1 <= number <= len(self.fields):
            count = "one field" if len(self.fields) == 1 else f"{len(self.fields)} fields"
            raise InputError(f"names field {number}, but the experiment has {count}")
