"""Complete a batch of prefixes to whole outcomes, contracting each distinct prefix once.

A path leaves a *gap* wherever it passes a value that no path of the batch takes: the unexplored
interval of all outcomes that go that way. A path's gaps, its last-site outcomes and what the cutoff
hides beside it tile the interval of the prefix that it started from.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._choice import choose
from jopes._numerics import log_total, pick, take
from jopes.distributions.sweep import Choice, Conditionals, Masses, Sweep, outcome_dtype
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
    # The log of the mass that would be in the gaps and leaves, were it not below the cutoff.
    hidden: Float[Array, " lanes"]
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

    def visit(carry: Any, shared: Conditionals, x: tuple[Array, Array]) -> tuple[Any, Choice, Any]:
        groups, product, u, _ = carry
        step, forced = x
        # One gather serves both, with the hidden probabilities as negative numbers.
        signed = take(shared.kept - shared.hidden, groups.of_lane)
        probs, free = jnp.maximum(signed, 0), step >= prefixes.depths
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
        own = jnp.where((groups.leads & free & (step < steps - 1))[:, None] & ~taken, signed, 0)
        beside = jax.vmap(jax.vmap(pick, in_axes=(None, 0)))(own, others)
        before = groups, product, signed
        carry = children, product.times(jax.vmap(pick)(abs(signed), values)), u, before
        choice = Choice(
            lax.rem(origins, jnp.int32(width)), lax.div(origins, jnp.int32(width)), children.number
        )
        gaps = Masses(product.log_times(abs(beside)), beside < 0)
        return carry, choice, (values.astype(outcome_dtype(sweep.dims)), gaps, groups.number)

    leads = active & (jnp.arange(lanes) == jnp.argmax(active))
    groups = _Groups(jnp.zeros(lanes, jnp.int32), leads, jnp.minimum(busy, 1))
    one = Product.one(lanes, sweep.dtype)
    start = groups, one, one.mantissa, (groups, one, jnp.zeros((lanes, width), sweep.dtype))
    xs = jnp.arange(steps, dtype=jnp.int32), prefixes.values.T
    (*_, (last, product, signed)), (values, gaps, counts) = sweep.scan(
        visit, start, xs, lanes, groups.number
    )
    endings = signed[:, : sweep.dims[-1]]
    leaves = Masses(product.log_times(abs(endings)), endings < 0)
    leaves = sweep.refine(values.T, leaves, last.of_lane, last.leads)
    gaps = Masses(*(x.swapaxes(0, 1).reshape(lanes, -1) for x in gaps))
    return Paths(
        values.T,
        jnp.where(gaps.cut, -jnp.inf, gaps.logs),
        jnp.where(active[:, None] & ~leaves.cut, leaves.logs, -jnp.inf),
        jnp.where(active, jnp.logaddexp(_log_cut(gaps), _log_cut(leaves)), -jnp.inf),
        last.leads,
        counts.sum(dtype=jnp.int32),
    )


def _log_cut(masses: Masses) -> Float[Array, " lanes"]:
    """Most states have nothing below the cutoff, and then the sum costs nothing."""
    return lax.cond(
        masses.cut.any(),
        lambda: log_total(jnp.where(masses.cut, masses.logs, -jnp.inf)),
        lambda: jnp.full(len(masses.logs), -jnp.inf, masses.logs.dtype),
    )
