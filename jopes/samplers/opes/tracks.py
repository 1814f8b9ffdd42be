"""Lay out what a flood left open as the gaps of a ledger.

A flood's *tracks* are what its legs have recorded: for each stage, the probability of every word
after every prefix that entered it, and which of these the draws took. A ledger wants the same step
by step, and beside the paths.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import resize
from jopes.results.ledger import Unexplored, other_values
from jopes.samplers.flood.flood import Leg


class Tracks(NamedTuple):
    stages: Sequence[tuple[int, ...]]
    legs: Sequence[Leg]
    cutoff: float
    dtype: np.dtype

    @np.errstate(divide="ignore")
    def lay_out(self, paths: int, hidden: float) -> tuple[Float[np.ndarray, "paths _"], Unexplored]:
        """Each gap belongs to the first path that passes it. What is cut is added to `hidden`."""
        dims = list(itertools.chain(*self.stages))
        width, step = max(2, *dims), len(dims)
        gaps = np.full((paths, len(dims), width - 1), -np.inf, self.dtype)
        owners, left_open = np.arange(paths), 0.0
        for stage in reversed(range(len(self.stages))):
            probs, taken = self._level(stage)
            # Back through the stage. `probs` has an entry for each prefix up to the step.
            for dim in reversed(self.stages[stage]):
                step, siblings = step - 1, probs.reshape(-1, dim)
                # The first child that was taken of each parent lies on the path that owns its gaps.
                parents = taken // dim
                leads = np.flatnonzero(np.diff(parents, prepend=-1))
                values = (taken - parents * dim).take(leads)
                whole = siblings @ np.ones(dim)
                probs[taken] = 0  # so that `siblings` holds only what was not taken
                probs, taken = whole, parents.take(leads)
                if step == len(dims) - 1:  # which leaves no gaps
                    continue
                cells = taken[:, None] * width + other_values(values, width)
                beside = resize(siblings, (len(whole), width)).take(cells)
                kept = beside * (beside >= self.cutoff * whole.take(taken)[:, None])
                owners = owners.take(leads)
                gaps[owners, step] = np.log(kept)
                left_open, hidden = left_open + kept.sum(), hidden + (beside - kept).sum()
        return gaps.reshape(paths, -1), Unexplored(*np.log([left_open, hidden]).tolist())

    def _level(self, stage: int) -> tuple[Float[np.ndarray, " cells"], Int[np.ndarray, " taken"]]:
        """The cells of all prefixes that entered `stage`, and those among them that draws took."""
        words = math.prod(self.stages[stage])
        probs, taken, before = [], [], 0
        for leg in self.legs:
            if not 0 <= (own := stage - leg.first_stage) < len(leg.sizes) - 1:
                continue
            entered, passed = leg.sizes[own : own + 2]
            first_prefix, first_cell = sum(leg.sizes[:own]), sum(leg.sizes[1 : own + 1])
            probs.append(leg.probs[first_prefix : first_prefix + entered, :words].ravel())
            # A leg pads its words, and numbers its prefixes over all its stages.
            cells = leg.cells[first_cell : first_cell + passed]
            prefix, word = np.divmod(cells, leg.probs.shape[1])
            taken.append((prefix - first_prefix + before) * words + word)
            before += entered
        return np.concatenate(probs), np.concatenate(taken)
