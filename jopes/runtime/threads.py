"""Keep a CPU's cores busy: XLA spreads only large operations over them, and a tile's are small."""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import AnyArray, resize
from jopes.runtime.machine import cores, on_cpu
from jopes.runtime.sizes import shares

T = TypeVar("T")
Job = TypeVar("Job")

_MAX_THREADS = 32
# All settings of JAX that a `with` block can make.
_SETTINGS: list[Any] = [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]


def _count() -> int:
    """Two for each core: one prepares its tile in Python while the other's kernel runs."""
    return min(2 * cores(), _MAX_THREADS)


@functools.cache
def _pool() -> futures.Executor:
    # Looked up only here, since its import fails once the main script has ended.
    return futures.ThreadPoolExecutor(_count(), "jopes")


def _submit(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Once the main script has ended, Python starts no work in a pool, and the caller does it."""
    if threading.main_thread().is_alive():
        with contextlib.suppress(RuntimeError):  # it is ending just now
            return _pool().submit(function, *arguments)
    done: Future[T] = Future()
    done.set_result(function(*arguments))
    return done


def _as_the_caller(function: Callable[..., T]) -> Callable[..., T]:
    """A setting made by a `with` block holds in its own thread only."""
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def run(*job: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:  # even an equal value would make JAX compile again
                    stack.enter_context(setting(value))
            return function(*job)

    return run


def side_by_side(
    kernel: Callable[..., T], jobs: Iterable[tuple[Any, ...]], count: int
) -> Iterator[T]:
    """`kernel(*job)` for each of `count` jobs, in order. The results do not depend on the cores."""
    if count <= 1 or not on_cpu():
        yield from (kernel(*job) for job in jobs)
        return
    run = _as_the_caller(lambda *job: jax.block_until_ready(kernel(*job)))
    pending: collections.deque[Future[T]] = collections.deque()
    for job in jobs:
        pending.append(_submit(run, *job))
        if len(pending) > _count():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def in_shares(fill: Callable[[slice], None], count: int, lanes: int) -> None:
    """Call `fill` side by side on parts of `count` rows, each of at most `lanes`."""
    parts = shares(count, lanes)
    for _ in side_by_side(fill, zip(parts), len(parts)):
        pass


def branching(work: Callable[[Job], tuple[T, list[Job]]], *roots: Job) -> list[T]:
    """The results of jobs that give further jobs, each followed by those of its descendants.

    The latest jobs go first, so that few wait at any time.
    """
    waiting: list[tuple[tuple[int, ...], Job]] = [((k,), job) for k, job in enumerate(roots)]
    running: dict[Future[tuple[T, list[Job]]], tuple[int, ...]] = {}
    results: dict[tuple[int, ...], T] = {}
    run = _as_the_caller(work)

    def finish(place: tuple[int, ...], result: T, later: list[Job]) -> None:
        results[place] = result
        waiting.extend(reversed([((*place, k), job) for k, job in enumerate(later)]))

    while waiting or running:
        if not running and len(waiting) == 1:  # a lone job is not worth waking a thread
            place, job = waiting.pop()
            finish(place, *work(job))
            continue
        while waiting and len(running) < _count():
            place, job = waiting.pop()
            running[_submit(run, job)] = place
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            finish(running.pop(future), *future.result())
    return [results[place] for place in sorted(results)]


Rows = Int[np.ndarray, "count ..."]


def map_distinct(
    work: Callable[[Rows, int], Float[AnyArray, " lanes"]], rows: Rows, lanes: int, dtype: np.dtype
) -> Float[np.ndarray, " count"]:
    """A number for each row, worked out once for equal ones.

    `work` gets batches padded to `lanes`, and how many rows they use.
    """
    # Each row as one string of bytes, which NumPy sorts far faster than rows.
    size = math.prod(rows.shape[1:])
    flat = np.ascontiguousarray(rows).reshape(len(rows), size)
    strings = flat.view(f"V{size * rows.itemsize}")[:, 0]
    _, firsts, places = np.unique(strings, return_index=True, return_inverse=True)
    results = np.empty(len(firsts), dtype)

    def fill(part: slice) -> None:
        batch = rows[firsts[part]]
        padded = resize(batch, (lanes, *batch.shape[1:]))
        results[part] = np.asarray(work(padded, len(batch)))[: len(batch)]

    in_shares(fill, len(firsts), lanes)
    return results[places]
