"""Immutable values that are made at every stage."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, dataclass_transform

Class = TypeVar("Class")
Value = TypeVar("Value")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: type[Class]) -> type[Class]:
    """Make a dataclass that is frozen to the type checker alone, and compared by identity.

    One that is frozen at run time takes four times as long to make, and a named tuple twice.
    """
    return dataclass(eq=False, slots=True, weakref_slot=True)(cls)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def open_record(cls: type[Class]) -> type[Class]:
    """Make a `record` that has a `__dict__`, as `lazy` attributes need."""
    return dataclass(eq=False)(cls)


class lazy(Generic[Value]):
    """A `functools.cached_property` without the lock that Python 3.11 shares between objects."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: object, _owner: object = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        setattr(instance, self._name, value := self._compute(instance))
        return value
