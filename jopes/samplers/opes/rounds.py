"""The round of OPES, which is the paper's superiteration, and how the host plans one.

A *tile* is as many of a round's draws as one thread walks in one batch.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import relative
from jopes.distributions.base import Distribution
from jopes.results.prefix_tree import Unexplored
from jopes.runtime.devices import Devices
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


# The cap on a round's tiles grows with the table, from the one to the other.
_LEAST_TILES, _MOST_TILES = 4, 32
# Below this much work on the network, a round costs the same however little it draws.
_CHEAP_ENTRIES, _LEAST_DRAWS = 2**17, 32
# A tile of fewer steps is done before another thread has woken up.
_THREAD_STEPS = 8192


class RoundSizes(NamedTuple):
    # The fewest draws that are worth a round.
    least: int
    # The most in one tile on each device.
    batch: int
    # Whether a round may have several tiles, for the threads to share.
    tiled: bool

    @staticmethod
    def of(distribution: Distribution, lanes: int, devices: Devices) -> "RoundSizes":
        least = min(max(_CHEAP_ENTRIES // distribution.lane_entries, _LEAST_DRAWS), lanes)
        tiled = devices.is_eager and lanes * distribution.num_sites >= _THREAD_STEPS
        return RoundSizes(least, lanes * devices.count, tiled)

    def draws(self, outcomes: int, useful: float) -> int:
        """Early rounds are small, since most of a large one would land on the same peaks."""
        wanted = max(min(2 * outcomes, useful), self.least)
        if not (self.tiled and outcomes):
            return int(min(wanted, self.batch))
        # Tiles come in full pairs, less a little since they end where rows do.
        tiles = min(max(2 * (outcomes // (16 * self.batch)), _LEAST_TILES), _MOST_TILES)
        pair = 2 * self.least
        return min(math.ceil(wanted / pair) * pair, tiles * self.batch) * 31 // 32


def plan(
    rng: np.random.Generator, row_mass: Float[np.ndarray, " rows"], draws: int, lanes: int
) -> list[Int[np.ndarray, " _"]]:
    """The rows that at most `draws` sorted numbers fall in, as tiles of at most `lanes`.

    No row lies in two tiles. So the tiles share no gap, and can be walked side by side.
    """
    ends = relative(row_mass)[0].cumsum()
    # The heaviest row, whose weight is 1, should not overflow a tile.
    draws = min(draws, max(lanes, int(0.75 * lanes * ends[-1])))
    rows = ends.searchsorted(np.sort(1 - rng.random(draws)) * ends[-1])
    tiles = []
    while len(rows):
        # A tile ends before the first row that does not fit. A row that alone overfills a tile
        # loses its further draws.
        stop = len(rows) if len(rows) <= lanes else (rows.searchsorted(rows[lanes]) or lanes)
        tiles.append(rows[:stop])
        rows = rows[rows.searchsorted(rows[stop - 1], side="right") :]
    return tiles
