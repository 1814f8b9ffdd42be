"""Rényi entropies of the outcomes, and of the Pauli strings."""

import dataclasses
import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jopes._checks import check_real
from jopes._numerics import LN2
from jopes.distributions.base import Distribution
from jopes.distributions.measure import pauli
from jopes.distributions.pauli import ChainPaulis, DensePaulis
from jopes.estimators.estimate import Estimate, log_weights, total
from jopes.estimators.survey import Survey, survey
from jopes.states.base import State


def entropy(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 1,
    budget: int = 2000,
    method: Literal["opes", "plain"] = "opes",
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The Rényi entropy of the outcomes in nats; order 1 is Shannon's. See `expectation`.

    Order 1 is unbiased. Any other is the log of an unbiased estimate, which leaves a bias of the
    order of `stderr**2`.
    """
    if not 0 < (order := check_real("order", order)) < math.inf:
        raise ValueError(f"order must be positive and finite, got {order}")
    return _entropy(survey(state, key, budget, method, cutoff, mesh), order)


@functools.partial(jax.jit, static_argnums=1)
def _entropy(rows: Survey, order: float) -> Estimate:
    weights, unexplored = log_weights(rows), rows.unexplored
    logs = jnp.where(jnp.isinf(rows.log_probs), 0, lax.stop_gradient(rows.log_probs))
    if order == 1:
        value, stderr = total(rows, -logs * jnp.exp(weights))
        # So far the log stood still. Its first derivative has the mean zero and would only add
        # noise, so this term, which is zero with its slope, supplies the higher ones alone.
        change = jnp.where(jnp.isinf(rows.log_probs), 0, rows.log_probs) - logs
        curvature = jnp.exp(weights) * (jnp.expm1(change) - change * jnp.exp(change))
        return Estimate(value + curvature.sum(), stderr, unexplored)
    terms = weights + (order - 1) * logs
    shift = terms.max()
    moment, stderr = total(rows, jnp.exp(terms - shift), order)
    stderr = stderr / lax.stop_gradient(moment) / abs(1 - order)
    return Estimate((jnp.log(moment) + shift) / (1 - order), stderr, unexplored)


def magic(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 2,
    budget: int = 2000,
    method: Literal["opes", "plain"] = "opes",
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The stabilizer Rényi entropy of a pure state of qubits, in nats. See `entropy`."""
    strings = state if isinstance(state, ChainPaulis | DensePaulis) else pauli(state)  # type: ignore[arg-type]
    estimate = entropy(
        strings, key, order=order, budget=budget, method=method, cutoff=cutoff, mesh=mesh
    )
    return dataclasses.replace(estimate, value=estimate.value - strings.num_sites * LN2)
