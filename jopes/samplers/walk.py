"""Complete a batch of prefixes to whole outcomes, contracting each distinct prefix once.

A path leaves a *gap* wherever it passes a value that no path of the batch takes: the unexplored
interval of all outcomes that go that way. A path's gaps and its last-site outcomes tile the
interval of the prefix that it started from.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._choice import choose
from jopes._numerics import pick, take
from jopes.distributions.sweep import Choice, Sweep, outcome_dtype
from jopes.samplers.streams import Product, refreshed

# The depth of a lane without work.
IDLE = -1


class Prefixes(NamedTuple):
    """Each lane's first `depths` values. Two prefixes are equal or lie apart."""

    values: Int[Array, "lanes steps"]
    depths: Int[Array, " lanes"]


class Paths(NamedTuple):
    values: Int[Array, "lanes steps"]
    # The log probability of each gap, or -inf; `gap_prefixes` says which is which. A gap that
    # several paths pass belongs to the first.
    gaps: Float[Array, "lanes cells"]
    # The log probability of the path with each value at the last step.
    leaves: Float[Array, "lanes last"]
    # Whether the lane is the first with its leaves.
    first: Bool[Array, " lanes"]
    contractions: Int[Array, ""]


def gap_prefixes(values: Any, cells: Any, width: int) -> tuple[Any, Any]:
    """The values and depths of gap `cells[i]` beside path `values[i]`, in JAX or NumPy.

    Each step has `width - 1` cells, for the other values in cyclic order. The last step leaves no
    gaps, so its first cell is free to stand for the empty prefix.
    """
    xp, steps = values.__array_namespace__(), values.shape[1]
    step, other = cells // (width - 1), cells % (width - 1)
    turned = (values + (other[:, None] + 1)) % width
    here = xp.arange(steps)[None, :] == step[:, None]
    return xp.where(here, turned.astype(values.dtype), values), (step + 1) % steps


class _Groups(NamedTuple):
    """Lanes with equal prefixes form a group, whose environment is contracted once."""

    of_lane: Int[Array, " lanes"]
    leads: Bool[Array, " lanes"]
    number: Int[Array, ""]


def _split(
    groups: _Groups,
    values: Int[Array, " lanes"],
    active: Bool[Array, " lanes"],
    busy: Int[Array, ""],
    width: int,
) -> tuple[_Groups, Int[Array, " lanes"], Bool[Array, "lanes width"]]:
    """The groups after `values`, each one's `parent * width + value`, and the values taken."""
    lanes = len(values)
    lane = jnp.arange(lanes, dtype=jnp.int32)
    child = jnp.where(active, groups.of_lane * width + values, lanes * width)

    def origins(groups: _Groups) -> Array:
        place = jnp.where(groups.leads, groups.of_lane, lanes)
        return jnp.zeros(lanes, jnp.int32).at[place].set(child, mode="drop")

    def regroup() -> tuple[_Groups, Array, Array]:
        firsts = jnp.full(lanes * width, lanes, jnp.int32).at[child].min(lane, mode="drop")
        leader = take(firsts, child)
        leads = active & (leader == lane)
        rank = jnp.cumsum(leads, dtype=jnp.int32)
        new = _Groups(jnp.maximum(take(rank, leader) - 1, 0), leads, rank[-1])
        return new, origins(new), take(firsts.reshape(lanes, width), groups.of_lane) < lanes

    def keep() -> tuple[_Groups, Array, Array]:
        return groups, origins(groups), jnp.zeros((lanes, width), bool)

    # Once every lane is alone, as soon happens on a flat state, nothing can split.
    return lax.cond(groups.number < busy, regroup, keep)


def walk(sweep: Sweep, prefixes: Prefixes, numbers: Float[Array, "needed lanes"] | None) -> Paths:
    """Draw the rest of each prefix, or without `numbers` take the likeliest value at each step."""
    (lanes, steps), width = prefixes.values.shape, sweep.width
    active = prefixes.depths != IDLE
    busy = active.sum(dtype=jnp.int32)

    def visit(carry: Any, shared: Array, x: tuple[Array, Array]) -> tuple[Any, Choice, Any]:
        groups, product, u, _ = carry
        step, forced = x
        probs, free = take(shared, groups.of_lane), step >= prefixes.depths
        if numbers is None:
            drawn = jnp.argmax(probs, axis=1).astype(jnp.int32)
        else:
            u = refreshed(sweep, numbers, step, u)
            drawn, rest = jax.vmap(choose)(probs, u)
            u = jnp.where(free, rest, u)
        values = jnp.where(free, drawn, forced)
        children, origins, taken = _split(groups, values, active, busy, width)

        others = values[:, None] + jnp.arange(1, width, dtype=jnp.int32)[None, :]
        others = jnp.where(others < width, others, others - width)
        own = jnp.where((groups.leads & free & (step < steps - 1))[:, None] & ~taken, probs, 0)
        beside = jax.vmap(jax.vmap(pick, in_axes=(None, 0)))(own, others)
        before = groups, product, probs
        carry = children, product.times(jax.vmap(pick)(probs, values)), u, before
        choice = Choice(
            lax.rem(origins, jnp.int32(width)), lax.div(origins, jnp.int32(width)), children.number
        )
        passed = values.astype(outcome_dtype(sweep.dims)), product.log_times(beside), groups.number
        return carry, choice, passed

    leads = active & (jnp.arange(lanes) == jnp.argmax(active))
    groups = _Groups(jnp.zeros(lanes, jnp.int32), leads, jnp.minimum(busy, 1))
    one = Product.one(lanes, sweep.dtype)
    start = groups, one, one.mantissa, (groups, one, jnp.zeros((lanes, width), sweep.dtype))
    xs = jnp.arange(steps, dtype=jnp.int32), prefixes.values.T
    (*_, (last, product, probs)), (values, gaps, counts) = sweep.scan(
        visit, start, xs, lanes, groups.number
    )
    leaves = product.log_times(probs[:, : sweep.dims[-1]])
    leaves = sweep.refine(values.T, leaves, last.of_lane, last.leads)
    return Paths(
        values.T,
        gaps.swapaxes(0, 1).reshape(lanes, -1),
        jnp.where(active[:, None], leaves, -jnp.inf),
        last.leads,
        counts.sum(dtype=jnp.int32),
    )
