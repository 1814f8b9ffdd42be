"""A histogram of many shots, at the cost of its distinct outcomes."""

import functools
import math

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray

from jopes._checks import check_count, key_before_shots
from jopes._numerics import log_total
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form, traced_form
from jopes.distributions.scan import CanonicalForm
from jopes.results.outcomes import Counts
from jopes.results.prefix_tree import gap_prefixes, list_leaves
from jopes.runtime.compiling import check_runs_now
from jopes.runtime.placement import on_the_states_device
from jopes.runtime.random import host_generator
from jopes.samplers.arguments import set_up
from jopes.samplers.completions import completions, root
from jopes.samplers.following import retrace
from jopes.samplers.foresight import Logs, fewest_with
from jopes.samplers.walk import Paths, Prefixes, lanes_for
from jopes.states.base import State

_DEFAULT_BYTES = 2**30
# Once so many outcomes have come, a look ahead costs little beside the work done.
_MANY = 20_000


def _log_chance_to_come(shots: int, log_probs: Logs) -> Logs:
    """A little less than the chance that an outcome is among the shots: `x / (1 + x)`."""
    return -np.logaddexp(0, -math.log(shots) - log_probs)


def _multinomial(
    rng: np.random.Generator, shots: Int[np.ndarray, " rows"], logs: Float[np.ndarray, "rows cells"]
) -> Int[np.ndarray, "rows cells"]:
    """NumPy gives the last cell whatever round-off leaves over, so the heaviest goes there."""
    rows, heaviest = np.arange(len(logs)), logs.argmax(axis=1)
    weights = np.exp(logs.astype(float) - logs[rows, heaviest][:, None])
    weights[rows, heaviest] = 0
    weights = np.column_stack([weights, np.ones(len(logs))])
    split = rng.multinomial(shots, weights / weights.sum(axis=1, keepdims=True))
    split[rows, heaviest] = split[:, -1]
    return split[:, :-1]


def _as_drawn(form: CanonicalForm, paths: Paths, most_lanes: int) -> Paths:
    """`paths`, with the chances that a shot takes each gap and leaf in place of their masses.

    A shot gives what the cutoff hides at a step to the other values of that step. So all that lies
    behind a cut gains weight, and the gaps before it gain none.
    """
    rows = np.flatnonzero(paths.hidden > -np.inf)
    if not len(rows):
        return paths
    logs, cut = retrace(form, paths.values[rows], lanes_for(most_lanes, len(rows)))
    whole, kept = log_total(logs), log_total(np.where(cut, -np.inf, logs))
    gains = np.subtract(whole, kept, out=np.zeros_like(whole), where=kept > -np.inf).cumsum(axis=1)
    gaps, leaves = paths.gaps.copy(), paths.leaves.copy()
    gaps[rows] += gains.repeat(form.width - 1, axis=1)
    leaves[rows] += gains[:, -1:]
    return paths._replace(gaps=gaps, leaves=leaves)


def _split_shots(
    rng: np.random.Generator, owed: Int[np.ndarray, " rows"], paths: Paths, width: int
) -> tuple[Int[np.ndarray, "rows last"], Prefixes, Int[np.ndarray, " gaps"]]:
    """Each path is one of the shots `owed` to its prefix. The others fall in its leaves and gaps.

    Returns the shots in each leaf, the gaps that got any, and the shots in each of those.
    """
    many = np.flatnonzero(owed > 1)
    split = _multinomial(rng, owed[many] - 1, np.hstack([paths.gaps[many], paths.leaves[many]]))
    in_gaps, in_leaves = np.hsplit(split, [paths.gaps.shape[1]])
    hits = np.zeros(paths.leaves.shape, np.int64)
    hits[many] = in_leaves
    hits[np.arange(len(owed)), paths.values[:, -1]] += 1
    row, cell = np.nonzero(in_gaps)
    return hits, Prefixes(*gap_prefixes(paths.values[many[row]], cell, width)), in_gaps[row, cell]


@key_before_shots
@on_the_states_device
def counts(
    state: State | Distribution,
    key: PRNGKeyArray,
    shots: int,
    *,
    max_outcomes: int | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Counts:
    """How often each outcome comes in `shots` independent shots, with exactly their law.

    It is an error if more than `max_outcomes` distinct outcomes come, by default as many as fit in
    about a gigabyte.
    """
    distribution, key, devices = set_up(state, key, mesh)
    check_runs_now("counts", (distribution, key), "jopes.sample")
    if (shots := check_count("shots", shots)) > 2**53:
        raise ValueError(f"shots must be at most 2**53, got {shots}")
    default = _DEFAULT_BYTES // (distribution.num_sites + 64)
    limit = default if max_outcomes is None else check_count("max_outcomes", max_outcomes)
    distribution = distribution.for_listing()
    form = (eager_form if devices.is_eager else traced_form)(distribution, cutoff)
    rng = host_generator(key)

    @functools.cache
    def is_hopeless() -> bool:
        chance = functools.partial(_log_chance_to_come, shots)
        return fewest_with(distribution, cutoff, chance) > math.log(limit)

    # Each prefix with shots follows one of them to its end. The gaps beside that path which get
    # any of the others are the next generation's prefixes.
    (values, depths), owed = root(form), np.array([shots])
    lanes, columns = distribution.lanes, distribution.order
    found, distinct = [], 1
    while len(owed):
        later = []
        prefixes = Prefixes(values, depths)
        for part, paths in completions(form, lanes, prefixes, rng, devices, needs_gaps=owed > 1):
            chances = paths
            if cutoff:  # the default hides no more than round-off
                chances = _as_drawn(eager_form(distribution, cutoff), paths, lanes)
            hits, gaps, in_gaps = _split_shots(rng, owed[part], chances, form.width)
            chosen = np.flatnonzero(hits)
            listed = list_leaves(paths.values, paths.leaves, chosen, columns)
            found.append((*listed, hits.flat[chosen]))
            # Each prefix was counted as one outcome, and each of its gaps holds at least one.
            distinct += len(chosen) + len(in_gaps) - len(hits)
            if distinct > limit or (distinct > _MANY and shots > limit and is_hopeless()):
                raise ValueError(
                    f"{shots} shots give more than max_outcomes={limit} distinct outcomes; ask for "
                    "fewer shots or fewer sites"
                )
            later.append((*gaps, in_gaps))
        values, depths, owed = map(np.concatenate, zip(*later, strict=True))
    outcomes, log_probs, totals = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-totals, kind="stable")
    rows = outcomes[order], log_probs[order], distribution.dims, totals[order]
    return Counts(*rows, approximate=distribution.approximate)
