"""A search in one pass with static shapes, for use inside `jit` and `vmap`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jopes._numerics import AnyArray, take
from jopes.distributions.base import Distribution, differentiable, to_columns
from jopes.distributions.scan import CanonicalForm
from jopes.distributions.underflow import log_range
from jopes.results.outcomes import PaddedRanking
from jopes.runtime.compiling import kernel
from jopes.samplers import frontier


@kernel(static_argnums=(3, 4))
def padded_search(
    distribution: Distribution,
    form: CanonicalForm,
    log_threshold: Float[AnyArray, ""],
    capacity: int,
    k: int | None,
) -> PaddedRanking:
    """The outcomes above the threshold in `capacity` rows, or with `k` the likeliest in so many."""
    lanes, last = min(capacity, math.prod(form.dims[:-1])), form.dims[-1]
    start = frontier.start(form, lanes, frontier.just_below(log_threshold, form.dtype))
    xs = frontier.steps_of(form)
    end, cells = form.scan(frontier.visit_within_lanes, start, xs, lanes, np.int32(1))
    values = frontier.trace_back(cells, jnp.arange(lanes, dtype=jnp.int32), form.width)
    logs, cut = (x.ravel() for x in frontier.leaves_of(form, end, values))

    rows = k or capacity
    spare = jnp.full(rows + 1, -jnp.inf, logs.dtype)
    ranked, places = lax.top_k(jnp.concatenate([jnp.where(cut, -jnp.inf, logs), spare]), rows + 1)
    mask = ranked[:rows] > log_threshold
    paths, endings = jnp.divmod(places[:rows], last)
    outcomes = take(values, paths).at[:, -1].set(endings.astype(values.dtype))
    outcomes = jnp.where(mask[:, None], to_columns(distribution.order, outcomes), 0)
    log_probs = jnp.where(mask, ranked[:rows], -jnp.inf)

    runner_up = take(ranked, mask.sum(dtype=jnp.int32))
    pruned, hidden = end.lost.summed().log_heaviest
    pruned = jnp.maximum(pruned, runner_up)
    hidden = jnp.maximum(hidden, jnp.where(cut, logs, -jnp.inf).max())
    # So far below the top a probability may lack a branch that underflowed, unseen under jit.
    log_lost = ranked[0] + log_range(form) + math.log(lanes)
    lost = jnp.where((mask & (log_probs < log_lost)).any(), log_lost, -jnp.inf)
    floor = log_threshold if k is None else log_probs[-1]
    is_valid = jnp.isfinite(form.log_norm) & ~jnp.isnan(log_threshold)
    return PaddedRanking(
        outcomes,
        differentiable(distribution, outcomes, jnp.where(is_valid, log_probs, jnp.nan)),
        distribution.dims,
        mask & is_valid,
        *(jnp.where(is_valid, x, jnp.nan) for x in (pruned, hidden, lost, floor)),
        approximate=distribution.approximate,
    )
