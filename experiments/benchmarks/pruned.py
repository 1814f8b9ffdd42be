"""What a NumPy user would write for the likely outcomes: breadth first, with a threshold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from experiments.benchmarks.workloads import Tensors

NAME = "pruned NumPy"


class Listed(NamedTuple):
    outcomes: Int[np.ndarray, "count sites"]
    probs: Float[np.ndarray, " count"]
    threshold: float


def above(tensors: Tensors, threshold: float) -> Listed:
    """The outcomes above `threshold`, likeliest first, from real right-canonical tensors."""
    vectors, survivors = np.ones((1, 1)), []
    for tensor in tensors:
        left, _, right = tensor.shape
        candidates = (vectors @ tensor.reshape(left, -1)).reshape(-1, right)
        probs = np.einsum("nb,nb->n", candidates, candidates)
        (kept,) = (probs > threshold).nonzero()
        vectors = candidates.take(kept, axis=0)
        survivors.append(kept)
    probs = probs[kept]
    order = rows = np.argsort(-probs)
    columns = np.empty((len(tensors), len(order)), np.int8)
    for column, tensor, kept in zip(columns[::-1], tensors[::-1], survivors[::-1], strict=True):
        rows, column[:] = np.divmod(kept.take(rows), tensor.shape[1])
    return Listed(columns.T, probs[order], threshold)


def cover(tensors: Tensors, epsilon: float) -> Listed:
    """Lower the threshold until all but `epsilon` is listed."""
    listed = above(tensors, epsilon / 64)
    while listed.probs.sum() < 1 - epsilon:
        listed = above(tensors, listed.threshold / 4)
    return listed
