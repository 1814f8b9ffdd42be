"""A light pytree for what is passed to kernels many times in a call."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of a compiled program, and not an argument of it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record(abc.ABC):  # noqa: B024
    """Like an equinox module, less its checks, which cost 20 µs at each call of a method."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls, frozen=True, eq=False))  # type: ignore[call-overload]
