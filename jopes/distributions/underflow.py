"""Find out, on the host, whether a condition is beyond the range of the state's type.

All indices of a bond share one binary exponent. So a condition that favours one branch of the state
site after site makes the others underflow. That is harmless, unless later sites favour such a
branch again. Here each index has a scale of its own, and so the lost branches can be followed.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jopes.distributions.base import Distribution
from jopes.states.chain import Chain
from jopes.states.mpo import MPO
from jopes.states.tree import Tree, upwards

Link = Inexact[np.ndarray, "left open right"]
# A tensor with the legs (up, *down), and their labels.
Node = tuple[np.ndarray, Hashable, Sequence[Hashable]]


class _Subtree(NamedTuple):
    """All that lies behind a bond, up to an isometry. Row `i` stands for `exp(sizes[i])` of it."""

    rows: Inexact[np.ndarray, "bond columns"]
    sizes: Float[np.ndarray, " bond"]
    # Roughly the log of the share of each row that has underflowed somewhere on the way.
    lost: Float[np.ndarray, " bond"]


def loses_a_branch(distribution: Distribution) -> bool:
    """Whether contracting the conditioned network loses a part that counts in the end.

    A part counts if the square of its share is in range, as any conditional probability must be.
    """
    if not _is_rare(distribution):
        return False
    state, floor = distribution.state, _log_floor(distribution)
    if isinstance(state, Chain):
        return _chain_loses(_links(distribution), floor, floor / 2)
    if isinstance(state, Tree):
        return _lost_share(_tree_nodes(distribution, state), floor) > floor / 2
    return False


def collapse_loses_a_branch(distribution: Distribution) -> bool:
    """`collapse` also multiplies each stretch of a chain's given sites on its own.

    A stretch can span twice the range that the chain does when it is contracted from an end.
    """
    if not isinstance(distribution.state, Chain) or not _is_rare(distribution):
        return False
    links, floor, kept = _links(distribution), _log_floor(distribution), set(distribution.sites)
    stretches = (
        [links[site] for site in sites]
        for is_kept, sites in itertools.groupby(range(len(links)), kept.__contains__)
        if not is_kept
    )
    underflows = any(_chain_loses(stretch, floor, floor / 2) for stretch in stretches)
    return underflows and _chain_loses(links, floor / 2, floor / 2)


def refuse_condition(dtype: np.dtype) -> NoReturn:
    remedy = "use double precision, or " if np.finfo(dtype).bits < 64 else ""
    raise ValueError(
        f"the condition is beyond the range of {dtype}: some of its sites make a part of the state "
        f"underflow that others favour again; {remedy}give fewer sites"
    )


def _log_floor(distribution: Distribution) -> float:
    """The log of the least number that is sure to keep its digits."""
    return math.log(256 * float(np.finfo(distribution.real_dtype).tiny))


def _is_rare(distribution: Distribution) -> bool:
    """What underflows is so small that it can only count beside a very unlikely condition."""
    return not float(distribution.log_prob_given) > _log_floor(distribution) / 2


def _maps(distribution: Distribution) -> list[Inexact[np.ndarray, "rows dim"]]:
    """Each site's measurement, with its values and its hidden leg as one."""
    measurement = jax.tree.map(np.asarray, distribution.measurement)
    sites = zip(measurement.maps(), measurement.shapes, distribution.state.dims, strict=True)
    return [own[:values, :hidden, :dim].reshape(-1, dim) for own, (values, hidden), dim in sites]


def _links(distribution: Distribution) -> list[Link]:
    """The measured chain. The sums over an MPO's values leave no leg open."""
    state, links = distribution.state, []
    for site, own in zip(state.definition()[0], _maps(distribution), strict=True):
        left, dim, *_, right = site.shape
        if isinstance(state, MPO):
            effect = own.T @ own.conj()
            link = effect.reshape(1, -1) @ site.reshape(left, dim * dim, right)
        else:
            link = own @ site.reshape(left, dim, -1)
        links.append(link.reshape(left, -1, right))
    return links


def _tree_nodes(distribution: Distribution, state: Tree) -> list[Node]:
    leaves = [(own.T, site, [None]) for site, own in enumerate(_maps(distribution))]
    inner = [(np.asarray(tensor), up, down) for _, tensor, up, down in upwards(state)]
    return [*leaves, *inner]


def _chain_loses(links: list[Link], floor: float, log_share: float) -> bool:
    """Whether more than that share is lost from either end.

    The gauge contracts a chain from the right, and `log_prob` from the left.
    """
    for ordered in (links[::-1], [link.T for link in links]):
        nodes = [(link, k + 1, [None, k]) for k, link in enumerate(ordered)]
        if _lost_share(nodes, floor) > log_share:
            return True
    return False


def _lost_share(nodes: Sequence[Node], floor: float) -> float:
    """The log of the share of the root that was below `floor` at some bond. Children come first."""
    behind: dict[Hashable, _Subtree] = {}
    with np.errstate(all="ignore"):
        for tensor, up, down in nodes:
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
