"""Breadth-first search, as one more visit of the shared loop.

The *frontier* is the prefixes of one length that are likelier than a threshold, a lane each. At
each step it takes all their children, and *prunes* those that are not. No outcome is likelier than
its prefix, so none above the threshold is missed. At the last step each path lists all its leaves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import (
    LN2,
    AnyArray,
    Product,
    inverse_power_of_two,
    largest,
    log_scaled,
    scan,
    take,
    total,
    two_to_the,
)
from jopes.distributions.scan import CanonicalForm, Conditionals, Masses, outcome_dtype
from jopes.distributions.segment import Choice
from jopes.runtime.compiling import is_traced

# A binary exponent below that of any probability.
_NO_EXPONENT = -(2**29)
_ALL = np.iinfo(np.int32).max


class Loss(NamedTuple):
    """Some prefixes that the search does not follow."""

    log_total: Float[AnyArray, ""]
    log_heaviest: Float[AnyArray, ""]
    # The step at which the heaviest was lost, and the lane of its parent.
    step: Int[AnyArray, ""]
    lane: Int[AnyArray, ""]

    @staticmethod
    def none(dtype: np.dtype) -> "Loss":
        return Loss(dtype.type(-np.inf), dtype.type(-np.inf), np.int32(0), np.int32(0))


class Part(NamedTuple):
    """Which of the children that pass at the next step to go on with, and the room they get."""

    first: Int[AnyArray, ""]
    size: Int[AnyArray, ""]
    room: Int[AnyArray, ""]


class Frontier(NamedTuple):
    # Each lane's probability, which is zero if it is not in use, and its least conditional.
    probs: Product
    least: Float[AnyArray, " lanes"]
    # The conditionals of the latest step, with those below the cutoff as negative numbers.
    latest: Float[AnyArray, "lanes width"]
    pruned: Loss
    # Below the cutoff.
    hidden: Loss
    threshold: Product
    # If not 0, the search *dives*: each prefix keeps its likeliest child, to reach an outcome.
    # The other children pass only while the frontier is narrower than this.
    room: Int[AnyArray, ""]
    part: Part


def just_below(log_threshold: Any, dtype: np.dtype) -> Any:
    """A pass prunes a little lower, or round-off could keep a tie with the threshold out."""
    return log_threshold - 16 * float(np.finfo(dtype).eps) * (1 + abs(log_threshold))


def start(form: CanonicalForm, lanes: int, log_threshold: Any, room: int = 0) -> Frontier:
    """The empty prefix alone."""
    xp, dtype = jnp if is_traced(log_threshold) else np, form.dtype
    # In two parts, since it may lie below the range of the type.
    bits = xp.maximum(log_threshold / LN2, _NO_EXPONENT)
    threshold = Product(xp.exp2(bits % 1).astype(dtype), xp.floor(bits).astype(np.int32))
    ones, exponents = Product.one(lanes, dtype)
    probs = Product(np.where(np.arange(lanes) == 0, ones, 0), exponents)
    whole = Part(*np.array([0, _ALL, min(room, _ALL)], np.int32))
    latest, none = np.zeros((lanes, form.width), dtype), Loss.none(dtype)
    return Frontier(probs, ones, latest, none, none, threshold, whole.room, whole)


def steps_of(form: CanonicalForm, lists_leaves: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The xs of the visits: each step's number, and whether it lists the leaves."""
    steps = np.arange(len(form.dims), dtype=np.int32)
    return steps, (steps == steps[-1]) & lists_leaves


class _Children(NamedTuple):
    """Of each lane, with its exponent."""

    masses: Float[Array, "lanes width"]
    exponents: Int[Array, " lanes"]


Chosen = Bool[Array, "lanes width"]


def _visit(
    choose: Callable[[Frontier, _Children, Chosen], Chosen],
    frontier: Frontier,
    given: Conditionals,
    x: tuple[Array, Array],
) -> tuple[Frontier, Choice, Int[Array, " lanes"]]:
    """`choose` says which children go on, from those above the threshold."""
    (step, is_last), (lanes, width), part = x, given.kept.shape, frontier.part
    mantissas, exponents = frontier.probs.scaled()
    children = _Children(mantissas[:, None] * given.kept, exponents)
    # No child's mantissa reaches 4, so a larger limit says the same.
    scale = two_to_the(jnp.minimum(frontier.threshold.exponent - exponents, 2), mantissas.dtype)
    above = children.masses > (frontier.threshold.mantissa * scale)[:, None]
    in_place = (mantissas > 0)[:, None] & (np.arange(width) == 0)[None]
    chosen = jnp.where(is_last, in_place, choose(frontier, children, above))

    rank = jnp.cumsum(chosen.ravel(), dtype=jnp.int32) - part.first
    places = jnp.where(chosen.ravel() & (rank > 0), rank - 1, lanes)
    at_places = jnp.zeros(lanes, jnp.int32).at[places]
    cells = at_places.set(lax.iota(jnp.int32, len(rank)), mode="drop", wrap_negative_indices=False)
    live = jnp.minimum(rank[-1], part.size)
    parents, values = lax.div(cells, jnp.int32(width)), lax.rem(cells, jnp.int32(width))
    conditionals = jnp.where(is_last, 1, take(given.kept.ravel(), cells))
    in_use = lax.iota(jnp.int32, lanes) < live
    probs = jnp.where(in_use, take(mantissas, parents) * conditionals, 0)

    # The first part of a step accounts for all of it, and the leaves are accounted for later.
    counted = jnp.where(is_last | (part.first > 0), 0, mantissas)[:, None]
    after = Frontier(
        Product(probs, take(exponents, parents)),
        jnp.minimum(take(frontier.least, parents), conditionals),
        given.kept - given.hidden,
        _with_lost(frontier.pruned, step, exponents, jnp.where(chosen, 0, counted * given.kept)),
        _with_lost(frontier.hidden, step, exponents, counted * given.hidden),
        frontier.threshold,
        part.room,
        Part(np.int32(0), np.int32(_ALL), part.room),
    )
    return after, Choice(values, parents, live), cells


def _with_lost(
    loss: Loss, step: Array, exponents: Int[Array, " lanes"], lost: Float[Array, "lanes width"]
) -> Loss:
    sums, most = jax.vmap(total)(lost), jax.vmap(largest)(lost)
    inverse, shift = inverse_power_of_two(most)
    exponents = jnp.where(most > 0, exponents + shift, _NO_EXPONENT)

    top = exponents.max()

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return a[0] + b[0], jnp.maximum(a[1], b[1]), jnp.where(b[1] > a[1], b[2], a[2])

    def added() -> Loss:
        scale = inverse * two_to_the(exponents - top, most.dtype)
        # One reduction of all three is a single loop, where each of its own would wake threads.
        terms = sums * scale, most * scale, lax.iota(jnp.int32, len(lost))
        nothing = *np.zeros(2, most.dtype), np.int32(0)
        whole, heaviest, lane = lax.reduce(terms, nothing, join, (0,))
        log_heaviest = log_scaled(heaviest, top)
        is_heavier = log_heaviest > loss.log_heaviest
        return Loss(
            jnp.logaddexp(loss.log_total, log_scaled(whole, top)),
            jnp.maximum(loss.log_heaviest, log_heaviest),
            jnp.where(is_heavier, step, loss.step),
            jnp.where(is_heavier, lane, loss.lane),
        )

    return lax.cond(top > _NO_EXPONENT, added, lambda: loss)


def _all_or_dive(frontier: Frontier, children: _Children, above: Chosen) -> Chosen:
    def dive() -> Chosen:
        values = jnp.arange(above.shape[1], dtype=jnp.int32)[None]
        best = lax.argmax(children.masses, 1, jnp.int32)[:, None]
        likeliest = (values == best) & (children.masses > 0)
        rank = jnp.cumsum((above & ~likeliest).ravel(), dtype=jnp.int32).reshape(above.shape)
        return likeliest | (above & (rank <= frontier.room - likeliest.sum(dtype=jnp.int32)))

    return lax.cond(frontier.room > 0, dive, lambda: above)


def _heaviest(frontier: Frontier, children: _Children, above: Chosen) -> Chosen:
    def as_many_as_fit() -> Chosen:
        logs = log_scaled(children.masses, children.exponents[:, None])
        _, cells = lax.top_k(logs.ravel(), len(above))
        return above & jnp.zeros(above.size, bool).at[cells].set(True).reshape(above.shape)

    return lax.cond(above.sum() > len(above), as_many_as_fit, lambda: above)


# A choice of this one may outgrow the lanes, and is for a `PausingScan`.
visit_in_parts = functools.partial(_visit, _all_or_dive)
# This one prunes the lightest children that do not fit, and is for any scan.
visit_within_lanes = functools.partial(_visit, _heaviest)


def trace_back(
    cells: Int[AnyArray, "steps lanes"], lanes: Int[AnyArray, " count"], width: int
) -> Int[AnyArray, "count steps"]:
    """The values that led to `lanes`, from the ys of the visits."""

    def back(lanes: AnyArray, row: AnyArray) -> tuple[AnyArray, Any]:
        own = row.take(lanes, mode="clip")
        parents = own // width
        return parents, (own - parents * width).astype(outcome_dtype((width,)))

    return scan(back, lanes, cells, reverse=True)[1].T


def leaves_of(
    form: CanonicalForm, frontier: Frontier, values: Int[AnyArray, "count steps"]
) -> Masses:
    """The leaves of the first lanes, whose paths are `values`, once the last step is made."""
    xp, count = form.xp, len(values)
    mantissas, exponents = (xp.asarray(x) for x in frontier.probs)
    signed = xp.asarray(frontier.latest)[:count, : form.dims[-1]]
    logs = log_scaled(mantissas[:count, None] * abs(signed), exponents[:count, None])
    lanes = np.arange(count, dtype=np.int32)
    logs, cut = form.refine(values, Masses(logs, signed < 0), lanes, mantissas > 0)
    return Masses(xp.where(mantissas[:count, None] > 0, logs, -math.inf), cut)
