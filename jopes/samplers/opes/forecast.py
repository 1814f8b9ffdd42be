"""Foresee what a round of many draws would find and leave, from paths of known probability."""

import numpy as np
from jaxtyping import Float

# Paths are taken together in bins of about equal log probability.
_BINS_IN_A_NAT, _LEAST_LOG = 8, -60.0
# The numbers of draws that are looked at.
_GRID = np.geomspace(1, 2.0**40, 121)
# Against a part of the distribution that a trial has missed, as if so many draws had found it.
_UNSEEN_DRAWS = 8


class Forecast:
    def __init__(self, probs: Float[np.ndarray, " paths"], draws: float, unexplored: float):
        """From a trial of so many `draws`, which found these paths and left `unexplored`.

        With infinite `draws` these are all the paths. Otherwise one that the trial was unlikely to
        meet stands for many like it.
        """
        probs = np.maximum(probs, np.exp(_LEAST_LOG))
        bins = (_BINS_IN_A_NAT * (np.log(probs) - _LEAST_LOG)).astype(np.intp)
        counts, sums = np.bincount(bins), np.bincount(bins, probs)
        counts, probs = counts[counts > 0], sums[counts > 0] / counts[counts > 0]
        # For each bin: the chance that the trial met a path in it, and so how many it really has.
        chance = -np.expm1(-draws * probs)
        paths, unseen = counts / chance, min(unexplored, 1 / draws)

        # For each number of draws in the grid: the mass left, its errors and the paths found.
        exponents = np.minimum(_GRID[:, None] * probs[None], -2 * _LEAST_LOG)
        missed = np.exp(-exponents)
        self._left = missed @ (paths * probs)
        # Chance enters twice: in what the trial met, and in what the round will meet.
        self._doubt = np.sqrt(missed**2 @ (paths * probs**2 * (1 - chance) / chance) + unseen**2)
        self._luck = np.sqrt(missed @ (paths * probs**2))
        self._paths = -np.expm1(-exponents) @ paths + _GRID * min(unexplored, _UNSEEN_DRAWS / draws)

    def draws_to_leave(self, epsilon: float, margin: float) -> float:
        """How many draws leave at most `epsilon` unexplored.

        That is with `margin` standard errors for the trial's doubt, and twice as many for luck.
        """
        left = self._left + margin * np.hypot(self._doubt, 2 * self._luck)
        # Counted from the far end, where the errors have shrunk.
        falling = np.maximum.accumulate(left[::-1])
        return float(np.interp(epsilon, falling, _GRID[::-1]))

    def draws_to_find(self, paths: float) -> float:
        return float(np.interp(paths, self._paths, _GRID))

    def paths(self, draws: float) -> float:
        return float(np.interp(draws, _GRID, self._paths))
