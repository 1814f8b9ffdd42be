"""The search for any distribution: walk the likeliest way from each of the heaviest gaps."""

import functools
import math

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import log_total
from jopes.distributions.base import Distribution
from jopes.distributions.gauging import steered_sweep
from jopes.results.ledger import gap_prefixes, leaf_outcomes
from jopes.runtime.devices import Devices
from jopes.samplers.frontier import completions, root
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.search.found import Found, LeftOut
from jopes.samplers.search.goals import Cut, Goal
from jopes.samplers.walk import Paths, Prefixes, lanes_for


class _Gaps:
    """The open gaps, as flat indices into those of all the paths walked, and what was left out."""

    def __init__(self) -> None:
        self._places, self._logs = [np.zeros(0, int)], [np.zeros(0)]
        self._cells = 0
        self._dropped = LeftOut(-math.inf, -math.inf)

    def add(self, paths: Paths, floor: float, most: int) -> None:
        logs = paths.gaps.ravel()
        real = np.flatnonzero(logs > -math.inf)
        self._keep(self._cells + real, logs.take(real).astype(float), floor, most)
        self._cells += len(logs)
        if sum(map(len, self._logs)) > 4 * most:
            self.trim(floor, most)
        hidden, dropped = paths.hidden.astype(float), self._dropped
        if hidden.max() > dropped.log_most_hidden:
            path = paths.values[hidden.argmax()]
            dropped = dropped._replace(log_most_hidden=hidden.max(), hiding_path=path)
        log_hidden = log_total(np.append(hidden, dropped.log_hidden))
        self._dropped = dropped._replace(log_hidden=log_hidden)

    def trim(self, floor: float, most: int) -> None:
        """Gaps that cannot matter, or that the budget will not reach, only leave their mass."""
        places, logs = np.concatenate(self._places), np.concatenate(self._logs)
        self._places, self._logs = [], []
        self._keep(places, logs, floor, most)

    def take(self, count: int) -> Int[np.ndarray, " _"]:
        """Remove the heaviest. They must have been trimmed."""
        ((places,), (logs,)) = self._places, self._logs
        chosen = _largest(logs, -math.inf, count)
        self._places, self._logs = [np.delete(places, chosen)], [np.delete(logs, chosen)]
        return places[chosen]

    def left_out(self) -> LeftOut:
        return _with(self._dropped, np.concatenate(self._logs))

    def _keep(self, places: np.ndarray, logs: np.ndarray, floor: float, most: int) -> None:
        chosen = _largest(logs, floor, most)
        self._places.append(places[chosen])
        self._logs.append(logs[chosen])
        self._dropped = _with(self._dropped, np.delete(logs, chosen))


def _with(left_out: LeftOut, logs: Float[np.ndarray, " count"]) -> LeftOut:
    """`left_out` and these gaps."""
    return left_out._replace(
        log_pruned=float(np.logaddexp(left_out.log_pruned, log_total(logs))),
        log_bound=float(logs.max(initial=left_out.log_bound)),
    )


def _largest(logs: Float[np.ndarray, " count"], floor: float, count: int) -> Int[np.ndarray, " _"]:
    """Where the at most `count` largest entries above `floor` are."""
    chosen = np.flatnonzero(logs > floor)
    return chosen[np.argpartition(-logs[chosen], count)[:count]] if len(chosen) > count else chosen


def walk_down(
    distribution: Distribution, cutoff: float | None, goal: Goal, budget: int
) -> tuple[Found, Cut]:
    """Branch and bound, since no outcome outweighs its prefix. It walks at most `budget` paths."""
    sweep = steered_sweep(distribution, cutoff)
    sift, lanes = GhostFilter.of(distribution, sweep, cutoff), distribution.lanes
    prefixes, gaps, floor = root(sweep), _Gaps(), goal.floor_at_first
    walked, leaves = prefixes.values[:0], np.zeros((0, sweep.dims[-1]))
    while True:
        to_come = budget - len(walked) - len(prefixes.depths)
        batches = [(walked, leaves)]
        for _, paths in completions(sweep, lanes, prefixes, None, Devices(None), sift):
            gaps.add(paths, floor, to_come)
            batches.append((paths.values, paths.leaves))
        walked, leaves = map(np.concatenate, zip(*batches, strict=True))
        spell = functools.partial(leaf_outcomes, walked, leaves.shape[1])
        found = Found.of(leaves.ravel(), spell, gaps.left_out())
        cut = goal.cut(found)
        floor = cut.floor
        gaps.trim(floor, to_come)
        # Up to as many again, so that ranking all that is found stays a small part of the work.
        places = gaps.take(max(len(walked), lanes_for(lanes, 1)))
        if not len(places):
            return found, cut
        rows, cells = np.divmod(places, len(sweep.dims) * (sweep.width - 1))
        prefixes = Prefixes(*gap_prefixes(walked[rows], cells, sweep.width))
