"""Carry a mean over from the distribution that was drawn from to the true one near it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jopes._numerics import AnyArray
from jopes.distributions.base import Distribution
from jopes.estimators import diagnostics
from jopes.estimators.estimate import Estimate, by_row, error_of_a_mean, sum_with_error, weighted
from jopes.estimators.stratified import StratifiedSample

# Beyond these, outcomes that were not drawn may matter more than the error bar shows.
_LEAST_EFFECTIVE, _MOST_LOG_MEAN = 0.8, 0.1


def reweighted(
    distribution: Distribution, rows: StratifiedSample, values: Inexact[Array, "entries ..."]
) -> Estimate:
    """The mean of the `values` of the outcomes of `rows` in the true state."""
    outcomes = rows.outcomes.reshape(len(values), -1)
    bonds = distribution.reference_bonds()
    return _reweighted(rows, values, [distribution.true_log_probs(outcomes, b) for b in bonds])


@jax.jit
def _reweighted(rows: StratifiedSample, values: Array, true: Sequence[AnyArray]) -> Estimate:
    """`true` has the true log probabilities, and perhaps a rougher version of them."""
    values = by_row(rows, values)
    used, log_shares = jnp.isfinite(rows.log_probs), rows.log_weights()
    log_ratios = [jnp.where(used, x.reshape(used.shape) - rows.log_probs, 0) for x in true]
    # Dividing by their sum takes out the norm, which is itself approximate.
    weights = [jax.nn.softmax(log_shares + x, axis=(0, 1)) for x in log_ratios]
    means = [weighted(shares, values).sum(axis=(0, 1)) for shares in weights]
    _, of_draws = sum_with_error(rows, weighted(weights[0], values - means[0][None, None]))
    of_draws = error_of_a_mean(rows, values, means[0], of_draws)
    stderr = lax.stop_gradient(jnp.hypot(of_draws, abs(means[-1] - means[0])))

    log_mean, log_square = (jax.nn.logsumexp(log_shares + k * log_ratios[0]) for k in (1, 2))
    effective = jnp.exp(2 * log_mean - log_square)
    # A mean ratio away from 1 shows true mass where nothing was drawn.
    uneven = (effective < _LEAST_EFFECTIVE) | (abs(log_mean) > _MOST_LOG_MEAN)
    of_mean = Estimate(means[0], of_draws, rows.unexplored)._diagnostic()
    code = diagnostics.first_of(of_mean, diagnostics.when(uneven, diagnostics.UNEVEN)).astype(
        stderr.dtype
    )
    return Estimate(means[0], stderr, rows.unexplored, _doubt=code, approximate=True)
