"""The whole experiment, as one frozen value."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.geometry import unit
from magloc_core.model.procedure import Plan, Scan, Search, Simulation, Stage
from magloc_core.model.schema import Section, table, tables
from magloc_core.model.setup import Coupling, Field, PulseSequence, Qubit, Readout, Source

MAX_FIELDS = 200


@dataclass(frozen=True)
class Experiment(Section):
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

    def check(self) -> None:
        if len(self.qubits) != 2:
            raise InputError(f"qubit: needs exactly two, not {len(self.qubits)}")
        if len(self.sequences) != 2:
            raise InputError(f"sequence: needs one for each qubit, not {len(self.sequences)}")
        if not 1 <= len(self.fields) <= MAX_FIELDS:
            raise InputError(f"field: needs 1 to {MAX_FIELDS}, not {len(self.fields)}")
        if self.separation_nm < 1e-12 and not self.fits_displacement:
            raise InputError("qubit 2: position_nm: the two qubits coincide")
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
                    raise InputError(f"[source]: position_nm: the source sits on qubit {number}")

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self.source, *self.other_sources)

    @property
    def separation_nm(self) -> float:
        return math.dist(self.qubits[0].position_nm, self.qubits[1].position_nm)

    @property
    def fits_displacement(self) -> bool:
        return "displacement" in self.search.unknown

    @property
    def fits_strength(self) -> bool:
        return "strength" in self.search.unknown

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
        """The search box's low and high corners. By default the Appendix's: 10 |d| each way."""
        x, y, floor = self.qubits[0].position_nm
        if self.fits_displacement:
            reach = self.search.separation_nm[1]
        else:
            reach = 10 * self.separation_nm
            floor = min(floor, self.qubits[1].position_nm[2])
        low = self.search.min_nm or (x - reach, y - reach, floor)
        high = self.search.max_nm or (x + reach, y + reach, floor + reach)
        return np.array([low, high])

    @property
    def true_position_nm(self) -> Array:
        if self.source.position_nm is None:
            raise InputError("[source]: a simulation needs position_nm, which is missing")
        return np.array(self.source.position_nm)

    def without_truth(self) -> "Experiment":
        """What a solver or a scan may know."""
        if self.source.position_nm is None and not self.other_sources:
            return self
        source = dataclasses.replace(self.source, position_nm=None)
        return dataclasses.replace(self, source=source, other_sources=())

    def check_field_number(self, number: int) -> None:
        if not 1 <= number <= len(self.fields):
            count = "one field" if len(self.fields) == 1 else f"{len(self.fields)} fields"
            raise InputError(f"names field {number}, but the experiment has {count}")
