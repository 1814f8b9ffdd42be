"""A part of a pytree that is only worked out if someone asks for it."""

import threading
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import jax

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Deferred(Generic[T]):
    """Flattening asks for the value, and so do pickling and passing it to a kernel."""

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
