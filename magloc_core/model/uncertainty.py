"""Values that are not known exactly: each has a standard error, or is unknown within a range."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from magloc_core.model.basics import InputError, naming
from magloc_core.model.schema import Param, Path, Section, suggestion

Numbers = float | tuple[float, ...]
MOST_DIRECTION_ERROR_DEG = 30.0
_ANY_SIZE = Param("number", "", "", low=0, high=1e60)


@dataclass(frozen=True)
class Uncertainty:
    """One line of [uncertain]. It has either an error or bounds."""

    key: str  # such as "qubit.1.t2_us"
    error: Numbers | None = None  # for a direction, in degrees each way
    bounds: tuple[Numbers, Numbers] | None = None

    @classmethod
    def of(cls, key: str, spec: Param, given: Any) -> "Uncertainty":
        """From a number, one number for each coordinate, or a pair of bounds."""
        is_list = isinstance(given, list | tuple)
        if is_list and len(given) == 2:
            return cls(key, bounds=_bounds(spec, *given))
        if is_list and len(given) == 3 and spec.kind == "vector":
            return cls(key, error=tuple(map(_ANY_SIZE.clean, given)))
        if is_list:
            raise InputError("write a number for a standard error, or [low, high] for a range")
        most = MOST_DIRECTION_ERROR_DEG if spec.kind == "direction" else _ANY_SIZE.high
        return cls(key, error=dataclasses.replace(_ANY_SIZE, high=most).clean(given))

    @property
    def is_exact(self) -> bool:
        """An error of 0 is the user's word that the value is known exactly."""
        return self.error in (0, (0, 0, 0))

    @property
    def as_written(self) -> Any:
        """What `of` reads."""
        return self.bounds or self.error

    @property
    def middle(self) -> Numbers:
        assert self.bounds is not None
        low, high = self.bounds
        if isinstance(low, tuple) and isinstance(high, tuple):
            return tuple((a + b) / 2 for a, b in zip(low, high, strict=True))
        return (low + high) / 2  # type: ignore[operator]


def _bounds(spec: Param, low: Any, high: Any) -> tuple[Numbers, Numbers]:
    if spec.kind == "direction":
        raise InputError("a direction takes a standard error in degrees, not a range")
    if spec.kind == "vector" and not isinstance(low, list | tuple):
        raise InputError("its range is two corners, as in [[−1, −1, −1], [1, 1, 1]]")
    # A range may start at 0 even if the value itself may not be 0.
    end = dataclasses.replace(
        spec, when_empty=None, positive=False, low=0 if spec.positive else spec.low
    )
    low, high = end.clean(low), end.clean(high)
    pairs = list(zip(low, high, strict=True)) if spec.kind == "vector" else [(low, high)]
    if any(a > b for a, b in pairs) or low == high:
        raise InputError("a range runs from its low end to a higher one")
    return low, high


def physical_values(section: Section, key: str = "", path: Path = ()) -> Iterator[tuple[str, Path]]:
    """The key and the path of every value that may be uncertain."""
    for declared in dataclasses.fields(section):
        name, value = declared.name, getattr(section, declared.name)
        if "list_key" in declared.metadata:
            for index, item in enumerate(value):
                item_key = f"{key}{declared.metadata['list_key']}.{index + 1}."
                yield from physical_values(item, item_key, (*path, name, index))
        elif isinstance(value, Section):
            yield from physical_values(value, f"{key}{name}.", (*path, name))
        elif "param" in declared.metadata and declared.metadata["param"].physical:
            yield key + name, (*path, name)


def flattened(table: Any, prefix: str = "") -> list[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as nested tables."""
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table of keys and values, not {table!r}")
    lines: list[tuple[str, Any]] = []
    for key, value in table.items():
        is_nested = isinstance(value, Mapping)
        lines += flattened(value, f"{prefix}{key}.") if is_nested else [(prefix + key, value)]
    return lines


def checked(lines: Any, specs: Mapping[str, Param]) -> tuple[Uncertainty, ...]:
    """Uncertainties in the order of the experiment, from a table or from earlier ones."""
    if isinstance(lines, tuple):
        lines = {each.key: each.as_written for each in lines}
    found: dict[str, Uncertainty] = {}
    for key, given in flattened(lines):
        if key not in specs:
            raise InputError(f"'{key}' is no value that can be uncertain; {suggestion(key, specs)}")
        if key in found:
            raise InputError(f"'{key}' is given twice")
        with naming(key):
            found[key] = Uncertainty.of(key, specs[key], given)
    return tuple(found[key] for key in specs if key in found)
