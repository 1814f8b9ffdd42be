"""The probability of given outcomes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jopes._checks import is_traced
from jopes._numerics import map_rows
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
from jopes.states.base import State, as_numbers


def log_prob(
    state: State | Distribution, outcomes: ArrayLike | Sequence[Any]
) -> Float[Array, "*batch"]:
    """The natural log of the normalised probability of each of `outcomes`, shaped (..., sites).

    Differentiable in the state's tensors. An outcome of probability zero gives -inf, with the
    gradient zero. So does a value out of range, where tracing keeps it from being refused.
    """
    distribution = as_distribution(state)
    array, dims = as_numbers("outcomes", outcomes), distribution.dims
    if array.dtype.kind not in "iub":
        raise TypeError(f"outcomes must be integers, got {array.dtype}")
    if array.shape[-1:] != (len(dims),):
        raise ValueError(f"outcomes must have the shape (..., {len(dims)}), got {array.shape}")
    if not is_traced(array):
        wrong = np.argwhere((array < 0) | (array >= np.array(dims)))
        if len(wrong):
            column = wrong[0, -1]
            raise ValueError(
                f"outcomes has the value {array[tuple(wrong[0])]} at site "
                f"{distribution.sites[column]}, whose values run from 0 to {dims[column] - 1}"
            )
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
