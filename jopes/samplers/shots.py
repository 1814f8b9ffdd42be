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

from jopes._checks import check_count, check_fits, is_traced, key_before_shots
from jopes._choice import choose, uniform
from jopes._numerics import in_tiles, map_rows, pick, put_rows, tiling
from jopes.distributions.base import (
    Distribution,
    checked_gauge,
    differentiable,
    to_columns,
)
from jopes.distributions.measure import as_distribution
from jopes.distributions.sweep import Choice, Conditionals, Sweep, outcome_dtype
from jopes.samplers.devices import Devices, set_up
from jopes.samplers.results import Samples
from jopes.samplers.streams import Product, numbers_needed, refreshed
from jopes.samplers.threads import side_by_side
from jopes.states.base import State, as_numbers, as_tensors

Rows = tuple[Int[Array, "lanes steps"], Float[Array, " lanes"]]


def _descend(
    sweep: Sweep, first: Float[Array, " lanes"], refresh: Callable[[Array, Array], Array]
) -> Rows:
    """Follow each lane's number down the nested intervals."""

    def visit(carry: Any, given: Conditionals, step: Array) -> tuple[Any, Choice, Array]:
        product, u = carry
        values, u = jax.vmap(choose)(given.kept, refresh(step, u))
        product = product.times(jax.vmap(pick)(given.kept, values))
        return (product, u), Choice(values), values.astype(outcome_dtype(sweep.dims))

    start = Product.one(len(first), sweep.dtype), first
    steps = jnp.arange(len(sweep.dims), dtype=jnp.int32)
    (product, _), values = sweep.scan(visit, start, steps, len(first))
    return values.T, product.log()


def _draw(sweep: Sweep, key: PRNGKeyArray, start: Int[Array, ""], lanes: int) -> Rows:
    key = jax.random.fold_in(key, start)
    rows = sweep.draw(key, lanes)
    if rows is None:
        numbers = uniform(key, (numbers_needed(sweep), lanes), sweep.dtype)
        rows = _descend(sweep, numbers[0], functools.partial(refreshed, sweep, numbers))
    return rows[0].astype(outcome_dtype(sweep.dims)), rows[1]


def _samples(distribution: Distribution, sweep: Sweep, rows: Rows) -> Samples:
    outcomes = to_columns(distribution.order, rows[0])
    log_probs = jnp.where(jnp.isfinite(sweep.log_norm), rows[1], jnp.nan)
    return Samples(outcomes, differentiable(distribution, outcomes, log_probs), distribution.dims)


@key_before_shots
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
    distribution, key, devices = set_up(state, key, mesh)
    shots = check_count("shots", shots, 0)
    check_fits(f"{shots} shots (jopes.counts needs less)", shots * (distribution.num_sites + 8))
    sweep = checked_gauge(distribution, cutoff)
    if mesh is None and shots > distribution._lanes and not is_traced((distribution, sweep, key)):
        return _sample_on_threads(distribution, sweep, key, shots)
    return _sample(distribution, sweep, key, shots, devices)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _sample(
    distribution: Distribution, sweep: Sweep, key: PRNGKeyArray, shots: int, devices: Devices
) -> Samples:
    def share(_: None, sweep: Sweep, key: PRNGKeyArray) -> tuple[None, Rows]:
        tile = functools.partial(_draw, sweep, devices.own_key(key))
        own = in_tiles(tile, max(1, -(-shots // devices.count)), distribution._lanes)
        return None, jax.tree.map(lambda x: x[:shots], devices.join(own))

    return _samples(distribution, sweep, devices.run(share, None, sweep, key)[1])


@functools.partial(jax.jit, static_argnums=4)
def _tile(
    distribution: Distribution, sweep: Sweep, key: PRNGKeyArray, start: Int[Array, ""], size: int
) -> Samples:
    return _samples(distribution, sweep, _draw(sweep, key, start, size))


_put_rows = jax.jit(put_rows, donate_argnums=0)


def _sample_on_threads(
    distribution: Distribution, sweep: Sweep, key: PRNGKeyArray, shots: int
) -> Samples:
    """The same tiles as `_sample` draws one after the other."""
    count, size = tiling(shots, distribution._lanes)
    starts = np.minimum(np.arange(count) * size, shots - size)
    jobs = ((distribution, sweep, key, start, size) for start in starts)
    whole: Any = None
    for start, tile in zip(starts, side_by_side(_tile, jobs, count), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda x: jnp.zeros((shots, *x.shape[1:]), x.dtype), tile)
        whole = _put_rows(whole, tile, start)
    return whole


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
    return _locate(distribution, checked_gauge(distribution, cutoff), numbers.reshape(-1))


@jax.jit
def _locate(distribution: Distribution, sweep: Sweep, u: Float[Array, " count"]) -> Samples:
    u = lax.stop_gradient(u).astype(jnp.result_type(u, sweep.dtype))
    values, log_probs = map_rows(
        lambda part: _descend(sweep, part, lambda _, used: used), distribution._lanes, u
    )
    log_probs = jnp.where((u >= 0) & (u <= 1), log_probs, jnp.nan)
    return _samples(distribution, sweep, (values, log_probs))
