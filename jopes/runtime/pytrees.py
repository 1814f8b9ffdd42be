"""Light pytrees for what is passed to kernels many times in a call."""

import abc
import dataclasses
import threading
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, dataclass_transform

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


T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Deferred(Generic[T]):
    """A value that is only worked out at need: by flattening, pickling or a call of a kernel."""

    def __init__(self, make: Callable[[], T]):
        self._make: Callable[[], T] | None = make
        self._lock = threading.Lock()

    @property
    def value(self) -> T:
        with self._lock:
            if self._make is not None:
                self._value, self._make = self._make(), None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return self.tree_unflatten, (None, (self.value,))

    def tree_flatten(self) -> tuple[tuple[T], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[T]) -> Self:
        return cls(lambda: children[0])
