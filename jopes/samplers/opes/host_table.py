"""The table of `explore` on a CPU. It is NumPy, so it grows and compiles nothing."""

import functools
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import log_total, safe_log
from jopes.distributions.scan import CanonicalForm, outcome_dtype
from jopes.results.prefix_tree import PrefixTree, Unexplored, gap_prefixes, root_cell
from jopes.runtime.random import host_uniform
from jopes.runtime.threads import side_by_side
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.opes.rounds import Batch, Totals, plan, run_round
from jopes.samplers.opes.table import row_bytes
from jopes.samplers.streams import numbers_needed
from jopes.samplers.walk import Paths, Prefixes, walk

# Over a row's mass: the log of the least weight of a gap, and a sum too near that to be trusted.
_LOG_FLOOR, _FAINT = -500.0, 1e-150


class HostTable:
    def __init__(
        self,
        form: CanonicalForm,
        prefix_tree: PrefixTree,
        rest: Unexplored,
        max_bytes: int,
        sift: GhostFilter | None,
    ):
        self._form, self._sift, self._log_hidden = form, sift, rest.log_hidden
        self._max_rows = max(max_bytes // row_bytes(form), 1)
        self.rows = len(prefix_tree.values)
        self._arrays = PrefixTree(*map(np.copy, prefix_tree)) if self.rows else _only_the_root(form)
        # The log of the mass in the gaps of each row.
        self._row_mass = log_total(self._arrays.gaps.astype(float))
        self._outcomes, self._coverage = _tally(prefix_tree.leaves)
        self._contractions = 0

    def prefix_tree(self) -> PrefixTree:
        """A view, which the next round changes."""
        return PrefixTree(*(array[: self.rows] for array in self._arrays))

    def run_round(self, rng: np.random.Generator, draws: int, lanes: int) -> Totals | None:
        """A round of at most `draws`, in tiles of `lanes`. None if the table is full."""
        if (draws := min(draws, self._max_rows - self.rows)) <= 0:
            return None
        tiles = plan(rng, self._row_mass[: max(self.rows, 1)], draws, lanes)
        draws = sum(map(len, tiles))
        self._make_room(draws)
        self._contractions = 0
        run_round(
            self,
            allocate=lambda table: (table, (table._with_numbers(rng, rows) for rows in tiles)),
            complete=functools.partial(self._complete, count=len(tiles), lanes=lanes),
            record=HostTable._record,
        )
        rest = Unexplored(float(log_total(self._row_mass[: self.rows])), self._log_hidden)
        work = np.array([self._contractions]), np.array([self.rows])
        return Totals(draws, *work, self._outcomes, self._coverage, rest)

    def _make_room(self, draws: int) -> None:
        capacity = len(self._row_mass)
        if self.rows + draws > capacity:
            # Memory that is never written costs nothing, so this can be generous.
            capacity = min(4 * (self.rows + draws), self._max_rows)
            grown = functools.partial(_grown, max(self.rows, 1), capacity)
            self._arrays, self._row_mass = (
                PrefixTree(*map(grown, self._arrays)),
                grown(self._row_mass),
            )

    def _with_numbers(self, rng: np.random.Generator, rows: Int[np.ndarray, " draws"]) -> Batch:
        shape = numbers_needed(self._form), len(rows)
        return rows, 1 - rng.random(len(rows)), host_uniform(rng, shape, self._form.dtype)

    def _complete(self, batches: Iterable[Batch], count: int, lanes: int) -> Iterator[Paths]:
        def complete(rows: np.ndarray, u: np.ndarray, numbers: np.ndarray) -> Paths:
            # Tiles share no row, so each thread can close its own gaps.
            paths = walk(self._form, self._enter(rows, u), numbers, lanes)
            return paths if self._sift is None else self._sift(paths, lanes)

        return side_by_side(complete, batches, count)

    def _enter(self, rows: Int[np.ndarray, " draws"], u: Float[np.ndarray, " draws"]) -> Prefixes:
        """Send each draw into a gap of its row, with the chance of its mass, and close those."""
        is_new = np.diff(rows, prepend=-1) > 0
        distinct, place = rows[is_new], is_new.cumsum() - 1
        # The floor keeps NumPy off its slow path, and is too low for any number to land there.
        below = self._arrays.gaps[distinct] - self._row_mass[distinct, None]
        weights = np.exp(np.maximum(below, _LOG_FLOOR, out=below), out=below)
        cells = _choose_cells(weights, place, u)

        weights[place, cells], self._arrays.gaps[rows, cells] = 0, -np.inf
        left = weights.sum(axis=1)
        self._row_mass[distinct] += safe_log(left)
        faint = distinct[left < _FAINT]
        self._row_mass[faint] = log_total(self._arrays.gaps[faint].astype(float))
        return Prefixes(*gap_prefixes(self._arrays.values[rows], cells, self._form.width))

    def _record(self, walked: Paths) -> Self:
        first = np.flatnonzero(walked.first)
        paths = walked if len(first) == len(walked.first) else Paths(*(x[first] for x in walked))
        new = slice(self.rows, self.rows + len(first))
        for array, rows in zip(self._arrays, paths, strict=False):
            array[new] = rows
        self._row_mass[new] = paths.open
        self.rows = new.stop
        outcomes, coverage = _tally(paths.leaves)
        self._outcomes += outcomes
        self._coverage += coverage
        self._contractions += int(paths.contractions.sum())
        self._log_hidden = float(log_total(np.append(paths.hidden, self._log_hidden)))
        return self


def _only_the_root(form: CanonicalForm) -> PrefixTree:
    """A row whose one gap is the empty prefix. The first path overwrites it."""
    steps = len(form.dims)
    gaps = np.full((1, steps * (form.width - 1)), -np.inf, form.dtype)
    gaps[0, root_cell(steps, form.width)] = 0
    leaves = np.full((1, form.dims[-1]), -np.inf, form.dtype)
    return PrefixTree(np.zeros((1, steps), outcome_dtype(form.dims)), gaps, leaves)


def _grown(used: int, capacity: int, array: np.ndarray) -> np.ndarray:
    larger = np.empty((capacity, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger


def _tally(leaves: Float[np.ndarray, "rows last"]) -> tuple[int, float]:
    """The number of outcomes, and their probability."""
    return int(np.isfinite(leaves).sum()), float(np.exp(leaves, dtype=float).sum())


def _choose_cells(
    weights: Float[np.ndarray, "rows cells"],
    row: Int[np.ndarray, " draws"],
    u: Float[np.ndarray, " draws"],
) -> Int[np.ndarray, " draws"]:
    """For each number in (0, 1], the cell of its row that holds it. Rows weigh about one each."""
    ends, cells = weights.cumsum(), weights.shape[1]
    edges = np.append(0, ends[cells - 1 :: cells])
    low, high = edges[row], edges[row + 1]
    targets = np.clip(low + u * (high - low), np.nextafter(low, np.inf), high)
    return ends.searchsorted(targets) - row * cells
