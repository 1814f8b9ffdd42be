"""Keep a CPU's cores busy: XLA spreads only large operations over them, and a tile's are small."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jopes._machine import cores

T = TypeVar("T")

_MAX_THREADS = 32


def _count() -> int:
    return min(cores(), _MAX_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_count(), "jopes")


def side_by_side(
    kernel: Callable[..., T], jobs: Iterable[tuple[Any, ...]], count: int
) -> Iterator[T]:
    """`kernel(*job)` for each of `count` jobs, in order. The results do not depend on the cores."""
    if count == 1 or jax.default_backend() != "cpu":
        yield from (kernel(*job) for job in jobs)
        return
    # A setting made by a `with` block holds in its own thread only.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(job: tuple[Any, ...]) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(kernel(*job))

    pending: collections.deque[Future[T]] = collections.deque()
    for job in jobs:
        pending.append(_pool().submit(run, job))
        if len(pending) > 2 * _count():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
