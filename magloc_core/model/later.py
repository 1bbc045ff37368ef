"""Fields of a frozen dataclass whose values can be worked out when they are first read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class Later:
    """Stands for the field of the same name in what `work` gives. The work is done once."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work = work

    @cached_property
    def outcome(self) -> Any:
        return self._work()


def may_come_later(*names: str) -> Callable[[type[T]], type[T]]:
    """For a dataclass: each of these fields takes its value, or a Later."""

    def field_called(name: str) -> property:
        def read(owner: object) -> Any:
            held = vars(owner)[name]
            return getattr(held.outcome, name) if isinstance(held, Later) else held

        return property(read, lambda owner, value: vars(owner).update({name: value}))

    def decorate(dataclass: type[T]) -> type[T]:
        for name in names:
            setattr(dataclass, name, field_called(name))
        return dataclass

    return decorate
