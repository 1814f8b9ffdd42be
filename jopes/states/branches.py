"""Follow, on the host, the branches of a network that a contraction loses to underflow.

All indices of a bond share one binary exponent. So tensors that favour one branch of the state site
after site make the others underflow. That is harmless, unless later sites favour such a branch
again. Here each index has a scale of its own, and so the lost branches can be followed.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jopes.runtime import blas
from jopes.states.base import warn
from jopes.states.vanishing import Node, check_not_zero

Link = Inexact[np.ndarray, "left open right"]


class _Subtree(NamedTuple):
    """All that lies behind a bond, up to an isometry. Row `i` stands for `exp(sizes[i])` of it."""

    rows: Inexact[np.ndarray, "bond columns"]
    sizes: Float[np.ndarray, " bond"]
    # Roughly the log of the share of each row that has underflowed somewhere on the way.
    lost: Float[np.ndarray, " bond"]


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


def tree_loses(nodes: Sequence[Node], floor: float, log_share: float | None = None) -> bool:
    """Whether more than that share of the root was below `floor` at some bond.

    By default a share counts if its square is in range, as any conditional probability must be.
    """
    return _lost_share(nodes, floor) > (floor / 2 if log_share is None else log_share)


def chain_loses(links: list[Link], floor: float, log_share: float | None = None) -> bool:
    """As `tree_loses`, from either end.

    The gauge contracts a chain from the right, and `log_prob` from the left.
    """
    for ordered in (links[::-1], [link.T for link in links]):
        nodes = [Node(link, k + 1, [None, k]) for k, link in enumerate(ordered)]
        if tree_loses(nodes, floor, log_share):
            return True
    return False


def _lost_share(nodes: Sequence[Node], floor: float) -> float:
    """The log of the share of the root that was below `floor` at some bond. Children come first."""
    behind: dict[Hashable, _Subtree] = {}
    with np.errstate(all="ignore"):
        for tensor, up, down, _ in nodes:
            children = {k: behind.pop(leg) for k, leg in enumerate(down, 1) if leg in behind}
            root = behind[up] = _joined(tensor, children, floor)
    return float(root.lost.max())


def _joined(tensor: np.ndarray, children: Mapping[int, _Subtree], floor: float) -> _Subtree:
    """`tensor` with the subtrees behind some of its axes. Its other legs down stay open."""
    tensor = tensor.astype(np.result_type(tensor, float))
    down = tuple(range(1, tensor.ndim))
    # The log of the size of each term, and of the share of it that is lost.
    terms, lost = np.log(abs(tensor) / abs(tensor).max()), np.full(tensor.shape, -np.inf)
    for axis, child in children.items():
        shape = [-1 if k == axis else 1 for k in range(tensor.ndim)]
        terms = terms + child.sizes.reshape(shape)
        lost = np.maximum(lost, child.lost.reshape(shape))
    largest = terms.max(axis=down, keepdims=True)
    shares = np.where(largest > -np.inf, terms - largest, -np.inf)

    scaled = np.sign(tensor) * np.exp(shares)
    for axis, child in children.items():
        scaled = scaled.swapaxes(axis, -1) @ child.rows
        scaled = scaled.swapaxes(axis, -1)
    rows = scaled.reshape(len(scaled), -1)
    if rows.shape[1] > len(rows):
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    norms = np.linalg.norm(rows, axis=1)
    exists = norms > 0
    sizes = np.where(exists, largest.ravel() + np.log(norms), -np.inf)
    lost = np.where(sizes < floor, 0, (shares + lost).max(axis=down))
    return _Subtree(
        rows / np.where(exists, norms, 1)[:, None],
        np.where(exists, sizes - sizes.max(), -np.inf),
        np.where(exists, lost, -np.inf),
    )
