"""Measured or simulated data: tables of factors, tables of coherences, and τ sweeps."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeGuard

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.corrections import VISITS
from magloc_core.model.programs import Program

FACTORS = ("eta_11", "eta_22", "eta_sym", "eta_anti")
COHERENCES = ("q1", "q2", "ghz", "singlet")
COHERENCE_LABELS = {"q1": "Qubit 1", "q2": "Qubit 2", "ghz": "GHZ", "singlet": "Singlet"}
Q1, Q2, GHZ, SINGLET = range(4)

#: How each qubit's phase enters each coherence, (c1, c2).
WEIGHTS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])

#: The values of [uncertain] or [control] behind each way in which a bench's errors move a row.
DRIVE_ERROR, LINE_ERROR, COUPLING_ERROR = (
    "control.drive_err",
    "control.detuning_err_MHz",
    "control.pair_coupling",
)
PAIR_SCALE = "readout.pair_scale"
#: Most errors have two entries, a slope and a parabola. In order: each drive, each line, each
#: qubit's drive times its line, the gate's coupling, the field's strength, the pair's scale, and
#: the line of a local row's idle NV.
DRIFT_CAUSES = (
    *[DRIVE_ERROR] * 4,
    *[LINE_ERROR] * 6,
    *[COUPLING_ERROR] * 2,
    *[LINE_ERROR] * 2,
    PAIR_SCALE,
    LINE_ERROR,
)
PLAYED_DRIFTS, STRENGTH_DRIFTS, SCALE_DRIFT, IDLE_DRIFT = slice(0, 12), slice(12, 14), 14, 15
#: What a row's own pulses do on a real pair: it is background × exp(−gains × ideal weights · η).
PLAYED = np.dtype(
    [
        ("branches", np.int64),  # that share the row's shots; 0 where the pulses are not known
        ("gate_ns", float),
        ("gate_pulses", np.int64),
        ("background", float),
        ("gains", float, 4),  # on η11's and η22's weights, and a complex one on the cross terms'
        # One standard error of each cause changes ln(background) by [0], and ln χ by [1].
        ("drifts", float, (2, len(DRIFT_CAUSES))),
        ("mean_drifts", float, 2),  # their mean, which background and gains already hold
        ("is_blank", bool),  # its train lies off the source's resonance
        ("strength_ratio", float),  # these two are those of its program's corrections
        ("visit_shares", float, VISITS),
        # A DEER row is an echo with radio pulses over the same echo without them. Its background
        # is what those pulses do to the NVs, and its first two gains are on each qubit's coupling.
        ("radio_delay_ns", float),  # from a π pulse's centre to the radio's; 0 in any other row
        ("radio_flip", float),  # the chance that its radio pulse flips a perfect electron
        ("radio_flip_err", float),
        ("echo", float),  # the coherence that is expected without the radio pulses
    ]
)


def as_if_perfect(rows: int) -> Array:
    played = np.zeros(rows, PLAYED)
    played["background"], played["gains"] = 1, (1, 1, 1, 0)
    played["strength_ratio"], played["visit_shares"][:, 0] = 1, 1
    return played


#: The codes of the warnings that a sweep is, or may be, another kind of trace.
OTHER_KIND, DOUBTFUL_KIND = "other_kind", "doubtful_kind"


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
    played: Array | None = None  # of the type PLAYED; None for perfect pulses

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
        parts = list(parts)
        columns = map(np.concatenate, zip(*(part.columns() for part in parts), strict=True))
        if all(part.played is None for part in parts):
            return cls(*columns)
        played = [
            as_if_perfect(len(part)) if part.played is None else part.played for part in parts
        ]
        return dataclasses.replace(cls(*columns), played=np.concatenate(played))

    def columns(self) -> list[Array]:
        """Without `played`."""
        return list(vars(self).values())[:-1]

    @property
    def is_played(self) -> Array:
        return np.zeros(len(self), bool) if self.played is None else self.played["branches"] > 0

    @property
    def is_gated(self) -> Array:
        return np.zeros(len(self), bool) if self.played is None else self.played["gate_ns"] > 0

    @property
    def is_blank(self) -> Array:
        return np.zeros(len(self), bool) if self.played is None else self.played["is_blank"]

    @property
    def is_deer(self) -> Array:
        if self.played is None:
            return np.zeros(len(self), bool)
        return self.played["radio_delay_ns"] > 0

    def __len__(self) -> int:
        return len(self.field)

    def __getitem__(self, rows: Array | slice | Sequence[int]) -> "Settings":
        columns: list[Any] = [None if each is None else each[rows] for each in vars(self).values()]
        return Settings(*columns)

    @property
    def duration_ns(self) -> Array:
        return np.asarray(self.pulses * self.tau_ns)

    def describe(self, row: int) -> str:
        """Such as "GHZ, 48 pulses, φ = 95°"."""
        code = self.coherence[row]
        words = [COHERENCE_LABELS[COHERENCES[code]], f"{self.pulses[row]} pulses"]
        if self.is_deer[row]:
            words[1] = f"echo of {1e-3 * self.duration_ns[row]:.1f} µs"
        elif self.is_blank[row]:
            words.append("blank")
        elif code >= GHZ:
            words.append(f"φ = {self.shift_deg[row]:.0f}°")
        return ", ".join(words)


@dataclass(frozen=True, eq=False)
class Lineage:
    """Where a table or sweep came from, and what the user has done to it since."""

    path: str = ""  # of its file
    number: int = 0  # among that file's sweeps
    is_edited: bool = False
    row_ids: Array | None = (
        None  # of the file's rows that its own came from; None if they are those
    )
    conversions: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Data:
    value: Array
    error: Array | None = None  # standard errors, shaped like `value`
    origin: str = ""  # the file's name, or how the data came about
    simulated: bool = False
    notices: tuple[Notice, ...] = ()
    rows_off: frozenset[int] = frozenset()
    lineage: Lineage = Lineage()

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
class CountTable(CoherenceTable):
    """Coherences from photon counts, each divided by its references. A row's background is still
    in it: that comes from playing its program on an experiment's pair."""

    #: For each row. One that had no references of its own holds those that it shares.
    programs: tuple[Program, ...]
    numbers: Array  # each row's program in its file, from 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(_Data):
    """A signal proportional to one coherence, against τ. None marks what the file did not say.

    Attributes:
        tau_ns: Each spacing of the pulses, in ns.
        value: The signal, which is proportional to the coherence.
        error: Its standard error, or None.
        pulses: The number of π pulses, or None if the file does not say.

    Example:
        print(ml.read_sweep("tutorial/depth-64.csv").tau_ns)
    """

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
    is_zero_stated: bool = True  # whether the file or the user has said what the signal is
    field_mT: float | None = None
    nitrogen: str | None = None
    pulse_counts: Array | None = None  # of each point, if they are swept at one τ; 0 if unknown

    @property
    def may_have_offset(self) -> bool:
        """Whether its values could be a population or raw counts, whose zero is not 0."""
        if self.is_zero_stated or not len(self):
            return False
        low, high = self.value.min(), self.value.max()
        return bool(low > 0.42 * high)

    def with_pulses(self, pulses: int) -> "Sweep":
        if self.pulse_counts is not None:
            return self
        tau_ns = self.tau_ns / pulses if self.is_total_time and pulses > 0 else self.tau_ns
        return dataclasses.replace(self, pulses=pulses, tau_ns=tau_ns, is_total_time=False)

    @property
    def other_kind(self) -> Notice | None:
        """What it is instead, if it is plainly no decoupling sweep."""
        return next((each for each in self.notices if each.code == OTHER_KIND), None)

    def missing(self) -> list[str]:
        """What must still be said before this sweep can help to find a position."""
        names = [name for name in ("field", "coherence", "pulses") if getattr(self, name) is None]
        if self.shift_deg is None and self.coherence not in ("q1", "q2") and not self.detuned_qubit:
            names.append("shift_deg")
        return names

    def require_tau_sweep(self) -> None:
        if self.pulse_counts is not None:
            cause = "it sweeps the number of pulses, and not τ, so it has no dip to fit"
            raise InputError(
                f"{cause}. `magloc depth` gives a depth from it",
                in_window=f"{cause}. Calibrate ▸ Depth of one NV gives a depth from it",
            )

    def settings(self, tau_ns: Array | float) -> Settings:
        coherence = COHERENCES.index(self.coherence or "q1")
        shift_deg = self.shift_deg or 0.0
        return Settings.of(
            self.field, coherence, self.pulses, tau_ns, shift_deg, self.detuned_qubit
        )


Part = FactorTable | CoherenceTable | Sweep


def is_plain_table(part: Part) -> TypeGuard[CoherenceTable]:
    """Coherences whose pulses MagLoc does not know."""
    return type(part) is CoherenceTable and part.settings.played is None


def is_played_table(part: Part) -> bool:
    return isinstance(part, CoherenceTable) and not is_plain_table(part)


def relabelled(part: Part, label: Mapping[str, Any]) -> Part:
    """With another `field`, `coherence` (by its name) or `shift_deg` in every row. A sweep takes
    `pulses` too."""
    if isinstance(part, Sweep):
        sweep = dataclasses.replace(part, **label)
        return sweep.with_pulses(sweep.pulses) if sweep.pulses else sweep
    if isinstance(part, FactorTable):
        return dataclasses.replace(part, field=np.full(len(part), label["field"]))
    columns = {
        name: np.full(len(part), COHERENCES.index(value) if name == "coherence" else value)
        for name, value in label.items()
    }
    return dataclasses.replace(part, settings=dataclasses.replace(part.settings, **columns))


@dataclass(frozen=True)
class Measurements:
    """One dataset: any number of tables and sweeps of the same source.

    Args:
        parts: Its tables and sweeps.

    Example:
        both = ml.Measurements(data.parts + ml.simulate(ideal).parts)
    """

    parts: tuple[Part, ...] = ()

    @property
    def simulated(self) -> bool:
        return any(part.simulated for part in self.parts)

    @property
    def names(self) -> list[str]:
        """Each part's origin, after its folder's name if another has the same."""
        uses = Counter(part.origin for part in self.parts)
        return [
            f"{Path(part.lineage.path).parent.name}/{part.origin}"
            if uses[part.origin] > 1 and part.lineage.path
            else part.origin
            for part in self.parts
        ]


def settings_in(measurements: Measurements) -> Settings:
    """Of all that is in use. A sweep counts as one row."""
    found = [Settings.none()]
    for part in measurements.parts:
        if not isinstance(part, Sweep):
            found += [part.settings[part.used]] if hasattr(part, "settings") else []
        elif part.enabled and part.used.any():
            found.append(part.settings(part.tau_ns[0]))
    return Settings.joined(found)
