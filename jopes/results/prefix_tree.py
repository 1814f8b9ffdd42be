"""What an exploration knows: its paths, and the unexplored gaps beside them.

A path leaves a *gap* wherever it passes a value that no path takes: the interval of all outcomes
that go that way. No interval is ever held by its position, and the unexplored mass is only ever a
sum over gaps. So it keeps its relative accuracy however small it gets.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import AnyArray, namespace
from jopes.distributions.base import to_columns


class PrefixTree(NamedTuple):
    """A row for each path. Entries that hold nothing are -inf."""

    values: Int[np.ndarray, "rows steps"]
    # The log probability of each gap; `gap_prefixes` says which is which.
    gaps: Float[np.ndarray, "rows cells"]
    # The log probability of the path with each value at the last step.
    leaves: Float[np.ndarray, "rows last"]


class Unexplored(NamedTuple):
    """The mass outside the known paths: in their gaps, and below the cutoff."""

    log_open: float = 0.0
    log_hidden: float = -math.inf

    @property
    def log_total(self) -> float:
        return min(float(np.logaddexp(*self)), 0.0)


def gap_prefixes(
    values: Int[AnyArray, "count steps"], cells: Int[AnyArray, " count"], width: int
) -> tuple[Int[AnyArray, "count steps"], Int[AnyArray, " count"]]:
    """The values and depths of gap `cells[i]` beside path `values[i]`.

    Each step has `width - 1` cells, for the other values in cyclic order. The last step leaves no
    gaps, so its first cell is free to stand for the empty prefix.
    """
    step, other = cells // (width - 1), cells % (width - 1)
    place = np.arange(len(values), dtype=np.int32), step
    turned = ((values[place].astype(other.dtype) + other + 1) % width).astype(values.dtype)
    if namespace(values) is np:
        values = values.copy()
        values[place] = turned
    else:
        values = values.at[place].set(turned)
    return values, (step + 1) % values.shape[1]


def other_values(values: Int[np.ndarray, "*shape"], width: int) -> Int[np.ndarray, "*shape others"]:
    """The value that each cell of a step stands for, beside a path that has `values` there."""
    return (values[..., None] + np.arange(1, width, dtype=np.int32)) % width


def root_cell(steps: int, width: int) -> int:
    """The cell that stands for the empty prefix."""
    return (steps - 1) * (width - 1)


def list_leaves(
    values: Int[np.ndarray, "rows steps"],
    leaves: Float[np.ndarray, "rows last"],
    chosen: Int[np.ndarray, " count"],
    order: tuple[int, ...],
) -> tuple[Int[np.ndarray, "count sites"], Float[np.ndarray, " count"]]:
    """The outcomes and log probabilities at the flat indices `chosen` of `leaves`."""
    outcomes = leaf_outcomes(values, leaves.shape[1], chosen)
    return to_columns(order, outcomes), leaves.take(chosen)


def leaf_outcomes(
    values: Int[np.ndarray, "rows steps"], endings: int, chosen: Int[np.ndarray, " count"]
) -> Int[np.ndarray, "count steps"]:
    rows = chosen // endings
    outcomes = values.take(rows, axis=0)
    outcomes[:, -1] = chosen - rows * endings
    return outcomes
