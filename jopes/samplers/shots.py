"""The standard sampler, and the inverse of the cumulative distribution."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jopes._checks import check_count, check_fits, check_key, is_traced
from jopes._choice import choose, uniform
from jopes._numerics import in_tiles, map_rows, pick
from jopes.distributions.base import (
    Distribution,
    check_cutoff,
    check_valid,
    differentiable,
    gauge,
    to_columns,
)
from jopes.distributions.measure import as_distribution
from jopes.distributions.sweep import Choice, Sweep, outcome_dtype
from jopes.samplers.devices import Devices
from jopes.samplers.results import Samples
from jopes.samplers.streams import Product, numbers_needed, refreshed
from jopes.states.base import State, as_numbers, as_tensors

Rows = tuple[Int[Array, "lanes steps"], Float[Array, " lanes"]]


def _descend(
    sweep: Sweep, first: Float[Array, " lanes"], refresh: Callable[[Array, Array], Array]
) -> Rows:
    """Follow each lane's number down the nested intervals."""

    def visit(carry: Any, probs: Array, step: Array) -> tuple[Any, Choice, Array]:
        product, u = carry
        values, u = jax.vmap(choose)(probs, refresh(step, u))
        product = product.times(jax.vmap(pick)(probs, values))
        return (product, u), Choice(values), values.astype(outcome_dtype(sweep.dims))

    start = Product.one(len(first), sweep.dtype), first
    steps = jnp.arange(len(sweep.dims), dtype=jnp.int32)
    (product, _), values = sweep.scan(visit, start, steps, len(first))
    return values.T, product.log()


def _draw(sweep: Sweep, key: PRNGKeyArray, lanes: int) -> Rows:
    rows = sweep.draw(key, lanes)
    if rows is None:
        numbers = uniform(key, (numbers_needed(sweep), lanes), sweep.dtype)
        rows = _descend(sweep, numbers[0], functools.partial(refreshed, sweep, numbers))
    return rows[0].astype(outcome_dtype(sweep.dims)), rows[1]


def _samples(distribution: Distribution, sweep: Sweep, rows: Rows) -> Samples:
    outcomes = to_columns(distribution.order, rows[0])
    log_probs = jnp.where(jnp.isfinite(sweep.log_norm), rows[1], jnp.nan)
    return Samples(outcomes, differentiable(distribution, outcomes, log_probs), distribution.dims)


def sample(
    state: State | Distribution,
    key: PRNGKeyArray,
    shots: int,
    *,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Samples:
    """Draw `shots` independent outcomes. Their `log_probs` are differentiable in the state.

    A conditional probability below `cutoff` counts as zero; the default is just above round-off.
    With a `mesh`, its devices share the shots.
    """
    distribution, shots = as_distribution(state), check_count("shots", shots, 0)
    check_fits(f"{shots} shots (jopes.counts needs less)", shots * (distribution.num_sites + 8))
    arguments = check_key(key), check_cutoff(cutoff), shots, Devices(mesh)
    samples, log_norm = _sample(distribution, *arguments)
    check_valid(distribution, log_norm)
    return samples


@functools.partial(jax.jit, static_argnums=(3, 4))
def _sample(
    distribution: Distribution, key: PRNGKeyArray, cutoff: Any, shots: int, devices: Devices
) -> tuple[Samples, Float[Array, ""]]:
    def share(_: None, sweep: Sweep, key: PRNGKeyArray) -> tuple[None, Rows]:
        def tile(start: Array, size: int) -> Rows:
            return _draw(sweep, jax.random.fold_in(devices.own_key(key), start), size)

        own = in_tiles(tile, max(1, -(-shots // devices.count)), distribution._lanes)
        return None, jax.tree.map(lambda x: x[:shots], devices.join(own))

    sweep = gauge(distribution, cutoff)
    _, rows = devices.run(share, None, sweep, key)
    return _samples(distribution, sweep, rows), sweep.log_norm


def locate(
    state: State | Distribution, u: ArrayLike | Sequence[float], *, cutoff: float | None = None
) -> Samples:
    """The outcome whose interval of the cumulative distribution holds each number of `u`.

    Intervals follow C order over the columns in the distribution's `order`. A float has too few
    digits to decide many sites, so use `sample` for random draws.
    """
    distribution, given = as_distribution(state), as_numbers("u", u)
    if given.ndim > 1 or not given.size or np.iscomplexobj(given):
        raise ValueError(f"u must be one or a list of real numbers, got {given.dtype}{given.shape}")
    if not is_traced(given) and not (inside := (given >= 0) & (given < 1)).all():
        raise ValueError(f"u must lie in [0, 1), but holds {given[~inside][0]}")
    (numbers,) = as_tensors([u], lambda _: "u")
    samples, log_norm = _locate(distribution, numbers.reshape(-1), check_cutoff(cutoff))
    check_valid(distribution, log_norm)
    return samples


@jax.jit
def _locate(
    distribution: Distribution, u: Float[Array, " count"], cutoff: Any
) -> tuple[Samples, Float[Array, ""]]:
    sweep = gauge(distribution, cutoff)
    u = lax.stop_gradient(u).astype(jnp.result_type(u, sweep.dtype))
    values, log_probs = map_rows(
        lambda part: _descend(sweep, part, lambda _, used: used), distribution._lanes, u
    )
    log_probs = jnp.where((u >= 0) & (u <= 1), log_probs, jnp.nan)
    return _samples(distribution, sweep, (values, log_probs)), sweep.log_norm
