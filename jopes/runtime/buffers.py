"""Arrays on a device for kernels to fill. They are used again, as new memory is slow to touch."""

import collections
import contextlib
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import jax

from jopes._numerics import host_zeros
from jopes.runtime.placement import put

# Those not in use, with their shapes and place. The oldest make room.
_idle: collections.deque[tuple[Hashable, "Loan"]] = collections.deque(maxlen=8)
_lock = threading.Lock()


class Loan:
    """Its `arrays` may be donated to a kernel, and replaced by the results."""

    def __init__(self, arrays: Any):
        self.arrays = arrays


@contextlib.contextmanager
def borrowed(shapes: Any, device: Any) -> Iterator[Loan]:
    """Lend an array, with any content, for each `(shape, dtype)` of the named tuple `shapes`."""
    kind = shapes, device, jax.default_device.value
    with _lock:
        entry = next((entry for entry in reversed(_idle) if entry[0] == kind), None)
        if entry is not None:
            _idle.remove(entry)
    if entry is None:
        entry = kind, Loan(put(shapes._make(host_zeros(*own) for own in shapes), device))
    yield entry[1]
    with _lock:
        _idle.append(entry)
