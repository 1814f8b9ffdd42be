"""The round of OPES, which is the paper's superiteration."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from jopes.results.prefix_tree import Unexplored
from jopes.samplers.walk import Paths

Table = TypeVar("Table")
# The draws that are walked together, with their random numbers.
Batch = tuple[Any, ...]


def run_round(
    table: Table,
    allocate: Callable[[Table], tuple[Table, Iterable[Batch]]],
    complete: Callable[[Iterable[Batch]], Iterable[Paths]],
    record: Callable[[Table, Paths], Table],
) -> Table:
    """Draw gaps and close them, walk from each to a whole outcome, and record the new paths."""
    table, batches = allocate(table)
    for paths in complete(batches):
        table = record(table, paths)
    return table


class Totals(NamedTuple):
    """The work of a round that the host has run, and the state after it."""

    draws: int
    # By device, which shows how evenly a mesh shares the work and the table.
    contractions: Int[np.ndarray, " devices"]
    rows: Int[np.ndarray, " devices"]
    outcomes: int
    coverage: float
    rest: Unexplored
