"""Rényi entropies of the outcomes, and of the Pauli strings."""

import dataclasses
import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jopes._checks import check_real
from jopes._numerics import LN2
from jopes.distributions.base import Distribution
from jopes.distributions.measure import pauli_in_any_order
from jopes.distributions.scan import default_cutoff
from jopes.estimators import diagnostics
from jopes.estimators.beam import beam_entropy
from jopes.estimators.estimate import Estimate, sum_with_error
from jopes.estimators.exact import verified
from jopes.estimators.renyi import Order
from jopes.estimators.stratified import StratifiedSample, stratified_sample
from jopes.runtime.placement import on_the_states_device
from jopes.samplers.arguments import set_up
from jopes.states.base import State

Method = Literal["beam", "opes", "plain"]


@on_the_states_device
def entropy(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 1,
    budget: int = 2000,
    method: Method | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The Rényi entropy of the outcomes in nats; order 1 is Shannon's.

    Order 1 is unbiased. Any other is the log of an unbiased estimate, which leaves a bias of the
    order of `stderr**2`. The result is not `reliable` if its error bar shows signs of being wrong.

    For a PEPS with a truncated boundary it is the entropy of the distribution that is drawn from,
    and the result is `approximate`. Its error bar leaves out the distance to the true state.

    Args:
        budget: The number of draws, or of prefixes in all beams together.
        method: By default "opes" for order 1, and otherwise "beam", which follows the prefixes
            that weigh most in the sum. "opes" and "plain" draw outcomes as `expectation` does.
    """
    if not 0 < (order := check_real("order", order)) < math.inf:
        raise ValueError(f"order must be positive and finite, got {order}")
    if method is None:
        method = "opes" if order == 1 else "beam"
    state, key, _ = set_up(state, key, mesh)
    if method == "beam":
        estimate = beam_entropy(state, key, order, budget, cutoff, mesh)
    elif method in ("opes", "plain"):
        rows = stratified_sample(state, key, budget, method, cutoff, mesh, look_ahead=True)
        estimate = _from_sample(rows, order, sum(map(math.log, state.dims)))
    else:
        raise ValueError(f"method must be 'beam', 'opes' or 'plain', got {method!r}")
    estimate = verified(estimate, state, order, cutoff, from_beams=method == "beam")
    return dataclasses.replace(estimate, approximate=state.approximate)


@on_the_states_device
def magic(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 2,
    budget: int = 2000,
    method: Method | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The stabilizer Rényi entropy of a pure state of qubits, in nats. See `entropy`.

    A tree is laid out as a chain without truncation, if that needs no bond above 256.
    """
    strings = pauli_in_any_order(state)
    estimate = entropy(
        strings, key, order=order, budget=budget, method=method, cutoff=cutoff, mesh=mesh
    )
    return dataclasses.replace(estimate, value=estimate.value - strings.num_sites * LN2)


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
