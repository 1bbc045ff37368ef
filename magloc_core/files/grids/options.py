"""What a file may leave open, and the question that settles it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from magloc_core.model.basics import InputError
from magloc_core.model.measurements import FACTORS
from magloc_core.model.schema import suggestion

MAX_ROWS = 1_000_000
MAX_BYTES = 300_000_000
MAX_COLUMNS = 200
MAX_CELLS = 12_000_000
CHOICES = {
    "decimal": {"point": "Decimal point: 1.5", "comma": "Decimal comma: 1,5"},
    "tau_unit": {"ns": "ns", "us": "µs", "ms": "ms", "s": "s"},
    "tau_convention": {
        "full": "τ, from one π pulse to the next",
        "half": "Half of that",
        "total": "The whole sequence, nτ",
        "edge": "The gap between π pulses, from edge to edge",
        "frequency": "The frequency 1/(2τ)",
    },
    "kind": {
        "decoupling": "A decoupling sweep",
        "odmr": "An ODMR spectrum",
        "rabi": "A Rabi oscillation",
        "ramsey": "Ramsey fringes",
        "echo": "The decay of an echo",
    },
    "third_column": {
        "error": "The signal's error",
        "alternating": "The alternating trace: subtract it",
        "reference": "A reference: divide by it",
        "separate": "A sweep of its own",
        "average": "A repeat: average them",
        "unused": "Leave it out",
    },
    "signal": {
        "coherence": "Proportional to the coherence",
        "population": "A population, ½ at no coherence",
        "transition": "A transition probability, which peaks",
        "counts": "Counts, with an unknown zero",
    },
}
#: What a column can be said to be.
ROLES = {
    "tau": "τ",
    "signal": "Signal",
    "error": "Error",
    "reference": "Second trace",
    "reference_error": "Second trace's error",
    "group": "NV or run",
    "field": "Field",
    "coherence": "Coherence's name",
    "pulses": "π pulses",
    "shift": "Shift φ",
    "shots": "Shots",
    "use": "Use",
    "detuned_qubit": "Detuned qubit",
    **{
        name + end: name.replace("_", " ") + shown
        for name in FACTORS
        for end, shown in (("", ""), ("_err", " error"))
    },
    "unused": "Not used",
}


@dataclass(frozen=True)
class ReadOptions:
    """Answers for ambiguous files. None leaves it to the file.

    Attributes:
        decimal: "point" or "comma".
        tau_unit: "ns", "us", "ms" or "s".
        tau_convention: "full", "half", "total", "edge" or "frequency".
        pulse_length_ns: Of a π pulse in ns, for "edge".
        kind: "decoupling", "odmr", "rabi", "ramsey" or "echo".
        signal: "coherence", "population", "transition" or "counts".
        zero_level: The signal of a single trace at zero coherence.
        third_column: "error", "alternating", "reference", "separate", "average" or "unused".
        columns: A mapping from a role, such as "tau", to a column's heading or its number from 1.
        formula: The coherence, as arithmetic over the columns' names.
        sheet: A workbook's sheet.
        trace: Which of several sweeps, from 1.
        tau_ns: The spacing in ns, for a sweep of the pulse count.
        ask: Whether to raise `AmbiguousInput` in place of a weighty assumption.

    Example:
        sweep = ml.read_sweep("tutorial/depth-64.csv", ml.ReadOptions(tau_convention="half"))
    """

    decimal: str | None = None
    tau_unit: str | None = None
    tau_convention: str | None = None
    third_column: str | None = None  # a second trace, or a column whose name does not say
    sheet: str | None = None
    zero_level: float | None = None  # the signal of a single trace at zero coherence
    signal: str | None = None
    #: Pairs of a role and a column's heading or its number from 1. A mapping serves too.
    columns: tuple[tuple[str, str], ...] = ()
    trace: int | None = None  # of a file with several sweeps, from 1
    ask: bool = False  # raise AmbiguousInput where a weighty assumption would be made
    formula: str | None = None  # the coherence, as arithmetic over the columns' names
    tau_ns: float | None = None  # of a sweep of the pulse count
    kind: str | None = None  # of the trace
    pulse_length_ns: float | None = None  # of a π pulse, for an axis from edge to edge

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name}: use one of {', '.join(choices)}")
        pairs = self.columns.items() if isinstance(self.columns, Mapping) else self.columns
        object.__setattr__(self, "columns", tuple((role, str(column)) for role, column in pairs))
        for role, _ in self.columns:
            if role not in ROLES:
                raise InputError(f"column: '{role}' is no role; {suggestion(role, ROLES)}")
        if self.zero_level is not None and not math.isfinite(self.zero_level):
            raise InputError("zero_level: must be a finite number")
        if self.tau_convention == "edge" and not 0 < (self.pulse_length_ns or 0) < 1e6:
            raise InputError(
                "an axis from edge to edge needs the π pulse's length: give --pulse-length-ns"
            )
        if self.tau_ns is not None and not 0 < self.tau_ns < 1e12:
            raise InputError("tau_ns: must be above 0, and below 1,000 s")


#: What settles an option in the window, if the dialog of columns does not.
CONTROLS = {
    "tau_convention": "choose the axis under Edit ▸ Describe the sweeps, or Edit ▸ Double τ",
    "zero_level": "type the zero level under Edit ▸ Describe the sweeps",
}


def flag_of(option: str) -> str:
    return "--column" if option == "columns" else "--" + option.replace("_", "-")


class AmbiguousInput(InputError):
    """A file that can be read in more than one way. `option` names the ReadOptions field to set.

    Attributes:
        option: The name of the `ReadOptions` argument that settles it.
        choices: Its possible values, each with a label.

    Example:
        try:
            ml.parse_measurements("400,0.9\\n410,0.7\\n420,0.9")
        except ml.AmbiguousInput as doubt:
            print(doubt.option, list(doubt.choices))
    """

    def __init__(self, message: str, option: str, choices: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.option = option
        self.choices = choices or CHOICES[option]


class UnclearColumns(AmbiguousInput):
    def __init__(self, message: str, role: str = "") -> None:
        example = f"{role}=NAME" if role else "tau=NAME --column signal=NAME"
        super().__init__(message, "columns", {example: "Choose the columns"})


def only(option: str, *keys: str) -> dict[str, str]:
    return {key: CHOICES[option][key] for key in keys}


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} rows")


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} values")


def check_column_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns")
