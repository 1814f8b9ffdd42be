"""Keep NumPy's linear algebra on one thread for small matrices.

OpenBLAS shares even a small product among its threads, which wait for each other by spinning. If
another process holds a core, each of a gauge's thousands of products then waits for a time slice.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator

import numpy as np

# From so many entries on, a factorisation takes longer than a time slice.
_LARGE_MATRIX = 2**19
# The names of OpenBLAS' functions in NumPy's wheels and in other builds.
_SPELLINGS = "scipy_openblas_{}64_", "scipy_openblas_{}", "openblas_{}64_", "openblas_{}"

_lock = threading.Lock()
# For each block that is running, the threads that there were before the first of them.
_holders: list[int] = []


@functools.cache
def _controls() -> tuple[Callable[[], int], Callable[[int], None]]:
    """The getter and the setter of the number of threads. Another BLAS is left as it is."""
    with contextlib.suppress(AttributeError, OSError):
        # A look-up in NumPy's extension also searches the libraries that it is linked to.
        library = ctypes.CDLL(np.linalg._umath_linalg.__file__)  # type: ignore[attr-defined]
        for name in _SPELLINGS:
            if setter := getattr(library, name.format("set_num_threads"), None):
                return getattr(library, name.format("get_num_threads")), setter
    return lambda: 1, lambda _: None


@contextlib.contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """For work on matrices of up to so many `entries`. The setting holds for the whole process."""
    if entries >= _LARGE_MATRIX:
        yield
        return
    get_threads, set_threads = _controls()
    with _lock:
        _holders.append(_holders[0] if _holders else get_threads())
        set_threads(1)
    try:
        yield
    finally:
        with _lock:
            before = _holders.pop()
            if not _holders:
                set_threads(before)
