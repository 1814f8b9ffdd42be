"""The probability of given outcomes."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jopes._numerics import AnyArray, abs2, log_scaled
from jopes.distributions.base import (
    Distribution,
    differentiable,
    log_weights,
    to_steps,
)
from jopes.distributions.gauging import check_valid, log_norm, whole_sweep
from jopes.distributions.lost_branches import floor_to_watch, mended, watched_roots
from jopes.distributions.measure import as_distribution
from jopes.distributions.outcomes import as_outcomes, rows_in_range
from jopes.distributions.sweep import Sweep
from jopes.distributions.underflow import Floor
from jopes.runtime.compiling import kernel
from jopes.runtime.placement import on_the_states_device, placed
from jopes.runtime.tiles import map_rows
from jopes.states.base import State


@on_the_states_device
def log_prob(
    state: State | Distribution, outcomes: ArrayLike | Iterable[Any]
) -> Float[Array, "*batch"]:
    """The natural log of the normalised probability of each of `outcomes`, shaped (..., sites).

    An outcome may also be a string, as in the keys of `to_dict()`, with site 0 leftmost.

    Differentiable in the state's tensors. An outcome of probability zero gives -inf, with the
    gradient zero. A value out of range gives NaN, where tracing keeps it from being refused.
    """
    distribution = as_distribution(state)
    array = placed(as_outcomes(outcomes, distribution.dims, distribution.sites), None)
    if not array.size:
        return jnp.zeros(array.shape[:-1], distribution.real_dtype)
    # Density matrices square the condition number of the caller's gauge, so they leave it.
    gauged = log_norm(distribution) if distribution.coherent else whole_sweep(distribution, 0)
    check_valid(distribution, gauged.log_norm if isinstance(gauged, Sweep) else gauged)
    floor = floor_to_watch(distribution, array)
    return mended(distribution, floor, array, _log_prob(distribution, gauged, floor, array))


@kernel()
def _log_prob(
    distribution: Distribution,
    gauged: Sweep | Float[Array, ""],
    floor: Floor,
    outcomes: Int[AnyArray, "*batch sites"],
) -> Float[Array, "*batch"]:
    """`gauged` is a sweep, or for a coherent distribution just the log of its norm."""
    rows, valid = rows_in_range(outcomes, distribution.dims)
    if isinstance(gauged, Sweep):
        values = map_rows(gauged.log_probs, distribution.lanes, to_steps(distribution.order, rows))
        norm, log_probs = gauged.log_norm, differentiable(distribution, rows, values)
    elif floor is not None:
        roots, exponents = watched_roots(distribution, floor, rows)
        norm, log_probs = gauged, log_scaled(abs2(roots).sum(axis=1), 2 * exponents) - gauged
    else:
        norm, log_probs = gauged, log_weights(distribution, rows) - gauged
    return jnp.where(valid & jnp.isfinite(norm), log_probs, jnp.nan).reshape(outcomes.shape[:-1])
