"""What a file may leave open, and the question that settles it."""

from dataclasses import dataclass

from magloc_core.model.basics import InputError

MAX_ROWS = 1_000_000
MAX_BYTES = 300_000_000

CHOICES = {
    "decimal": {"point": "Decimal point: 1.5", "comma": "Decimal comma: 1,5"},
    "tau_unit": {"ns": "ns", "us": "µs", "ms": "ms", "s": "s"},
    "tau_convention": {
        "full": "τ, from one π pulse to the next",
        "half": "Half of that",
        "frequency": "The frequency 1/(2τ)",
    },
    "third_column": {"error": "The signal's error", "alternating": "The alternating trace"},
}


@dataclass(frozen=True)
class ReadOptions:
    """Answers for ambiguous files. None leaves it to the file."""

    decimal: str | None = None
    tau_unit: str | None = None
    tau_convention: str | None = None
    third_column: str | None = None
    sheet: str | None = None
    zero_level: float | None = None  # the signal of a single trace at zero coherence

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name}: use one of {', '.join(choices)}")


class AmbiguousInput(InputError):
    """A file that can be read in more than one way. `option` names the ReadOptions field to set."""

    def __init__(self, message: str, option: str, choices: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.option = option
        self.choices = choices or CHOICES[option]


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} rows")
