"""The probability of given outcomes."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jopes._numerics import map_rows
from jopes._placement import placed
from jopes.distributions.base import (
    Distribution,
    check_valid,
    differentiable,
    gauge,
    log_norm,
    log_weights,
    to_steps,
)
from jopes.distributions.measure import as_distribution
from jopes.distributions.outcomes import as_outcomes
from jopes.states.base import State


def log_prob(
    state: State | Distribution, outcomes: ArrayLike | Iterable[Any]
) -> Float[Array, "*batch"]:
    """The natural log of the normalised probability of each of `outcomes`, shaped (..., sites).

    An outcome may also be a string, as in the keys of `to_dict()`, with site 0 leftmost.

    Differentiable in the state's tensors. An outcome of probability zero gives -inf, with the
    gradient zero. So does a value out of range, where tracing keeps it from being refused.
    """
    distribution = as_distribution(state)
    array = placed(as_outcomes(outcomes, distribution.dims, distribution.sites), None)
    if not array.size:
        return jnp.zeros(array.shape[:-1], distribution._real)
    log_probs, norm = _log_prob(distribution, array)
    check_valid(distribution, norm)
    return log_probs


@jax.jit
def _log_prob(
    distribution: Distribution, outcomes: Int[Array, "*batch sites"]
) -> tuple[Float[Array, "*batch"], Float[Array, ""]]:
    rows = outcomes.reshape(-1, outcomes.shape[-1])
    valid = ((rows >= 0) & (rows < np.array([distribution.dims], np.int32))).all(axis=1)
    rows = jnp.where(valid[:, None], rows, 0)
    if distribution._coherent:
        norm = log_norm(distribution)
        log_probs = log_weights(distribution, rows) - norm
    else:
        # Density matrices square the condition number of the caller's gauge, so leave it.
        sweep = gauge(distribution, 0.0)
        norm = sweep.log_norm
        values = map_rows(sweep.log_probs, distribution._lanes, to_steps(distribution.order, rows))
        log_probs = differentiable(distribution, rows, values)
    log_probs = jnp.where(valid, log_probs, -jnp.inf)
    return jnp.where(jnp.isfinite(norm), log_probs, jnp.nan).reshape(outcomes.shape[:-1]), norm
