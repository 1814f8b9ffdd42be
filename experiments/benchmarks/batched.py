"""What a NumPy user would write for shots: one matrix product a site for a whole batch."""

import numpy as np

from experiments.benchmarks.peers import Answer, Sampler
from experiments.benchmarks.workloads import Tensors

NAME = "batched NumPy"
_BATCH_SIZES = (512, 2048, 8192)


def _batch(tensors: Tensors, shots: int, rng: np.random.Generator) -> Answer:
    """From real right-canonical tensors of qubits. A vector's squared norm is its probability."""
    vectors, firsts = np.ones((shots, 1)), 2 * np.arange(shots)
    outcomes = np.empty((len(tensors), shots), np.int8)
    for values, tensor in zip(outcomes, tensors, strict=True):
        left, _, right = tensor.shape
        branches = (vectors @ tensor.reshape(left, -1)).reshape(-1, right)
        weights = np.einsum("nb,nb->n", branches, branches)
        zero, one = weights[::2], weights[1::2]
        values[:] = rng.random(shots) * (zero + one) >= zero
        vectors = branches.take(firsts + values, axis=0)
    return Answer(outcomes.T, weights.take(firsts + values))


def _sampler(tensors: Tensors, size: int) -> Sampler:
    rng = np.random.default_rng(0)

    def draw(shots: int) -> list[Answer]:
        return [_batch(tensors, min(size, left), rng) for left in range(shots, 0, -size)]

    def join(batches: list[Answer]) -> Answer:
        return Answer(*map(np.concatenate, zip(*batches, strict=True)))

    return Sampler(draw, join)


def samplers(tensors: Tensors) -> list[Sampler]:
    """One for each batch size."""
    return [_sampler(tensors, size) for size in _BATCH_SIZES]
