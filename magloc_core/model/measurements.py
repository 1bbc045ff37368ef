"""Measured or simulated data: tables of factors, tables of coherences, and τ sweeps."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from magloc_core.model.basics import Array, Notice

FACTORS = ("eta_11", "eta_22", "eta_sym", "eta_anti")
COHERENCES = ("q1", "q2", "ghz", "singlet")
COHERENCE_LABELS = {"q1": "Qubit 1", "q2": "Qubit 2", "ghz": "GHZ", "singlet": "Singlet"}
Q1, Q2, GHZ, SINGLET = range(4)

#: How each qubit's phase enters each coherence, (c1, c2).
WEIGHTS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])


@dataclass(frozen=True, eq=False)
class Settings:
    """How each coherence was, or will be, measured. Every array has one entry a row.

    Qubit 2 gets Carr–Purcell, and qubit 1 gets it delayed cyclically by shift/180° × τ.
    A detuned qubit gets twice the pulses at half the spacing, which hides the source from it.
    """

    field: Array  # numbered from 1
    coherence: Array  # an index into COHERENCES
    pulses: Array
    tau_ns: Array
    shift_deg: Array
    detuned_qubit: Array  # 1 or 2; 0 for neither
    shots: Array  # 0 for the readout's own number

    @classmethod
    def of(
        cls,
        field: Any,
        coherence: Any,
        pulses: Any,
        tau_ns: Any,
        shift_deg: Any = 0.0,
        detuned_qubit: Any = 0,
        shots: Any = 0,
    ) -> Self:
        """Settings from columns or single values, broadcast against each other."""
        given = (field, coherence, pulses, tau_ns, shift_deg, detuned_qubit, shots)
        types = (np.int64, np.int64, np.int64, float, float, np.int64, np.int64)
        columns = zip(np.broadcast_arrays(*given), types, strict=True)
        return cls(*(column.astype(kind).ravel() for column, kind in columns))

    @classmethod
    def none(cls) -> Self:
        whole, real = np.zeros(0, dtype=np.int64), np.zeros(0)
        return cls(whole, whole, whole, real, real, whole, whole)

    @classmethod
    def joined(cls, parts: Iterable["Settings"]) -> Self:
        return cls(*map(np.concatenate, zip(*(part.columns() for part in parts), strict=True)))

    def columns(self) -> list[Array]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self.field)

    def __getitem__(self, rows: Array | slice | Sequence[int]) -> "Settings":
        return Settings(*(column[rows] for column in self.columns()))

    @property
    def duration_ns(self) -> Array:
        return np.asarray(self.pulses * self.tau_ns)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Data:
    value: Array
    error: Array | None = None  # standard errors, shaped like `value`
    origin: str = ""  # the file's name, or how the data came about
    simulated: bool = False
    notices: tuple[Notice, ...] = ()
    rows_off: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.value)

    @property
    def used(self) -> Array:
        """True for each row that is switched on."""
        mask = np.ones(len(self), dtype=bool)
        mask[list(self.rows_off)] = False
        return mask


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorTable(_Data):
    """Attenuation factors in nm⁻⁶. `value` has the shape (rows, 4), in the order of FACTORS."""

    field: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class CoherenceTable(_Data):
    """Coherences divided by their initial value."""

    settings: Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(_Data):
    """A signal proportional to one coherence, against τ. None marks what the file did not say."""

    tau_ns: Array
    field: int | None = None
    coherence: str | None = None
    pulses: int | None = None
    shift_deg: float | None = None
    detuned_qubit: int = 0
    enabled: bool = True
    suggested_pulses: int | None = None  # from qudi's metadata, which can be stale
    zero_unknown: bool = False  # one fluorescence trace: zero signal is not zero coherence
    is_total_time: bool = False  # `tau_ns` is still nτ, until the pulse count is known

    def with_pulses(self, pulses: int) -> "Sweep":
        tau_ns = self.tau_ns / pulses if self.is_total_time and pulses > 0 else self.tau_ns
        return dataclasses.replace(self, pulses=pulses, tau_ns=tau_ns, is_total_time=False)

    def missing(self) -> list[str]:
        """What must still be said before this sweep can help to find a position."""
        names = [name for name in ("field", "coherence", "pulses") if getattr(self, name) is None]
        if self.shift_deg is None and self.coherence not in ("q1", "q2") and not self.detuned_qubit:
            names.append("shift_deg")
        return names

    def settings(self, tau_ns: Array | float) -> Settings:
        coherence = COHERENCES.index(self.coherence or "q1")
        shift_deg = self.shift_deg or 0.0
        return Settings.of(
            self.field, coherence, self.pulses, tau_ns, shift_deg, self.detuned_qubit
        )


Part = FactorTable | CoherenceTable | Sweep


@dataclass(frozen=True)
class Measurements:
    """One dataset: any number of tables and sweeps of the same source."""

    parts: tuple[Part, ...] = ()

    @property
    def simulated(self) -> bool:
        return any(part.simulated for part in self.parts)


def settings_in(measurements: Measurements) -> Settings:
    """Of all that is in use. A sweep counts as one row."""
    found = [Settings.none()]
    for part in measurements.parts:
        if not isinstance(part, Sweep):
            found += [part.settings[part.used]] if hasattr(part, "settings") else []
        elif part.enabled and part.used.any():
            found.append(part.settings(part.tau_ns[0]))
    return Settings.joined(found)
