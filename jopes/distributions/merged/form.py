"""A distribution whose steps are merged into stages, so that a prefix takes several at once.

A *word* is the values of a stage's steps as one number, in C order. The first stage is the *head*.
It has only the empty prefix before it, so the gauge holds the outcome of each of its many words. A
small distribution is all head.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, Integer

from jopes._numerics import abs2, einsum
from jopes.distributions.sweep import outcome_dtype

_SPELLED_AT_ONCE = 1024


class Body(NamedTuple):
    """The stages after the head. Each maps a prefix's vector to one for each word."""

    # The vector after each word of the head. A vector's squared norm is its prefix's probability.
    start: Float[np.ndarray, "words bond"]
    blocks: list[Float[Array, "stages bond words_times_bond"]]
    # The vectors are so scaled that a probability is `unit` times their squared norm.
    unit: float
    device: Any


class Merged(NamedTuple):
    # For each stage, the number of values of each of its steps.
    stages: tuple[tuple[int, ...], ...]
    # The probability of each word of the head.
    head: Float[np.ndarray, " words"]
    body: Body | None
    cutoff: float

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(itertools.chain(*self.stages))

    def spell(
        self, first: Int[np.ndarray, " count"], later: Integer[np.ndarray, "count stages"]
    ) -> Int[np.ndarray, "count steps"]:
        """The values of a word of the head, and of one for each later stage."""
        dtype, pieces, rest = outcome_dtype(self.dims), [], self.stages[0]
        while rest:
            own = rest[: steps_within(rest, _SPELLED_AT_ONCE)]
            rest = rest[len(own) :]
            leading = first // math.prod(rest)
            pieces.append(_spellings(own, dtype).take(leading, axis=0))
            first = first - leading * math.prod(rest)
        for dims, alike in itertools.groupby(self.stages[1:]):
            words, later = np.hsplit(later, [len(list(alike))])
            values = _spellings(dims, dtype).take(words, axis=0)
            pieces.append(values.reshape(len(words), words.shape[1] * len(dims)))
        return np.concatenate(pieces, axis=1)


def extend(
    vectors: Float[Array, "prefixes bond"], stage: Float[Array, "bond words_times_bond"]
) -> tuple[Float[Array, "cells bond"], Float[Array, "prefixes words"]]:
    """The vector and the weight of each prefix with each word."""
    longer = einsum("nl,lx->nx", vectors, stage).reshape(-1, vectors.shape[1])
    return longer, abs2(longer).sum(axis=1).reshape(len(vectors), -1)


def steps_within(dims: Sequence[int], words: int) -> int:
    """How many of the first `dims` have at most so many words together; at least one."""
    sizes = itertools.accumulate(dims, operator.mul)
    return max(1, len(list(itertools.takewhile(lambda size: size <= words, sizes))))


@functools.lru_cache(maxsize=64)
def _spellings(dims: tuple[int, ...], dtype: np.dtype) -> Int[np.ndarray, "words steps"]:
    words, values = np.arange(math.prod(dims)), np.empty((math.prod(dims), len(dims)), dtype)
    for step, dim in reversed(list(enumerate(dims))):
        words, values[:, step] = np.divmod(words, dim)
    return values
