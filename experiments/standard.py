"""Cover a distribution by independent shots: the standard method that OPES is compared with."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, UInt64

import jopes

# Gives a batch of shots of at most 64 qubits, with `outcomes` and `log_probs`.
Draw = Callable[[PRNGKeyArray], Any]


class Progress(NamedTuple):
    """Running totals. `unexplored` is one minus a sum, and so has an absolute accuracy only."""

    shots: int
    seconds: float
    unexplored: float


class Batch(NamedTuple):
    outcomes: Int[np.ndarray, "shots sites"]
    # The rows with an outcome that was not drawn before, and their probabilities.
    new: Int[np.ndarray, " new"]
    probs: Float[np.ndarray, " new"]
    progress: Progress


def sampler(state: Any, batch_size: int) -> Draw:
    return lambda key: jopes.sample(state, key, batch_size)


def _codes(outcomes: Int[np.ndarray, "count sites"]) -> UInt64[np.ndarray, " count"]:
    packed = np.zeros((len(outcomes), 8), np.uint8)
    packed[:, : -(-outcomes.shape[1] // 8)] = np.packbits(outcomes, axis=1)
    return packed.view(np.uint64)[:, 0]


def batches(draw: Draw, key: PRNGKeyArray) -> Iterator[Batch]:
    """Draw for ever. The clock leaves out compiling, and what the caller does between batches."""
    jax.block_until_ready(draw(jax.random.fold_in(key, 0)))
    known, total = np.zeros(0, np.uint64), Progress(0, 0.0, 1.0)
    for index in itertools.count():
        started = time.perf_counter()
        shots = draw(jax.random.fold_in(key, index))
        outcomes = np.asarray(shots.outcomes)
        codes, rows = np.unique(_codes(outcomes), return_index=True)
        places = np.searchsorted(known, codes)
        new = known.take(places, mode="clip") != codes if len(known) else slice(None)
        known = np.insert(known, places[new], codes[new])
        probs = np.exp(np.asarray(shots.log_probs)[rows[new]])
        total = Progress(
            total.shots + len(outcomes),
            total.seconds + time.perf_counter() - started,
            total.unexplored - float(probs.sum()),
        )
        yield Batch(outcomes, rows[new], probs, total)


def cover(draw: Draw, key: PRNGKeyArray, epsilon: float, limit: float = math.inf) -> list[Progress]:
    """The totals after each batch, until at most `epsilon` is left or `limit` seconds are spent."""
    history = []
    for *_, progress in batches(draw, key):
        history.append(progress)
        if progress.unexplored <= epsilon or progress.seconds >= limit:
            break
    return history
