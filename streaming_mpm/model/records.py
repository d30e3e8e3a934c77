"""Immutable values that are made at every stage."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: type[Class]) -> type[Class]:
    """Make a dataclass that is frozen to the type checker alone, and compared by identity.

    One that is frozen at run time takes four times as long to make.
    """
    return dataclass(eq=False)(cls)
