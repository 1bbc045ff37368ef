"""The small types that every layer shares."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

VERSION = "1.0.0"
CITATION = (
    "J. Krzywda, Ł. Cywiński and P. Szańkowski, "
    "“Localization of a magnetic moment using a two-qubit probe”, arXiv:1706.02948"
)

Array = NDArray[Any]
Vector = tuple[float, float, float]

#: Called with the fraction done. It may raise, which is how a caller cancels.
Progress = Callable[[float], None]


class Interrupted(Exception):
    """What a progress callback raises, where the work must not take that for a fault."""


def no_progress(fraction: float) -> None:
    """The progress callback of a caller who is not watching."""


def within(progress: Progress, start: float, end: float) -> Progress:
    """The callback of a part of the work."""
    return lambda fraction: progress(start + (end - start) * fraction)


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cause.

    Where it names a flag, `in_window` says the same with a control.

    Example:
        try:
            ml.load_experiment("missing.toml")
        except ml.InputError as error:
            print(error)
    """

    def __init__(self, *args: object, in_window: str | None = None) -> None:
        super().__init__(*args)
        self._places: list[str] = []
        self._cause, self._cause_in_window = str(self), in_window or str(self)

    @property
    def cause(self) -> str:
        """Without its places, for a control that shows it where it happened."""
        return self._cause_in_window

    @property
    def in_window(self) -> str:
        return ": ".join([*self._places, self._cause_in_window])

    def at(self, place: str) -> "InputError":
        """This error, with an outer place in front of its message."""
        self._places.insert(0, place)
        self.args = (": ".join([*self._places, self._cause]),)
        return self

    def at_instead(self, place: str) -> "InputError":
        """With this in place of its outermost place."""
        del self._places[:1]
        return self.at(place)

    def for_window(self) -> "InputError":
        self._cause, self.args = self._cause_in_window, (self.in_window,)
        return self


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a place in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise error.at(str(place)) from None


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code for programs and a sentence for people.

    Attributes:
        code: It stays the same between releases.
        message: A sentence, whose wording may change.

    Example:
        codes = {notice.code for notice in ml.locate(ideal, data).warnings}
    """

    code: str
    message: str
    without_flags: str = field(default="", repr=False)  # if the message names one

    @property
    def in_window(self) -> str:
        return self.without_flags or self.message

    def at(self, place: str) -> "Notice":
        other = self.without_flags and f"{place}: {self.without_flags}"
        return type(self)(self.code, f"{place}: {self.message}", other)

    def to_dict(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


def notices_of(entries: Iterable[dict[str, str]]) -> tuple[Notice, ...]:
    return tuple(
        Notice(str(entry["code"]), str(entry["message"]), str(entry.get("without_flags", "")))
        for entry in entries
    )


def stream(seed: int, *keys: int) -> np.random.Generator:
    """Random numbers that depend on the seed and the keys alone, not on what ran before."""
    return np.random.default_rng([seed, *keys])
