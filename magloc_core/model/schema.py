"""Parameters declared once. A declaration gives the check, the file key and the form field."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass
from functools import cache
from numbers import Real
from typing import Any, Literal, Self, TypeVar

from magloc_core.model.atoms import Atoms
from magloc_core.model.basics import InputError

Kind = Literal[
    "number",
    "integer",
    "vector",
    "direction",
    "numbers",
    "choice",
    "choices",
    "name",
    "flag",
    "atoms",
    "matrix",
    "names",
]
Path = tuple[str | int, ...]
T = TypeVar("T")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    if close:
        return f"did you mean '{by_lower_case[close[0]]}'?"
    return "use one of " + ", ".join(by_lower_case.values())


Link = Literal["sensor", "sample", "pulses", "decay"]


@dataclass(frozen=True)
class Param:
    kind: Kind
    label: str
    help: str
    unit: str = ""
    low: float = -1e12
    high: float = 1e12
    positive: bool = False
    choices: Mapping[str, str] = dataclasses.field(default_factory=dict)  # value → label
    when_empty: str | None = None  # what leaving it out means; None if it must have a value
    physical: bool = False  # it enters the forward model, and may be uncertain
    feeds: Link = "sample"  # the link of that model which it enters

    def clean(self, value: Any) -> Any:
        """The value in its canonical type, or an InputError."""
        if value is None and self.when_empty is not None:
            return None
        match self.kind:
            case "number" | "integer":
                return self._number(value)
            case "vector" | "direction":
                return self._vector(value)
            case "numbers":
                return tuple(self._number(item) for item in _as_list(value))
            case "choice":
                return self._choice(value)
            case "choices":
                return tuple(sorted({self._choice(item) for item in _as_list(value)}))
            case "matrix":
                return tuple(tuple(map(self._number, _as_list(row))) for row in _as_list(value))
            case "names":
                return tuple(map(str, _as_list(value)))
            case "atoms":
                return Atoms.of(value)
            case "name" if not isinstance(value, str):
                raise InputError(f"must be text, not {value!r}")
            case "flag" if not isinstance(value, bool):
                raise InputError(f"must be true or false, not {value!r}")
        return value

    def _number(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"must be a number, not {value!r}")
        number: Any = value
        if not isinstance(number, int) and not math.isfinite(number):
            raise InputError(f"must be a finite number, not {float(number)}")
        if self.positive and number <= 0:
            raise InputError(f"must be greater than 0, not {number}")
        if not self.low <= number <= self.high:
            bound = f"at least {self.low:g}" if number < self.low else f"at most {self.high:g}"
            raise InputError(f"must be {bound}, not {number}")
        if self.kind != "integer":
            return float(number)
        if number != int(number):
            raise InputError(f"must be a whole number, not {number}")
        return int(number)

    def _vector(self, value: Any) -> tuple[float, ...]:
        vector = tuple(self._number(item) for item in _as_list(value))
        if len(vector) != 3:
            raise InputError(f"needs three numbers, x, y and z, not {len(vector)}")
        if self.kind == "direction" and math.hypot(*vector) < 1e-100:
            raise InputError("is zero, so it has no direction")
        return vector

    def _choice(self, value: Any) -> str:
        for choice in self.choices:
            if isinstance(value, str) and value.strip().lower() == choice.lower():
                return choice
        raise InputError(f"{value!r} is not known; {suggestion(str(value), self.choices)}")


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"must be a list in square brackets, not {value!r}")
    return list(value)


def param(kind: Kind, label: str, help: str, default: Any = MISSING, **options: Any) -> Any:
    """Declare a value of a section."""
    spec = Param(kind, label, help, **options)
    return dataclasses.field(default=default, metadata={"param": spec})


def table(section: type["Section"]) -> Any:
    """Declare a sub-section that has defaults for everything."""
    return dataclasses.field(default_factory=section, metadata={"section": section})


def optional_table(section: type["Section"]) -> Any:
    """Declare a sub-section that may be left out."""
    return dataclasses.field(default=None, metadata={"section": section})


def tables(section: type["Section"], key: str, default: Any = MISSING) -> Any:
    """Declare a list of sub-sections, written [[key]] in a file."""
    return dataclasses.field(default=default, metadata={"section": section, "list_key": key})


def params_of(section: type) -> dict[str, Param]:
    return _declared_params(section)


@cache
def _declared_params(section: type) -> dict[str, Param]:
    return {
        f.name: f.metadata["param"] for f in dataclasses.fields(section) if "param" in f.metadata
    }


@dataclass(frozen=True)
class Section:
    """A frozen group of declared values, checked whenever one is made."""

    def __post_init__(self) -> None:
        for name, spec in params_of(type(self)).items():
            try:
                object.__setattr__(self, name, spec.clean(getattr(self, name)))
            except InputError as error:
                raise error.at(name) from None
        self.check()

    def check(self) -> None:
        """Raise InputError if the values do not go together."""

    @classmethod
    def from_dict(cls, content: Any) -> Self:
        if not isinstance(content, Mapping):
            raise InputError(f"must be a table of keys and values, not {content!r}")
        by_key = {f.metadata.get("list_key", f.name): f for f in dataclasses.fields(cls)}
        for key in content:
            if key not in by_key:
                raise InputError(f"unknown key '{key}'; {suggestion(key, by_key)}")
        values = {}
        for key, declared in by_key.items():
            if key in content:
                values[declared.name] = _read_entry(key, content[key], declared.metadata)
            elif declared.default is MISSING and declared.default_factory is MISSING:
                raise InputError(f"'{key}' is missing")
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Every value, defaults too, so that a saved file does not depend on them."""
        content: dict[str, Any] = {}
        for declared in dataclasses.fields(self):
            value = getattr(self, declared.name)
            if "list_key" in declared.metadata:
                if value:
                    content[declared.metadata["list_key"]] = [item.to_dict() for item in value]
            elif isinstance(value, Section):
                content[declared.name] = value.to_dict()
            elif isinstance(value, Atoms):
                content[declared.name] = value.text
            elif value is not None:
                content[declared.name] = list(value) if isinstance(value, tuple) else value
        return content


def _read_entry(key: str, value: Any, metadata: Mapping[str, Any]) -> Any:
    if "section" not in metadata:
        return value
    if "list_key" not in metadata:
        return _read_section(metadata["section"], value, f"[{key}]")
    if not isinstance(value, list):
        raise InputError(f"write [[{key}]], with double brackets, once for each")
    return tuple(
        _read_section(metadata["section"], item, f"{key} {number}")
        for number, item in enumerate(value, 1)
    )


def _read_section(section: type[Section], content: Any, place: str) -> Section:
    try:
        return section.from_dict(content)
    except InputError as error:
        raise error.at(place) from None


def spec_at(root: Any, path: Path) -> Param:
    return params_of(type(value_at(root, path[:-1])))[str(path[-1])]


def link_at(root: Any, path: Path) -> Link:
    """What is tried but not declared, such as a molecule's shape, belongs to the sample."""
    spec = params_of(type(value_at(root, path[:-1]))).get(str(path[-1]))
    return "sample" if spec is None else spec.feeds


def value_at(root: Any, path: Path) -> Any:
    for step in path:
        root = root[step] if isinstance(step, int) else getattr(root, step)
    return root


def replaced(root: T, path: Path, value: Any) -> T:
    """A copy of nested frozen values with one changed: `replaced(e, ("qubits", 0, "axis"), v)`."""
    return all_replaced(root, {path: value})


def all_replaced(root: T, changes: Mapping[Path, Any]) -> T:
    """As `replaced`, for several values that are checked together, once."""
    by_step: dict[Any, dict[Path, Any]] = {}
    for path, value in changes.items():
        by_step.setdefault(path[0], {})[path[1:]] = value
    node: Any = root
    children = {
        step: own[()] if () in own else all_replaced(value_at(node, (step,)), own)
        for step, own in by_step.items()
    }
    if isinstance(node, tuple):
        node = tuple(children.get(index, item) for index, item in enumerate(node))
    elif children:
        node = dataclasses.replace(node, **children)
    return node
