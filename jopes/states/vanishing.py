"""Find out whether a network without loops is zero, on the host."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jopes._numerics import log_of

# A subtree seen from the bond above it. Its columns span some or all of what the subtree holds.
Factor = Inexact[np.ndarray, "bond columns"]


class Node(NamedTuple):
    """A tensor with the legs (up, *down), and their labels."""

    tensor: np.ndarray
    up: Hashable
    down: Sequence[Hashable]
    # For messages.
    name: str = ""


class _Contraction(NamedTuple):
    # The first node whose terms cancel, if any.
    lost: Node | None
    # Over all bonds so far, the least size of an index that is not zero, over the largest.
    faintest: float


def check_not_zero(nodes: Sequence[Node]) -> float:
    """Raise a `ValueError` that names where the norm vanishes. Children come before parents.

    Returns the log of the faintest index on the way, which hints at whether a branch underflows.
    """
    eps = float(np.finfo(nodes[0].tensor.dtype).eps)
    rng = np.random.default_rng(0)

    def random_vector(size: int) -> Factor:
        return rng.standard_normal((size, 1))

    # An overlap with a product state is cheap, and proves a norm if it is clear of round-off.
    # The lack of one proves nothing, so then the norm itself decides.
    lost, faintest = _contract(nodes, random_vector, math.sqrt(eps))
    if lost:
        lost, faintest = _contract(nodes, np.eye, 4 * eps * math.sqrt(len(nodes)))
    if lost:
        raise ValueError(f"the state is zero: nothing is left of it at {lost.name}")
    return log_of(float(faintest))


def _contract(
    nodes: Sequence[Node], open_leg: Callable[[int], Factor], tolerance: float
) -> _Contraction:
    """Contract upwards, to the first node whose terms cancel to within `tolerance`."""
    factors: dict[Hashable, Factor] = {}
    faintest = 1.0
    for node in nodes:
        if not node.tensor.any():
            return _Contraction(node, faintest)
        value = node.tensor.astype(np.result_type(node.tensor, float)) / abs(node.tensor).max()
        without_cancelling = abs(value)
        for leg, size in zip(node.down[::-1], value.shape[:0:-1], strict=True):
            factor = factors.pop(leg) if leg in factors else open_leg(size)
            value = np.moveaxis(np.tensordot(value, factor, 1), -1, 1)
            without_cancelling = without_cancelling @ _row_sizes(factor)
        rows = value.reshape(len(value), -1)
        sizes = _row_sizes(rows)
        if (sizes <= tolerance * without_cancelling).all():
            return _Contraction(node, faintest)
        largest = sizes.max()
        faintest = min(faintest, sizes.min(where=sizes > 0, initial=largest) / largest)
        rows = rows / largest
        if rows.shape[1] > len(rows):
            rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
        factors[node.up] = rows
    return _Contraction(None, faintest)


def _row_sizes(matrix: Factor) -> np.ndarray:
    """The norm of each row, without squares that could underflow."""
    return np.hypot.reduce(abs(matrix), axis=1)
