"""Contract a chain or a tree on the host, with a binary exponent for each index of each bond.

No branch of the state underflows here, however small it gets beside the others.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jopes._checks import check_fits
from jopes._numerics import LN2, abs2, log_total
from jopes.distributions.base import Distribution
from jopes.distributions.pauli import _PAULIS, ChainPaulis
from jopes.runtime.memo import remembered
from jopes.states.mpo import MPO
from jopes.states.tree import Tree, upwards
from jopes.states.vanishing import Node

# So many entries of tensors, over all outcomes of a batch, stay in the cache.
_BATCH_ENTRIES = 2**18

Leaf = Inexact[np.ndarray, "value dim traced_out"]


class _Subtree(NamedTuple):
    """All that lies behind a bond, up to an isometry: `rows * 2**exponents`, for each outcome."""

    rows: Inexact[np.ndarray, "count bond columns"]
    # Whole numbers, and -inf for a row of zeros.
    exponents: Float[np.ndarray, "count bond"]


def wide_logs(
    distribution: Distribution, outcomes: Int[np.ndarray, "count sites"], floor: float = 0.0
) -> Complex[np.ndarray, " count"]:
    """Log probabilities, with the phases of any amplitudes as their imaginary parts.

    An MPO is not clipped. An index is dropped where it is below `floor` times its bond's largest.
    """
    state, leaves = distribution.state, _leaves(distribution)
    tensors = state.definition()[0]
    entries = max(x.size for x in tensors) ** (2 if isinstance(distribution, ChainPaulis) else 1)
    check_fits("an outcome that makes a part of this state underflow", 128 * entries)
    values = np.zeros((len(outcomes), state.num_sites), int)
    values[:, list(distribution.sites)] = outcomes

    def log_weights(leaves: Sequence[Leaf], values: np.ndarray, floor: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            rows, exponents = _root(_nodes(distribution), leaves, values, floor)
            if isinstance(state, MPO):
                return np.log(np.maximum(rows[:, 0, 0].real, 0)) + LN2 * exponents[:, 0] + 0j
            logs = log_total(np.log(abs2(rows).sum(axis=2)) + 2 * LN2 * exponents)
        return logs + 1j * np.where(logs > -np.inf, np.angle(rows[:, 0, 0]), 0)

    def log_norm() -> float:
        traced = [
            x.sum(axis=0) if isinstance(state, MPO) else x.swapaxes(0, 1).reshape(x.shape[1], -1)
            for x in leaves
        ]
        return log_weights([x[None] for x in traced], 0 * values[:1], 0)[0].real

    batches = np.array_split(
        values, min(math.ceil(len(values) * entries / _BATCH_ENTRIES), len(values))
    )
    logs = np.concatenate([log_weights(leaves, batch, floor) for batch in batches])
    return logs - remembered("wide norm", distribution, log_norm)


def _leaves(distribution: Distribution) -> list[Leaf]:
    """What each value of each site puts on the physical leg of its node."""
    state, measurement = distribution.state, jax.tree.map(_double, distribution.measurement)
    if isinstance(distribution, ChainPaulis):
        return [_double(_PAULIS[:, :, None])] * state.num_sites
    maps, leaves = measurement.maps(), []
    for site, ((values, traced_out), dim) in enumerate(
        zip(measurement.shapes, state.dims, strict=True)
    ):
        own = np.eye(dim)[:, None] if maps is None else maps[site, :values, :traced_out, :dim]
        leaf = own.swapaxes(1, 2)
        leaves.append(
            (leaf @ own.conj()).reshape(values, -1, 1) if isinstance(state, MPO) else leaf
        )
    return leaves


def _nodes(distribution: Distribution) -> Iterator[Node]:
    """Children come first. The ket and the bra of an operator's site make one physical leg."""
    state = distribution.state
    if isinstance(state, Tree):
        yield from (Node(_double(x), up, down) for _, x, up, down in upwards(state))
        return
    for site, tensor in enumerate(map(_double, state.definition()[0])):
        if isinstance(distribution, ChainPaulis):
            tensor = tensor / abs(tensor).max()
            tensor = np.kron(tensor, tensor.conj())
        elif isinstance(state, MPO):
            tensor = tensor.reshape(len(tensor), -1, tensor.shape[-1])
        yield Node(np.moveaxis(tensor, -1, 0), f"{site + 1}", [f"{site}", site])


def _double(x: jax.Array | np.ndarray) -> np.ndarray:
    return np.asarray(x, np.result_type(x.dtype, float))


def _root(
    nodes: Iterator[Node],
    leaves: Sequence[Leaf],
    values: Int[np.ndarray, "count sites"],
    floor: float,
) -> _Subtree:
    behind: dict[Hashable, _Subtree] = {}
    for tensor, up, down, _ in nodes:
        for site in (leg for leg in down if isinstance(leg, int)):
            options = _scaled(leaves[site], 0)
            behind[site] = _Subtree(*(x.take(values[:, site], axis=0) for x in options))
        root = _join(tensor, {k: behind.pop(leg) for k, leg in enumerate(down, 2) if leg in behind})
        if floor:
            least = root.exponents.max(axis=1, keepdims=True) + math.log2(floor)
            root.exponents[root.exponents < least] = -np.inf
        behind[up] = root
    return root


def _scaled(rows: Inexact[np.ndarray, "... columns"], exponents: np.ndarray | int) -> _Subtree:
    """The same numbers, with the largest entry of each row near one."""
    sizes = _largest(abs(rows))
    own = np.maximum(np.frexp(sizes)[1], np.finfo(float).minexp)
    return _Subtree(rows * np.exp2(-own)[..., None], np.where(sizes > 0, exponents + own, -np.inf))


def _largest(x: Float[np.ndarray, "*rest size"]) -> Float[np.ndarray, "*rest"]:
    """Along the last axis, which NumPy reduces slowly if it is short."""
    return np.moveaxis(x, -1, 0).copy().max(axis=0)


def _join(tensor: np.ndarray, children: Mapping[int, _Subtree]) -> _Subtree:
    """`tensor` with subtrees behind some axes, counted after one for the outcomes."""
    mantissas, terms = _scaled(tensor[None, ..., None], 0)
    for axis, child in children.items():
        others = tuple(k for k in range(1, terms.ndim) if k != axis)
        terms = terms + np.expand_dims(child.exponents, others)
    top = _largest(terms.reshape(*terms.shape[:2], -1))
    shift = np.expand_dims(np.where(top > -np.inf, top, 0), tuple(range(2, terms.ndim)))
    value = mantissas[..., 0] * np.exp2(terms - shift)
    for axis, child in children.items():
        value = value.swapaxes(axis, -1)
        product = value.reshape(len(value), -1, value.shape[-1]) @ child.rows
        value = product.reshape(*value.shape[:-1], -1).swapaxes(axis, -1)
    rows = value.reshape(*value.shape[:2], -1)
    if rows.shape[2] > rows.shape[1]:
        rows = np.swapaxes(np.linalg.qr(rows.swapaxes(1, 2), mode="r"), 1, 2)
    return _scaled(rows, top)
