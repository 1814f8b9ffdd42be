"""The standard sampler, and the inverse of the cumulative distribution."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jopes._checks import check_count, check_fits, is_traced, key_before_shots
from jopes._choice import choose
from jopes._numerics import AnyArray, host_zeros, pick, resize
from jopes.distributions.base import Distribution, differentiable, to_columns
from jopes.distributions.gauging import steered_sweep, whole_sweep
from jopes.distributions.measure import as_distribution
from jopes.distributions.run import Choice
from jopes.distributions.sweep import Conditionals, Sweep, outcome_dtype
from jopes.results.samples import Samples
from jopes.runtime.compiling import kernel, runs_now
from jopes.runtime.devices import Devices
from jopes.runtime.placement import device_of
from jopes.runtime.random import MAX_SHOTS, numbers_of_shots, seed_of
from jopes.runtime.sizes import shares
from jopes.runtime.threads import side_by_side
from jopes.runtime.tiles import in_tiles, map_rows
from jopes.samplers.arguments import set_up
from jopes.samplers.streams import Product, by_step, numbers_needed, refreshed
from jopes.states.base import State, as_numbers, as_tensors

Rows = tuple[Int[AnyArray, "lanes steps"], Float[AnyArray, " lanes"]]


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

    A conditional probability below `cutoff` is never drawn; the default is just above round-off.
    With a `mesh`, its devices share the shots.
    """
    distribution, key, devices = set_up(state, key, mesh)
    shots = check_count("shots", shots, 0)
    check_fits(f"{shots} shots (jopes.counts needs less)", shots * (distribution.num_sites + 8))
    if shots > MAX_SHOTS:
        raise ValueError(f"shots must be at most {MAX_SHOTS:,} in one call; see jopes.counts")
    seed = seed_of(key)
    if mesh is not None or not runs_now((distribution, key)):
        return _sample(distribution, whole_sweep(distribution, cutoff), seed, shots, devices)
    sweep = steered_sweep(distribution, cutoff)
    return _steer(distribution, sweep, shots, functools.partial(_draw, sweep, seed))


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
    numbers = numbers.reshape(-1).astype(np.result_type(numbers.dtype, distribution.real_dtype))
    if not runs_now((distribution, numbers)):
        return _locate(distribution, whole_sweep(distribution, cutoff), numbers)
    sweep = steered_sweep(distribution, cutoff)

    def tile(first: int, lanes: int, used: int) -> Rows:
        return _descend(sweep, resize(numbers[first : first + used], [lanes]), used=used)

    return _steer(distribution, sweep, len(numbers), tile)


def _visit(carry: Any, given: Conditionals, fresh: Array) -> tuple[Any, Choice, Array]:
    product, u = carry
    values, u = jax.vmap(choose)(given.kept, refreshed(fresh, u))
    product = product.times(jax.vmap(pick)(given.kept, values))
    return (product, u), Choice(values), values.astype(outcome_dtype(given.kept.shape[1:]))


def _descend(
    sweep: Sweep,
    u: Float[AnyArray, " lanes"],
    fresh: Float[AnyArray, "steps lanes"] | None = None,
    used: int | None = None,
) -> Rows:
    """Follow the number of each of the `used` lanes down the nested intervals."""
    if fresh is None:
        fresh = sweep.xp.zeros((len(sweep.dims), len(u)), sweep.dtype)
    start = Product.one(len(u), sweep.dtype), u
    (product, _), values = sweep.scan_apart(_visit, start, fresh, len(u), used or len(u))
    return values.T, Product(*map(sweep.xp.asarray, product)).log()


def _draw(
    sweep: Sweep, seed: UInt32[AnyArray, "2"], first: AnyArray, lanes: int, used: int
) -> Rows:
    """At least `used` shots, from number `first` on."""
    numbers = functools.partial(numbers_of_shots, seed, first, lanes, dtype=sweep.dtype)
    if (rows := sweep.draw(numbers, used)) is None:
        fresh = by_step(sweep, numbers(numbers_needed(sweep)))
        rows = _descend(sweep, fresh[0], fresh, used)
    return rows[0].astype(outcome_dtype(sweep.dims)), rows[1]


def _steer(
    distribution: Distribution, sweep: Sweep, count: int, tile: Callable[[int, int, int], Rows]
) -> Samples:
    """Join the rows of `tile(first, lanes, used)` on the host, where their count is free."""
    lanes, order = distribution.lanes, distribution.order
    outcomes = host_zeros((count, len(order)), outcome_dtype(sweep.dims))
    log_probs = host_zeros((count,), sweep.dtype)

    def fill(part: slice) -> None:
        used = part.stop - part.start
        values, logs = tile(part.start, lanes, used)
        outcomes[part], log_probs[part] = to_columns(order, values[:used]), logs[:used]

    parts = shares(count, lanes)
    for _ in side_by_side(fill, zip(parts), len(parts)):
        pass
    outcomes, log_probs = jax.device_put((outcomes, log_probs), device_of(distribution))
    return Samples(outcomes, log_probs, distribution.dims)


def _with_gradient(distribution: Distribution, sweep: Sweep, rows: Rows) -> Samples:
    outcomes = to_columns(distribution.order, rows[0])
    log_probs = jnp.where(jnp.isfinite(sweep.log_norm), rows[1], jnp.nan)
    return Samples(outcomes, differentiable(distribution, outcomes, log_probs), distribution.dims)


@kernel(static_argnums=(3, 4))
def _sample(
    distribution: Distribution, sweep: Sweep, seed: UInt32[Array, "2"], shots: int, devices: Devices
) -> Samples:
    each = max(1, -(-shots // devices.count))

    def share(_: None, sweep: Sweep, seed: Array) -> tuple[None, Rows]:
        first = devices.index().astype(np.uint32) * np.uint32(each)

        def tile(start: Array, lanes: int) -> Rows:
            return _draw(sweep, seed, first + start.astype(np.uint32), lanes, lanes)

        own = in_tiles(tile, each, distribution.lanes)
        return None, jax.tree.map(lambda x: x[:shots], devices.join(own))

    return _with_gradient(distribution, sweep, devices.run(share, None, sweep, seed)[1])


@jax.jit
def _locate(distribution: Distribution, sweep: Sweep, u: Float[Array, " count"]) -> Samples:
    u = lax.stop_gradient(u)
    values, log_probs = map_rows(functools.partial(_descend, sweep), distribution.lanes, u)
    log_probs = jnp.where((u >= 0) & (u <= 1), log_probs, jnp.nan)
    return _with_gradient(distribution, sweep, (values, log_probs))
