"""Estimate the sum of `p**order` with beams of weighted prefixes.

At each step a beam takes all children of its prefixes, notes by how much their total weight has
changed, and thins them to its size again. The product of these changes is unbiased.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jopes._numerics import AnyArray, safe_log, take
from jopes.distributions.scan import CanonicalForm, Conditionals, default_cutoff, outcome_dtype
from jopes.distributions.segment import Choice
from jopes.estimators.order import Order
from jopes.estimators.thinning import thin
from jopes.runtime.random import numbers_of_shots

# Beyond this order all but the heaviest prefixes would be too light for `thin` to rank, so their
# chances of staying are those of this order.
_STEEPEST = 32


class Tally(NamedTuple):
    """What a beam adds up over the steps."""

    # The beam's estimate of the sum, as a Rényi entropy.
    entropy: Float[AnyArray, "..."]
    # The probability of the outcomes that were left to chance or lie below the cutoff.
    unexplored: Float[AnyArray, "..."]
    # The shares of the sum that the cutoff takes above round-off, and that lie within round-off.
    cut: Float[AnyArray, "..."]
    faint: Float[AnyArray, "..."]
    # Not a sum: the log probability of the likeliest prefix that was left to chance.
    log_likeliest: Float[AnyArray, "..."]


class Growth(NamedTuple):
    """What a step adds to these fields of a `Tally`."""

    entropy: Float[AnyArray, "..."]
    cut: Float[AnyArray, "..."]
    faint: Float[AnyArray, "..."]


class Prefixes(NamedTuple):
    """Those of one beam. A spare lane has the log weight -inf."""

    # Up to a term for each beam: the log of `p**order` over the chance of having stayed.
    log_weights: Float[AnyArray, "*shape"]
    log_probs: Float[AnyArray, "*shape"]
    # Whether that chance is 1.
    certain: Bool[AnyArray, "*shape"]


class Beams(NamedTuple):
    tally: Tally
    # Every child at the last step, numbered `value * size + parent`.
    endings: Prefixes
    # For each step, the number of the child that each lane went on with.
    picks: Int[AnyArray, "beams steps size"]


class _Carry(NamedTuple):
    order: Order
    # A conditional probability below this may be round-off.
    noise: Float[AnyArray, ""]
    prefixes: Prefixes
    children: Prefixes


def run_beams(
    form: CanonicalForm,
    order: Order,
    seed: UInt32[AnyArray, "2"],
    first: AnyArray,
    count: int,
    size: int,
) -> Beams:
    """`count` beams of `size` prefixes, from number `first` on."""
    steps = len(form.dims)

    def only_the_root(lanes: int) -> Prefixes:
        is_root = np.tile(np.arange(lanes) == 0, (count, 1))
        logs = np.where(is_root, 0, -np.inf).astype(form.dtype)
        return Prefixes(logs, logs, is_root)

    noise = default_cutoff(form.dtype, form.from_amplitudes)
    start = _Carry(order, noise, only_the_root(size), only_the_root(form.width * size))
    xs = numbers_of_shots(seed, first, count, steps, form.dtype), np.arange(steps) < steps - 1
    end, (tallies, picks) = form.scan(_visit, start, xs, count * size)
    # Along contiguous rows NumPy sums in pairs, which single precision needs on a long chain.
    tally = Tally(*(by_step.T.copy().sum(axis=1) for by_step in tallies))
    tally = tally._replace(log_likeliest=tallies.log_likeliest.max(axis=0))
    return Beams(tally, end.children, picks.swapaxes(0, 1))


def _visit(
    carry: _Carry, given: Conditionals, x: tuple[Array, Array]
) -> tuple[_Carry, Choice, tuple[Tally, Array]]:
    (numbers, goes_on), (count, size) = x, carry.prefixes.certain.shape
    # Listing the children by value first keeps each beam sorted by its latest values. Neighbours
    # then have similar futures, so a systematic sample of them has a tenth of the error.
    by_value = jax.tree.map(lambda p: p.reshape(count, size, -1).swapaxes(1, 2), given)
    step = functools.partial(_step, carry.order, carry.noise, goes_on)
    prefixes, children, tally, picks = jax.vmap(step)(carry.prefixes, by_value, numbers)
    values, parents = lax.div(picks, jnp.int32(size)), lax.rem(picks, jnp.int32(size))
    parents += size * jnp.arange(count, dtype=jnp.int32)[:, None]
    choice = Choice(values.ravel(), parents.ravel())
    return carry._replace(prefixes=prefixes, children=children), choice, (tally, picks)


def _step(
    order: Order, noise: Array, goes_on: Array, parents: Prefixes, given: Conditionals, u: Array
) -> tuple[Prefixes, Prefixes, Tally, Int[Array, " size"]]:
    """One step of one beam. Lanes stay in place at the last, and at a site that is not reported."""
    size, kept, probs = len(parents.certain), given.kept > 0, given.kept + given.hidden
    log_weights, growth = grow(order, noise, parents.log_weights, given)
    children = Prefixes(
        log_weights.ravel(),
        (parents.log_probs[None] + safe_log(probs)).ravel(),
        (parents.certain[None] & kept).ravel(),
    )

    tempered = children.log_weights / jnp.maximum(order.value / _STEEPEST, 1)
    thinned = thin(tempered, size, u)
    rest = take(jnp.where(tempered > -jnp.inf, children.log_weights - tempered, 0), thinned.picks)
    picks = jnp.where(goes_on, thinned.picks, jnp.arange(size, dtype=jnp.int32))
    log_kept = jnp.where(goes_on, thinned.log_weights + rest, children.log_weights[:size])
    certain = children.certain & (thinned.certain | ~goes_on)
    survivors = Prefixes(
        log_kept, take(children.log_probs, picks), take(certain, picks) & (log_kept > -jnp.inf)
    )

    exact = jnp.where(parents.certain, jnp.exp(parents.log_probs), 0)
    tally = Tally(
        unexplored=jnp.where(certain.reshape(-1, size), 0, exact[None] * probs).sum(),
        log_likeliest=jnp.where(children.certain & ~certain, children.log_probs, -jnp.inf).max(),
        **growth._asdict(),
    )
    return survivors, children, tally, picks


def grow(
    order: Order, noise: Array, of_parents: Float[Array, " size"], given: Conditionals
) -> tuple[Float[Array, "width size"], Growth]:
    """From the log weights of prefixes to those of their children, of which the largest is 0."""
    kept, probs = given.kept > 0, given.kept + given.hidden
    log_probs = safe_log(probs)
    log_weights = of_parents[None] + jnp.where(probs > 0, order.value * log_probs, -np.inf)
    top = jnp.where(kept, log_weights, -jnp.inf).max()
    weights = jnp.exp(log_weights - top)
    total = jnp.where(kept, weights, 0).sum()
    growth = Growth(
        entropy=_gain(order, noise, of_parents, given, log_probs, top + jnp.log(total)),
        cut=jnp.where(given.hidden >= noise, weights, 0).sum() / total,
        faint=jnp.where(probs < noise, weights, 0).sum() / total,
    )
    return jnp.where(kept, log_weights - top, -jnp.inf), growth


def _gain(
    order: Order,
    noise: Float[Array, ""],
    log_weights: Float[Array, " size"],
    given: Conditionals,
    log_probs: Float[Array, "width size"],
    log_total_after: Float[Array, ""],
) -> Float[Array, ""]:
    """The entropy that a step adds: the log of the growth of the total weight, over `1 - order`."""
    weights = jnp.exp(log_weights)
    total = weights.sum()

    def from_the_change() -> Array:
        """Near order 1 the weight hardly changes, and a ratio of totals would have no digits."""
        changes = jnp.where(given.kept > 0, given.kept * jnp.expm1(order.excess * log_probs), 0)
        lost = jnp.where((given.hidden >= noise) & ~order.is_one, given.hidden, 0)
        return jnp.log1p((weights[None] * (changes - lost)).sum() / total)

    near_one = abs(order.excess) < 1 / 8
    log_growth = lax.cond(near_one, from_the_change, lambda: log_total_after - jnp.log(total))
    return -log_growth / order.excess


def outcomes_of(picks: Int[Array, "steps size"], width: int) -> Int[Array, "endings steps"]:
    """The values of each ending of one beam, traced back through its ancestors."""
    size, dtype = picks.shape[1], outcome_dtype((width,))

    def back(lanes: Array, row: Array) -> tuple[Array, Any]:
        values, parents = jnp.divmod(take(row, lanes), jnp.int32(size))
        return parents, values.astype(dtype)

    _, earlier = lax.scan(back, jnp.arange(size, dtype=jnp.int32), picks[:-1], reverse=True)
    last = jnp.repeat(jnp.arange(width, dtype=dtype), size)
    return jnp.concatenate([jnp.tile(earlier.T, (width, 1)), last[:, None]], axis=1)
