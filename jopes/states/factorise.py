"""Split dense arrays into networks by singular values, on the host."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Inexact

from jopes._checks import check_count
from jopes.runtime import blas
from jopes.runtime.compiling import is_traced
from jopes.states.base import State, Tensor, warn

S = TypeVar("S", bound=State)
# Splits a matrix into two whose product it is.
Split = Callable[[Tensor], tuple[Tensor, Tensor]]


class Truncation:
    """Splits matrices at a limited rank, and keeps count of the weight that this discards."""

    def __init__(self, max_bond: int | None):
        self.max_bond = None if max_bond is None else check_count("max_bond", max_bond)
        self.discarded = 0.0

    def __call__(
        self, matrix: Tensor
    ) -> tuple[Inexact[np.ndarray, "rows rank"], Inexact[np.ndarray, "rank columns"]]:
        """An isometry, and the factor that carries the norm."""
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        eps = np.finfo(values.dtype).eps
        weights = (values / values[0]) ** 2
        rank = int((weights > 16 * len(values) * eps**2).sum())
        kept = min(rank, self.max_bond or rank)
        self.discarded += (1 - self.discarded) * float(weights[kept:rank].sum() / weights.sum())
        # Projecting, unlike the singular vectors on the right, keeps columns of zeros exact.
        left = np.where(abs(left[:, :kept]) < 4 * eps, 0, left[:, :kept])
        return left, left.conj().T @ matrix


def split_exactly(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Split off an identity on the narrow side, with no arithmetic."""
    identity = np.eye(min(matrix.shape), dtype=matrix.dtype)
    return (identity, matrix) if matrix.shape[0] <= matrix.shape[1] else (matrix, identity)


def factorise(vector: Tensor, max_bond: int | None, build: Callable[[Tensor, Split], S]) -> S:
    """The network `build` makes of `vector`, compressed only if no amplitude suffers.

    Singular values resolve amplitudes relative to the largest one, so they would erase the tails.
    """
    if is_traced(vector):
        if max_bond is not None:
            raise TypeError("max_bond needs the vector's values, so it cannot be used under jit")
        return build(vector, split_exactly)
    truncation = Truncation(max_bond)
    with blas.threads_for(vector.size):
        state = build(vector, truncation)
    if truncation.discarded:
        warn(f"max_bond={max_bond} discards {truncation.discarded:.3g} of the state's weight")
    if max_bond is not None:
        return state
    eps, size = float(np.finfo(vector.dtype).eps), np.abs(vector)
    relative_error, error_of_a_zero = min(2**16 * eps, 1e-4), 16 * eps * size.max()
    allowed = np.where(size > 0, relative_error * size, error_of_a_zero)
    faithful = (abs(np.asarray(state.to_dense()) - vector) <= allowed).all()
    return state if faithful else build(vector, split_exactly)


def chain_tensors(vector: Tensor, dims: Sequence[int], split: Split) -> list[Tensor]:
    tensors, rest = [], vector.reshape(1, -1)
    for dim in dims[:-1]:
        left, rest = split(rest.reshape(len(rest) * dim, -1))
        tensors.append(left.reshape(-1, dim, len(rest)))
    return [*tensors, rest[:, :, None]]


def tree_tensors(
    vector: Tensor, dims: Sequence[int], split: Split
) -> tuple[list[Tensor], list[tuple[int | str, ...]]]:
    """The tensors and legs of a balanced binary tree, root first."""
    tensors: list[Tensor] = []
    legs: list[tuple[int | str, ...]] = []

    def label(sites: range) -> int | str:
        return sites[0] if len(sites) == 1 else f"{sites[0]}-{sites[-1]}"

    def halves(sites: range) -> list[range]:
        middle = (len(sites) + 1) // 2
        return [part for part in (sites[:middle], sites[middle:]) if part]

    def peel(core: Tensor, sites: range) -> Tensor:
        """Turn the leading `sites` of `core` into one bond, which ends up last."""
        if len(sites) == 1:
            return core.reshape(dims[sites[0]], -1).T
        core, shape = peel_halves(core, sites)
        node, rest = split(core.reshape(-1, math.prod(shape)).T)
        tensors.append(node.reshape(*shape, -1))
        legs.append((*map(label, halves(sites)), label(sites)))
        return rest.T

    def peel_halves(core: Tensor, sites: range) -> tuple[Tensor, list[int]]:
        shape = []
        for part in halves(sites):
            core = peel(core, part)
            shape.append(core.shape[-1])
        return core, shape

    everything = range(len(dims))
    root, shape = peel_halves(vector, everything)
    return [root.reshape(shape), *tensors], [tuple(map(label, halves(everything))), *legs]
