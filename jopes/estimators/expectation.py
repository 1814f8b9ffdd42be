"""The mean of a function of the outcome."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, Shaped

from jopes._numerics import AnyArray
from jopes.distributions.base import Distribution
from jopes.estimators import diagnostics
from jopes.estimators.estimate import (
    Estimate,
    aligned,
    by_row,
    diagnose_mean,
    error_of_a_mean,
    sum_with_error,
    weighted,
)
from jopes.estimators.observable import apply
from jopes.estimators.stratified import StratifiedSample, stratified_sample
from jopes.runtime.compiling import is_traced
from jopes.runtime.placement import on_the_states_device
from jopes.samplers.arguments import set_up
from jopes.states.base import State, as_numbers

# Beyond these, outcomes that were not drawn may matter more than the error bar shows.
_LEAST_EFFECTIVE, _MOST_LOG_MEAN = 0.8, 0.1


@on_the_states_device
def expectation(
    state: State | Distribution,
    f: Callable[[Int[Array, " sites"]], ArrayLike],
    key: PRNGKeyArray,
    *,
    budget: int = 2000,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    method: Literal["opes", "plain"] = "opes",
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """An unbiased estimate of the mean of `f(outcome)`, whose gradient is unbiased too.

    Known outcomes enter exactly, and the unexplored rest by fresh draws.

    The draws from a PEPS with a truncated boundary are reweighted to the true state, which leaves
    a bias that falls as `1 / budget`.

    Args:
        f: A JAX function from one outcome, as int32, to an array.
        budget: The number of draws.
        bounds: The least and the greatest value of `f`, which give `lower` and `upper`.
        method: "plain" takes the mean over independent shots instead.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one outcome, got {type(f).__name__}")
    state, key, _ = set_up(state, key, mesh)
    if bounds is not None:
        bounds = _check_bounds(bounds)
        if state.approximate:
            raise ValueError(
                "bounds would not hold for certain on a PEPS with a truncated boundary; leave them "
                "out, or raise boundary_bond until the distribution is not approximate"
            )
    rows = stratified_sample(state, key, budget, method, cutoff, mesh)
    outcomes = rows.outcomes.reshape(-1, rows.outcomes.shape[-1]).astype(jnp.int32)
    values = apply(f, outcomes)
    if bounds is not None and jnp.iscomplexobj(values):
        raise TypeError("bounds needs a real f, but f is complex")
    if not is_traced((values, outcomes, bounds)):
        _check_values(np.asarray(values), np.asarray(outcomes), bounds)
    if state.approximate:
        drawn = rows.outcomes.reshape(outcomes.shape)
        true = [state.true_log_probs(drawn, bond) for bond in state.reference_bonds()]
        return _reweighted(rows, values, true)
    return _estimate(rows, values, bounds)


def _check_bounds(bounds: Any) -> tuple[Any, Any]:
    """As arrays. They are copies, since the program may run after the call has returned."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (least, greatest), got {bounds!r}")
    low, high = (as_numbers("bounds", end).copy() for end in bounds)
    if not is_traced(bounds) and not np.all(low <= high):
        raise ValueError(f"bounds must have the least value first, got {bounds!r}")
    return low, high


def _check_values(values: np.ndarray, outcomes: np.ndarray, bounds: Any) -> None:
    problems = {"is not finite": ~np.isfinite(values)}
    if bounds is not None:
        low, high = map(np.asarray, bounds)
        slack = 1e-6 * abs(values.astype(float))
        problems["lies outside bounds"] = (values + slack < low) | (values - slack > high)
    for problem, wrong in problems.items():
        if wrong.any():
            row = np.argwhere(wrong)[0, 0]
            raise ValueError(f"f gives {values[row]}, which {problem}, for {outcomes[row]}")


@jax.jit
def _estimate(
    rows: StratifiedSample, values: Shaped[Array, "entries ..."], bounds: Any
) -> Estimate:
    values = by_row(rows, values)
    terms = weighted(jnp.exp(rows.log_weights()), values)
    value, stderr = sum_with_error(rows, terms)
    stderr = error_of_a_mean(rows, values, value, stderr)
    unexplored = rows.unexplored
    if bounds is None:
        return Estimate(value, stderr, unexplored)
    known = jnp.where(aligned(rows.fresh, terms), 0, terms).sum(axis=(0, 1))
    # Nothing times an infinite bound is nothing.
    ends = [jnp.broadcast_to(b.astype(known.dtype), known.shape) for b in bounds]
    rest = [jnp.where(unexplored > 0, unexplored.astype(known.dtype) * end, 0) for end in ends]
    return Estimate(value, stderr, unexplored, *lax.stop_gradient([known + r for r in rest]))


@jax.jit
def _reweighted(rows: StratifiedSample, values: Array, true: Sequence[AnyArray]) -> Estimate:
    """The mean in the true state. `true` has its log probabilities, and perhaps rougher ones."""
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
    of_mean = diagnose_mean(means[0], of_draws, rows.unexplored)
    code = diagnostics.first_of(of_mean, diagnostics.when(uneven, diagnostics.UNEVEN))
    code = code.astype(stderr.dtype)
    return Estimate(means[0], stderr, rows.unexplored, _doubt=code, approximate=True)
