"""Split a dense array into a network, or a tree into a chain, by singular values on the host."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Inexact

from jopes._checks import check_count, check_fits
from jopes.runtime import blas
from jopes.runtime.compiling import is_traced
from jopes.states.base import State, Tensor, warn

S = TypeVar("S", bound=State)
# Splits a matrix into two whose product it is.
Split = Callable[[Tensor], tuple[Tensor, Tensor]]

Label = int | str | None
# By the label of its upward leg: each tensor as (up, *down), and the labels of `down`.
Nodes = dict[Label, tuple[np.ndarray, list[int | str]]]


class _Truncation:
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
    truncation = _Truncation(max_bond)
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


def _gauged(nodes: Nodes) -> Nodes:
    """Isometries towards a root of norm one. `nodes` has children before parents."""
    gauged: Nodes = {}
    factors: dict[Label, np.ndarray] = {}
    for up, (tensor, down) in nodes.items():
        tensor = tensor.astype(np.result_type(tensor, float)) / abs(tensor).max()
        for leg in down:
            tensor = np.tensordot(tensor, factors.get(leg, np.eye(tensor.shape[1])), (1, 0))
        q, r = np.linalg.qr(tensor.reshape(len(tensor), -1).T)
        gauged[up] = q.T.reshape(-1, *tensor.shape[1:]), down
        factors[up] = r.T / abs(r).max()
    ((top,),) = factors[up]
    gauged[up] = gauged[up][0] * top, down
    return gauged


class _Chain:
    """An MPS with an orthogonality centre, whose physical legs may stand for whole subtrees."""

    def __init__(self, label: Label, split: _Truncation):
        self.tensors: list[np.ndarray] = [np.ones((1, 1, 1))]
        self.labels: list[Label] = [label]
        self.centre = 0
        self.split = split

    def move(self, place: int) -> None:
        """Bring the centre to `place`, truncating each bond on the way."""
        while self.centre != place:
            here = self.centre
            tensor = self.tensors[here]
            if here < place:
                left, rest = self.split(tensor.reshape(-1, tensor.shape[2]))
                self.tensors[here] = left.reshape(*tensor.shape[:2], -1)
                self.tensors[here + 1] = np.tensordot(rest, self.tensors[here + 1], (1, 0))
            else:
                right, rest = self.split(tensor.reshape(len(tensor), -1).T)
                self.tensors[here] = right.T.reshape(-1, *tensor.shape[1:])
                self.tensors[here - 1] = self.tensors[here - 1] @ rest.T
            self.centre += 1 if here < place else -1

    def replace(
        self, count: int, block: Inexact[np.ndarray, "left ... right"], labels: list[Label]
    ) -> None:
        """Put `block`, one site for each label, in place of `count` sites from the centre on."""
        tail: list[np.ndarray] = []
        while block.ndim > 3:
            right, rest = self.split(block.reshape(-1, block.shape[-2] * block.shape[-1]).T)
            tail.insert(0, right.T.reshape(-1, *block.shape[-2:]))
            block = rest.T.reshape(*block.shape[:-2], -1)
        self.tensors[self.centre : self.centre + count] = [block, *tail]
        self.labels[self.centre : self.centre + count] = labels

    def expand(self, nodes: Nodes) -> None:
        """Replace each leg that stands for a subtree by the legs below it, down to the sites."""
        place = 0
        while place < len(self.labels):
            self.move(place)
            if self.labels[place] not in nodes:
                place += 1
                continue
            node, down = nodes[self.labels[place]]
            left, _, right = self.tensors[place].shape
            check_fits("to_mps without a smaller max_bond", 64 * left * right * node[0].size)
            block = np.moveaxis(np.tensordot(self.tensors[place], node, (1, 0)), 1, -1)
            if down:
                self.replace(1, block, list(down))
            else:
                self.replace(1, block[:, None], [""])

    def sort(self) -> int:
        """Swap neighbours until the sites are in order and first; returns their number."""

        def rank(place: int) -> float:
            label = self.labels[place]
            return label if isinstance(label, int) else np.inf

        place = 0
        while place + 1 < len(self.labels):
            if rank(place) <= rank(place + 1):
                place += 1
                continue
            self.move(place)
            a, b = self.tensors[place : place + 2]
            check_fits("to_mps without a smaller max_bond", 64 * a[..., 0].size * b[0].size)
            block = np.tensordot(a, b, (2, 0)).swapaxes(1, 2)
            self.replace(2, block, self.labels[place : place + 2][::-1])
            place = max(place - 1, 0)
        return sum(isinstance(label, int) for label in self.labels)


def flatten(nodes: Nodes, max_bond: int | None) -> tuple[list[np.ndarray], float]:
    """The tensors of the normalised chain in site order, and the weight discarded."""
    split = _Truncation(max_bond)
    limit = split.max_bond
    # Work at a wider bond and cut once at the end: that loses less than cutting at each step.
    split.max_bond = limit and max(2 * limit, 64)
    chain = _Chain(list(nodes)[-1], split)
    chain.expand(_gauged(nodes))
    sites = chain.sort()
    chain.move(len(chain.tensors) - 1)
    split.max_bond = limit
    chain.move(0)
    tensors = chain.tensors
    while len(tensors) > sites:  # legs of size 1 that are no sites
        spare = tensors.pop()
        tensors[-1] = tensors[-1] @ spare[:, 0]
    tensors[0] = tensors[0] / np.linalg.norm(tensors[0])
    return tensors, split.discarded
