"""The first rounds of `explore` as one flood, which is large enough to reach epsilon.

This is the *opening*. If it falls short, ordinary rounds go on from what it has found.

Its draws move as groups, and cost by their distinct prefixes however many share them. Small trials
tell how many are needed. Those are thrown away, so the draws are independent of their number.

The draws come at random times. Those in a span of time that meet no earlier path are a round.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopes.distributions.base import Distribution
from jopes.distributions.merged import merged_of
from jopes.distributions.merged.form import Merged
from jopes.results.ledger import Ledger, Unexplored
from jopes.samplers.flood.draws import Drawn, draw
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.opes.forecast import Forecast
from jopes.samplers.opes.rounds import Totals
from jopes.samplers.opes.tracks import Tracks

# The mean number of draws in the first trial, and the least in the first span of time.
_FIRST_TRIAL, _FIRST_ROUND = 2048, 32
# The most steps of all paths together, with a small bond. This bounds the memory, and the wait
# for a checkpoint or for Ctrl-C.
_MOST_STEPS, _SMALL_BOND = 2**25, 32
# How many standard errors the flood aims beyond epsilon, as further rounds would cost more.
_MARGIN = 1.5
# Below this many paths, a flood costs the same however few it finds.
_FEW_PATHS = 1000
# A flood does not rescale. Among 2 to this power outcomes, a draw's probability stays in range.
_MOST_BITS_IN_SINGLE, _MOST_BITS = 128, 900
_OUTCOMES_OF_A_SHORT_CHAIN = 2**64


def open_with(
    distribution: Distribution,
    rng: np.random.Generator,
    epsilon: float,
    most_paths: float,
    sift: GhostFilter | None,
) -> tuple[Ledger, list[Totals]] | None:
    """What the opening has found, and the totals after each of its rounds.

    None if there is nothing to gain, or too high a chance of more than `most_paths`.
    """
    dims, dtype = distribution.step_dims, distribution.real_dtype
    most_bits = _MOST_BITS if dtype.itemsize > 4 else _MOST_BITS_IN_SINGLE
    in_range = math.prod(dims) <= 2**most_bits
    holds_all = math.prod(dims[:-1]) <= most_paths
    may_reach = epsilon > 0 and most_paths > 8 * _FIRST_TRIAL
    if not (in_range and (holds_all or may_reach)) or (merged := merged_of(distribution)) is None:
        return None
    if merged.body is None and holds_all:
        drawn, in_trials = draw(merged, rng, _time_for_a_table(merged, epsilon)), 0
    elif may_reach:
        time, in_trials = _time_by_trials(merged, rng, epsilon, most_paths / 2)
        drawn = draw(merged, rng, time)
    else:
        return None
    ledger, rest = _ledger(drawn, merged, dtype, sift)
    return ledger, _rounds(drawn, ledger, rest, rng, epsilon, drawn.contractions + in_trials)


def _time_for_a_table(merged: Merged, epsilon: float) -> float:
    """The mean number of draws to make, where the head has every path and no trial is needed."""
    paths = merged.head.reshape(-1, merged.dims[-1]) @ np.ones(merged.dims[-1])
    forecast = Forecast(paths[paths > merged.cutoff], math.inf, 0.0)
    return forecast.draws_to_leave(max(epsilon, merged.cutoff), _MARGIN)


def _time_by_trials(
    merged: Merged, rng: np.random.Generator, epsilon: float, most_paths: float
) -> tuple[float, int]:
    """The mean number of draws to make, and the contractions that finding it took."""
    bond = _SMALL_BOND if merged.body is None else max(merged.body.start.shape[1], _SMALL_BOND)
    most_paths = min(most_paths, _MOST_STEPS * (_SMALL_BOND / bond) ** 2 / len(merged.dims))
    time, contractions = float(_FIRST_TRIAL), 0
    while True:
        trial = draw(merged, rng, time)
        contractions += trial.contractions
        forecast = Forecast(trial.probs, trial.time, trial.open)
        limit = forecast.draws_to_find(most_paths)
        # The draws that would do at best and at worst.
        few, many = (min(forecast.draws_to_leave(epsilon, m), limit) for m in (-_MARGIN, _MARGIN))
        known_well = forecast.paths(many) < 2 * forecast.paths(few) + _FEW_PATHS
        if known_well or many < 4 * time:
            return many, contractions
        time = max(4 * time, forecast.draws_to_find(max(forecast.paths(few) / 8, _FEW_PATHS)))


@np.errstate(divide="ignore")
def _ledger(
    drawn: Drawn, merged: Merged, dtype: np.dtype, sift: GhostFilter | None
) -> tuple[Ledger, Unexplored]:
    """The paths drawn, less the endings that are cut or ghosts, and the mass that they leave."""
    endings, paths = drawn.endings, drawn.probs
    least = (merged.cutoff * paths).repeat(endings.shape[1]).reshape(endings.shape)
    listed = endings >= least
    leaves = np.log(endings * listed)
    if sift is not None:
        # No conditional is less than its path's probability, which on a long chain says nothing.
        is_short = math.prod(merged.dims) <= _OUTCOMES_OF_A_SHORT_CHAIN
        listed &= ~sift.ghosts(drawn.values, leaves, paths if is_short else np.ones(len(paths)))
        leaves[~listed] = -np.inf
    hidden = endings[~listed].sum()
    tracks = Tracks(merged.stages, drawn.legs, merged.cutoff, dtype)
    gaps, rest = tracks.lay_out(len(paths), hidden)
    return Ledger(drawn.values, gaps, leaves.astype(dtype, copy=False)), rest


class _Spans(NamedTuple):
    """Spans of time that double, and the one in which each path was first drawn."""

    ends: Float[np.ndarray, " spans"]
    of_path: np.ndarray

    @staticmethod
    def of(drawn: Drawn) -> "_Spans":
        count = max(int(math.log2(drawn.time / _FIRST_ROUND)), 0) + 1
        ends = drawn.time * 2.0 ** np.arange(1 - count, 1)
        _, doublings = np.frexp(drawn.arrivals / ends[0])
        return _Spans(ends, np.clip(doublings, 0, count - 1).astype(np.intp))

    def sums(self, by_path: np.ndarray | None = None) -> Float[np.ndarray, " spans"]:
        return np.bincount(self.of_path, by_path, len(self.ends))


def _rounds(
    drawn: Drawn,
    ledger: Ledger,
    rest: Unexplored,
    rng: np.random.Generator,
    epsilon: float,
    contractions: int,
) -> list[Totals]:
    """One for each span with new paths. The last takes all from where epsilon is reached."""
    spans = _Spans.of(drawn)
    paths, mass = spans.sums(), spans.sums(drawn.probs)
    # A round's draws are the first of each new path, and those that repeat it within the span.
    time_left = np.maximum(spans.ends.take(spans.of_path) - drawn.arrivals, 0)
    repeats = rng.poisson(spans.sums(drawn.probs * time_left))
    draws = (paths + repeats).cumsum()
    listed = np.isfinite(ledger.leaves) @ np.ones(ledger.leaves.shape[1])
    rows, outcomes, coverage = paths.cumsum(), spans.sums(listed).cumsum(), mass.cumsum()
    # For each span but the last, the mass of the paths that are found after it.
    later = mass[:0:-1].cumsum()[::-1]
    short_of_epsilon = (later > 0) & (later + math.exp(rest.log_total) > epsilon)
    early_spans = np.flatnonzero(short_of_epsilon & (paths[:-1] > 0)).tolist()

    rounds: list[Totals] = []
    drawn_before = 0
    for span in [*early_spans, -1]:
        log_later = math.log(later[span]) if span >= 0 else -math.inf
        totals = Totals(
            draws=int(draws[span]) - drawn_before,
            contractions=np.array([0 if rounds else contractions]),
            rows=rows[[span]],
            outcomes=int(outcomes[span]),
            coverage=float(coverage[span]),
            rest=rest._replace(log_open=float(np.logaddexp(rest.log_open, log_later))),
        )
        rounds.append(totals)
        drawn_before = int(draws[span])
    return rounds
