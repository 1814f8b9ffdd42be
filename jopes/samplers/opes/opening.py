"""The first rounds of `explore` at once, where a table has the probabilities of all outcomes.

Let draws come at random times, one in a unit of time on average. A path's first draw then comes
after an exponential wait whose rate is its probability, so sorting those waits gives the order in
which OPES finds the paths. The draws in a span of time that meet no earlier path are a round.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import resize, safe_log
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import host_form, table
from jopes.distributions.scan import values_of
from jopes.results.prefix_tree import PrefixTree, Unexplored, other_values
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.opes.rounds import Totals

# The mean number of draws in the first span of time. Each later one doubles the time.
_FIRST_ROUND = 32
# The opening ends while draws are too few to meet a path below the cutoff, but for this chance.
_RARELY = 1e-3
_MANY_PATHS = 2**14


def open_with(
    distribution: Distribution,
    rng: np.random.Generator,
    epsilon: float,
    most_paths: float,
    sift: GhostFilter | None,
) -> tuple[PrefixTree, list[Totals]] | None:
    """What the opening has found, and the totals after each of its rounds. None without a table."""
    holds_all = math.prod(distribution.step_dims[:-1]) <= most_paths
    # A few draws cost less than a wait for every path.
    if not (holds_all or (epsilon > 0 and most_paths > _MANY_PATHS)):
        return None
    if (probs := table(distribution)) is None:
        return None
    form = host_form(distribution)
    dims, cutoff = form.dims, form.resolution
    endings = probs.reshape(-1, dims[-1])
    paths = endings @ np.ones(dims[-1])
    with np.errstate(divide="ignore"):
        arrivals = rng.standard_exponential(len(paths)) / np.where(paths > cutoff, paths, 0)
    order = np.argsort(arrivals)
    # Before each path is found. Summed from the end, so that it keeps its digits.
    unexplored = paths.take(order[::-1]).cumsum()[::-1]
    in_time = (arrivals < _RARELY / cutoff).sum()
    count = int(max(min((unexplored > epsilon * (1 - 1e-9)).sum(), in_time, most_paths), 1))

    numbers = np.sort(order[:count])
    values = values_of(numbers * dims[-1], dims)
    found = endings.take(numbers, axis=0)
    listed = found >= cutoff * paths.take(numbers)[:, None]
    with np.errstate(divide="ignore"):
        leaves = np.log(found * listed)
        if sift is not None:  # no conditional is less than its path's probability
            listed &= ~sift.ghosts(values, leaves, paths.take(numbers))
        gaps, left_open, hidden = _gaps(paths, dims, numbers, cutoff, form.dtype)
        rest = Unexplored(*np.log([left_open, hidden + found[~listed].sum()]).tolist())
    prefix_tree = PrefixTree(values, gaps, np.where(listed, leaves, -np.inf).astype(form.dtype))
    times = arrivals.take(numbers) - arrivals[order[0]]
    return prefix_tree, _rounds(rng, prefix_tree, times, paths.take(numbers), rest)


def _gaps(
    paths: Float[np.ndarray, " paths"],
    dims: tuple[int, ...],
    taken: Int[np.ndarray, " count"],
    cutoff: float,
    dtype: np.dtype,
) -> tuple[Float[np.ndarray, "count cells"], float, float]:
    """The gaps beside the paths `taken`, their mass, and that below the cutoff."""
    width, owners = max(2, *dims), np.arange(len(taken))
    gaps = np.full((len(taken), len(dims), width - 1), -np.inf, dtype)
    probs, left_open, hidden = paths.copy(), 0.0, 0.0
    # From the last step back. `probs` has an entry for each prefix up to the step.
    for step, dim in reversed(list(enumerate(dims[:-1]))):
        siblings, parents = probs.reshape(-1, dim), taken // dim
        # A gap belongs to the first path that passes it.
        firsts = np.flatnonzero(np.diff(parents, prepend=-1))
        values, whole = (taken - parents * dim).take(firsts), siblings @ np.ones(dim)
        probs[taken] = 0  # so that `siblings` holds only what was not taken
        probs, taken, owners = whole, parents.take(firsts), owners.take(firsts)
        cells = taken[:, None] * width + other_values(values, width)
        beside = resize(siblings, (len(whole), width)).take(cells)
        kept = beside * (beside >= cutoff * whole.take(taken)[:, None])
        gaps[owners, step] = safe_log(kept)
        left_open, hidden = left_open + kept.sum(), hidden + (beside - kept).sum()
    return gaps.reshape(len(gaps), -1), left_open, hidden


def _rounds(
    rng: np.random.Generator,
    prefix_tree: PrefixTree,
    times: Float[np.ndarray, " count"],
    probs: Float[np.ndarray, " count"],
    rest: Unexplored,
) -> list[Totals]:
    """One for each span of time with new paths, from when each path was first drawn."""
    last = max(times.max(), 1)
    ends = last * 2.0 ** np.arange(-max(int(math.log2(last / _FIRST_ROUND)), 0), 1)
    spans = np.clip(np.frexp(times / ends[0])[1], 0, len(ends) - 1).astype(np.intp)

    def sums(by_path: np.ndarray | None) -> Float[np.ndarray, " spans"]:
        return np.bincount(spans, by_path, len(ends))

    paths, mass = sums(None), sums(probs)
    # A round's draws are the first of each new path, and those that repeat it within the span.
    draws = paths + rng.poisson(sums(probs * np.maximum(ends.take(spans) - times, 0)))
    outcomes = sums(np.isfinite(prefix_tree.leaves) @ np.ones(prefix_tree.leaves.shape[1])).cumsum()
    found_later = np.append(mass[:0:-1].cumsum()[::-1], 0)
    log_open = np.logaddexp(rest.log_open, safe_log(found_later))
    # The distinct prefixes, from the empty one to all but the last step.
    values, rows, coverage = prefix_tree.values, paths.cumsum(), mass.cumsum()
    shared = (values[1:] != values[:-1]).argmax(axis=1).sum()
    contractions = 1 + len(values) * (values.shape[1] - 1) - shared
    return [
        Totals(
            draws=int(draws[span]),
            contractions=np.array([contractions * (span == 0)]),
            rows=rows[[span]],
            outcomes=int(outcomes[span]),
            coverage=float(coverage[span]),
            rest=rest._replace(log_open=float(log_open[span])),
        )
        for span in np.flatnonzero(paths)
    ]
