"""Keep a CPU's cores busy: XLA spreads only large operations over them, and a tile's are small."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jopes.runtime.machine import cores

T = TypeVar("T")

_MAX_THREADS = 32
# Those that can change a kernel's result, or whether it runs.
_SETTINGS: tuple[Any, ...] = (
    jax.default_device,
    jax.enable_x64,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def _count() -> int:
    """Two for each core: one prepares its tile in Python while the other's kernel runs."""
    return min(2 * cores(), _MAX_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_count(), "jopes")


def side_by_side(
    kernel: Callable[..., T], jobs: Iterable[tuple[Any, ...]], count: int
) -> Iterator[T]:
    """`kernel(*job)` for each of `count` jobs, in order. The results do not depend on the cores."""
    if count <= 1 or jax.default_backend() != "cpu":
        yield from (kernel(*job) for job in jobs)
        return
    # A setting made by a `with` block holds in its own thread only.
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def run(job: tuple[Any, ...]) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:  # even an equal value would make JAX compile again
                    stack.enter_context(setting(value))
            return jax.block_until_ready(kernel(*job))

    pending: collections.deque[Future[T]] = collections.deque()
    for job in jobs:
        pending.append(_pool().submit(run, job))
        if len(pending) > _count():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
