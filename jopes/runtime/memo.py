"""Keep what was worked out from some arrays, for as long as those very arrays live.

JAX arrays cannot change, so an updated state has new leaves and never meets a stale entry.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jopes.runtime.compiling import is_traced, outside_any_trace

T = TypeVar("T")

# An entry is a few times as large as its state, so only the latest few are kept.
_MAX_ENTRIES = 16

_entries: collections.OrderedDict[Hashable, tuple[Any, list[weakref.ref[Any]]]]
_entries = collections.OrderedDict()
_lock = threading.RLock()


def remembered(name: Hashable, tree: Any, make: Callable[[], T]) -> T:
    """`make()`, which must depend on nothing but `name` and `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    if is_traced(leaves) or not all(isinstance(leaf, jax.Array) for leaf in leaves):
        return make()  # a NumPy array can change in place
    key = name, structure, tuple(map(id, leaves))
    with _lock:
        if (entry := _entries.pop(key, None)) is not None:
            _entries[key] = entry
            return entry[0]
    with outside_any_trace():  # or the entry could hold tracers, which die with their trace
        value = make()
    # An id is given out again once its array is gone, so the entry goes with any of them.
    watchers = [weakref.ref(leaf, lambda _: _entries.pop(key, None)) for leaf in leaves]
    with _lock:
        _entries[key] = value, watchers
        if len(_entries) > _MAX_ENTRIES:
            _entries.popitem(last=False)
    return value
