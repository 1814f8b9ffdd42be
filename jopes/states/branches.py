"""Contract a network on the host, with a binary exponent for each index of each bond.

Elsewhere all indices of a bond share one exponent. So tensors that favour one branch of the state
site after site make the others underflow. That is harmless, unless later sites favour such a branch
again. Here no branch underflows, and those that would can be followed.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jopes._numerics import LN2, AnyArray
from jopes.runtime import blas
from jopes.states.base import warn
from jopes.states.vanishing import Node, check_not_zero

Link = Inexact[np.ndarray, "left open right"]

# So many entries of tensors, over all networks of a batch, stay in the cache.
_BATCH_ENTRIES = 2**18


class Subtree(NamedTuple):
    """All that lies behind a bond, up to an isometry: `rows * 2**exponents`, for a batch."""

    rows: Inexact[np.ndarray, "count bond columns"]
    # Whole numbers, and -inf for a row of zeros.
    exponents: Float[np.ndarray, "count bond"]
    # If a floor is given: roughly log2 of the share of each row that was below it on the way.
    lost: Float[np.ndarray, "count bond"] | float = -np.inf


def log_floor(dtype: np.dtype) -> float:
    """The log of the least number that is sure to keep its digits."""
    return math.log(256 * float(np.finfo(dtype).tiny))


def check_contraction(nodes: Sequence[Node], loses: Callable[[float], bool]) -> None:
    """Refuse a state that is zero, and warn if its own gauge loses a branch.

    `loses(floor)` tells the latter. It is slow, so it is asked only if some index grows faint.
    """
    dtype = nodes[0].tensor.dtype
    with blas.threads_for(max(node.tensor.size for node in nodes)):
        floor, log_faintest = log_floor(dtype), check_not_zero(nodes)
    if log_faintest < floor / 2 and loses(floor):
        warn(
            f"the gauge of this state is beyond the range of {dtype}: some tensors make a part of "
            "it underflow that others enlarge again, so results may lack that part; spread each "
            "part's norm evenly over the tensors"
        )


def tree_loses(nodes: Iterable[Node], floor: float, log_share: float | None = None) -> bool:
    """Whether more than that share of the root was below `exp(floor)` at some bond.

    By default a share counts if its square is in range, as any conditional probability must be.
    """
    return bool(
        LN2 * np.max(contract_wide(nodes, floor).lost)
        > (floor / 2 if log_share is None else log_share)
    )


def chain_loses(links: list[Link], floor: float, log_share: float | None = None) -> bool:
    """As `tree_loses`, from either end.

    The gauge contracts a chain from the right, and `log_prob` from the left.
    """
    for ordered in (links[::-1], [link.T for link in links]):
        nodes = [Node(link, k + 1, [None, k]) for k, link in enumerate(ordered)]
        if tree_loses(nodes, floor, log_share):
            return True
    return False


def in_batches(rows: np.ndarray, entries: int) -> list[np.ndarray]:
    """`rows` in parts, if each row stands for a network with tensors of so many entries."""
    return np.array_split(rows, min(math.ceil(len(rows) * entries / _BATCH_ENTRIES), len(rows)))


def contract_wide(nodes: Iterable[Node], floor: float | None = None) -> Subtree:
    """Children come first. A tensor with an axis before its legs differs over the batch."""
    behind: dict[Hashable, Subtree] = {}
    for tensor, up, down, _ in nodes:
        children = {k: behind.pop(leg) for k, leg in enumerate(down, 2) if leg in behind}
        batch = tensor if tensor.ndim > 1 + len(down) else tensor[None]
        root = behind[up] = join(in_double(batch), children, floor)
    return root


def join(
    tensors: Inexact[np.ndarray, "count up ..."],
    children: Mapping[int, Subtree],
    floor: float | None = None,
) -> Subtree:
    """`tensors` with subtrees behind some of their axes. Their other legs down stay open."""

    def along(axis: int, by_index: np.ndarray) -> np.ndarray:
        return np.expand_dims(by_index, tuple(k for k in range(1, tensors.ndim) if k != axis))

    def most(terms: np.ndarray) -> np.ndarray:
        return _largest(terms.reshape(*terms.shape[:2], -1))

    mantissas, entries, _ = _scaled(tensors[..., None], 0)
    terms = sum((along(axis, child.exponents) for axis, child in children.items()), entries)
    top = most(terms)
    shares = terms - along(1, np.where(top > -np.inf, top, 0))
    value = mantissas[..., 0] * np.exp2(shares)
    for axis, child in children.items():
        value = value.swapaxes(axis, -1)
        product = value.reshape(len(value), -1, value.shape[-1]) @ child.rows
        value = product.reshape(*value.shape[:-1], -1).swapaxes(axis, -1)
    rows = value.reshape(*value.shape[:2], -1)
    if rows.shape[2] > rows.shape[1]:
        rows = np.swapaxes(np.linalg.qr(rows.swapaxes(1, 2), mode="r"), 1, 2)
    joined = _scaled(rows, top)
    if floor is None:
        return joined

    # The usual contraction scales the tensor and each child to entries near one.
    scale, inherited = entries.max(), np.full(shares.shape, -np.inf)
    for axis, child in children.items():
        scale = scale + child.exponents.max(axis=1, keepdims=True)
        inherited = np.maximum(inherited, along(axis, np.asarray(child.lost)))
    lost = np.where(joined.exponents < scale + floor / LN2, 0, most(shares + inherited))
    return joined._replace(lost=np.where(joined.exponents > -np.inf, lost, -np.inf))


def in_double(x: Inexact[AnyArray, "*shape"]) -> Inexact[np.ndarray, "*shape"]:
    return np.asarray(x, np.result_type(x.dtype, float))


def _scaled(rows: Inexact[np.ndarray, "... columns"], exponents: np.ndarray | int) -> Subtree:
    """The same numbers, with the largest entry of each row near one."""
    sizes = _largest(abs(rows))
    shifts = np.maximum(np.frexp(sizes)[1], np.finfo(float).minexp)
    scaled = rows * np.exp2(-shifts)[..., None]
    return Subtree(scaled, np.where(sizes > 0, exponents + shifts, -np.inf))


def _largest(x: Float[np.ndarray, "*rest size"]) -> Float[np.ndarray, "*rest"]:
    """Along the last axis, which NumPy reduces slowly if it is short."""
    return np.moveaxis(x, -1, 0).copy().max(axis=0)
