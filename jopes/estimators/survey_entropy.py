"""A Rényi entropy, its error and its gradient, from the rows of a survey."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jopes.distributions.scan import default_cutoff
from jopes.estimators import diagnostics
from jopes.estimators.estimate import Estimate, sum_with_error
from jopes.estimators.order import Order
from jopes.estimators.stratified import StratifiedSample


@functools.partial(jax.jit, static_argnums=1)
def _from_sample(rows: StratifiedSample, order: float, log_outcomes: Any) -> Estimate:
    weights = rows.log_weights()
    logs = jnp.where(jnp.isinf(rows.log_probs), 0, lax.stop_gradient(rows.log_probs))
    if order == 1:
        terms = -logs * jnp.exp(weights)
        value, error = sum_with_error(rows, terms)
        # So far the log stood still. Its first derivative has the mean zero and would only add
        # noise, so this term, which is zero with its slope, supplies the higher ones alone.
        change = jnp.where(jnp.isinf(rows.log_probs), 0, rows.log_probs) - logs
        curvature = jnp.exp(weights) * (jnp.expm1(change) - change * jnp.exp(change))
        value, stderr = value + curvature.sum(), error
    else:
        log_terms = weights + (order - 1) * logs
        shift = log_terms.max()
        terms = jnp.exp(log_terms - shift)
        moment, error = sum_with_error(rows, terms, order)
        value = (jnp.log(moment) + shift) / (1 - order)
        stderr = error / lax.stop_gradient(moment) / abs(1 - order)
    code = _diagnose(*lax.stop_gradient((rows, terms, error, value, stderr)), order, log_outcomes)
    return Estimate(value, stderr, rows.unexplored, _doubt=code.astype(value.dtype))


def _diagnose(
    rows: StratifiedSample,
    terms: Float[Array, "rows last"],
    error: Float[Array, ""],
    value: Float[Array, ""],
    stderr: Float[Array, ""],
    order: float,
    log_outcomes: Any,
) -> Int[Array, ""]:
    """`error` is the standard error of the sum of the `terms`."""
    dtype = np.dtype(value.dtype)
    exponent, eps = Order.of(order, dtype), float(np.finfo(dtype).eps)
    log_hidden = rows.log_hidden
    if rows.log_hidden_ahead is not None:
        log_hidden = jnp.logaddexp(log_hidden, rows.log_hidden_ahead)
    # Only the sum of what is hidden is known, and below order 1 it weighs more than that.
    hidden = jnp.exp(min(order, 1) * log_hidden)
    is_faint = log_hidden < math.log(rows.outcomes.shape[-1] * default_cutoff(dtype, False))
    cut = jnp.where(is_faint, jnp.exp(log_hidden), hidden)
    faint = jnp.where(is_faint, hidden, 0)

    # The known outcomes have no part in the spread, however much they weigh.
    spread = error / jnp.where(rows.fresh[:, None], terms, 0).sum()
    # Less 1, since a log near zero is no more accurate than its probability.
    alike = rows.alike(rows.log_probs - 1)
    alike &= ~diagnostics.is_settled(value, exponent, rows.log_open, rows.log_open, log_outcomes)
    of_draws = diagnostics.of_draws(rows.fresh.sum(), spread, exponent)
    return diagnostics.first_of(
        diagnostics.of_cutoff(value, stderr, exponent, cut, faint),
        diagnostics.of_cancellation(stderr, exponent),
        diagnostics.when(min(order, 1) * rows.log_open > math.log(eps), of_draws),
        diagnostics.when(alike, diagnostics.ALIKE),
    )
