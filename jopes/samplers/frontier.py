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
    namespace,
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
    """The prefixes that the search does not follow: those pruned, and those below the cutoff."""

    log_total: Float[AnyArray, "2"]
    log_heaviest: Float[AnyArray, "2"]
    # The step at which the heaviest was lost, and the lane of its parent.
    step: Int[AnyArray, "2"]
    lane: Int[AnyArray, "2"]


class LossByLane(NamedTuple):
    """A `Loss` for each lane, so that a step need not sum over them."""

    total: Float[AnyArray, "2 lanes"]
    heaviest: Float[AnyArray, "2 lanes"]
    exponent: Int[AnyArray, "2 lanes"]
    step: Int[AnyArray, "2 lanes"]

    @staticmethod
    def none(lanes: int, dtype: np.dtype) -> "LossByLane":
        zeros, steps = np.zeros((2, lanes), dtype), np.zeros((2, lanes), np.int32)
        return LossByLane(zeros, zeros, steps + _NO_EXPONENT, steps)

    def plus(
        self, lost: Float[Array, "2 lanes width"], exponents: Int[Array, " lanes"], step: Array
    ) -> "LossByLane":
        sums, most = (jax.vmap(jax.vmap(reduce))(lost) for reduce in (total, largest))
        inverse, shift = inverse_power_of_two(most)
        of_new = jnp.where(most > 0, exponents[None] + shift, _NO_EXPONENT)
        exponent = jnp.maximum(self.exponent, of_new)
        old, new = (two_to_the(x - exponent, most.dtype) for x in (self.exponent, of_new))
        before, now = self.heaviest * old, most * inverse * new
        return LossByLane(
            self.total * old + sums * inverse * new,
            jnp.maximum(before, now),
            exponent,
            jnp.where(now > before, step, self.step),
        )

    def summed(self) -> Loss:
        xp = namespace(*self)
        top = self.exponent.max(axis=1)
        # What is far below the heaviest counts for a little too much, which keeps NumPy quick.
        below = xp.maximum(self.exponent - top[:, None], -100)
        whole, heaviest = xp.ldexp(self.total, below), xp.ldexp(self.heaviest, below)
        lane = heaviest.argmax(axis=1).astype(np.int32)
        logs = log_scaled(whole.sum(axis=1), top), log_scaled(heaviest.max(axis=1), top)
        return Loss(*logs, self.step[np.arange(2, dtype=np.int32), lane], lane)


class Part(NamedTuple):
    """Which of the children that pass at the next step to go on with, and the room they get."""

    first: Int[AnyArray, ""]
    size: Int[AnyArray, ""]
    room: Int[AnyArray, ""]


class Frontier(NamedTuple):
    # Each lane's probability, which is zero if it is not in use, and its least conditional.
    probs: Product
    least: Float[AnyArray, " lanes"]
    # The `signed` conditionals of the latest step.
    latest: Float[AnyArray, "lanes width"]
    lost: LossByLane
    live: Int[AnyArray, ""]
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
    latest, none = np.zeros((lanes, form.width), dtype), LossByLane.none(lanes, dtype)
    return Frontier(probs, ones, latest, none, np.int32(1), threshold, whole.room, whole)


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
    may_pass: Callable[[_Children, Chosen], Chosen],
    frontier: Frontier,
    given: Conditionals,
    x: tuple[Array, Array],
) -> tuple[Frontier, Choice, Int[Array, " lanes"]]:
    """`may_pass` can thin out the children that are above the threshold."""
    (step, is_last), (lanes, width), part = x, given.kept.shape, frontier.part
    mantissas, exponents = frontier.probs.scaled()
    children = _Children(mantissas[:, None] * given.kept, exponents)
    # No child's mantissa reaches 4, so a larger limit says the same.
    scale = two_to_the(jnp.minimum(frontier.threshold.exponent - exponents, 2), mantissas.dtype)
    above = children.masses > (frontier.threshold.mantissa * scale)[:, None]
    chosen, rank = _choose(frontier, children, may_pass(children, above) & ~is_last, is_last)

    rank -= part.first
    places = jnp.where(chosen & (rank > 0), rank - 1, lanes)
    at_places = jnp.zeros(lanes, jnp.int32).at[places]
    cells = at_places.set(lax.iota(jnp.int32, len(rank)), mode="drop", wrap_negative_indices=False)
    live = jnp.minimum(rank[-1], part.size)
    parents, values = lax.div(cells, jnp.int32(width)), lax.rem(cells, jnp.int32(width))
    conditionals = jnp.where(is_last, 1, take(given.kept.ravel(), cells))
    in_use = lax.iota(jnp.int32, lanes) < live
    probs = jnp.where(in_use, take(mantissas, parents) * conditionals, 0)

    # The first part of a step accounts for all of it, and the leaves are accounted for later.
    counted = jnp.where(is_last | (part.first > 0), 0, mantissas)[:, None]
    pruned = jnp.where(chosen.reshape(lanes, width), 0, given.kept)
    after = Frontier(
        Product(probs, take(exponents, parents)),
        jnp.minimum(take(frontier.least, parents), conditionals),
        given.signed(),
        frontier.lost.plus(counted[None] * jnp.stack([pruned, given.hidden]), exponents, step),
        live,
        frontier.threshold,
        part.room,
        Part(np.int32(0), np.int32(_ALL), part.room),
    )
    return after, Choice(values, parents, live), cells


def _choose(
    frontier: Frontier, children: _Children, passing: Chosen, is_last: Array
) -> tuple[Bool[Array, " cells"], Int[Array, " cells"]]:
    """Which children go on, and how many do up to each.

    In a dive each lane keeps its likeliest child. So it does at the last step, to hold its leaves.
    """
    (lanes, width), dives = passing.shape, frontier.room > 0
    keepers = jnp.where(dives | is_last, frontier.live, 0)
    lane, value = (lax.broadcasted_iota(jnp.int32, (lanes, width), axis) for axis in range(2))
    best = jnp.where(is_last, 0, lax.argmax(children.masses, 1, jnp.int32)[:, None])
    kept = (lane < keepers) & (value == best)
    kept_so_far = jnp.minimum(lane + (value >= best).astype(jnp.int32), keepers)

    others = (passing & ~kept).ravel()
    others_so_far = jnp.cumsum(others, dtype=jnp.int32)
    spare = jnp.where(dives, jnp.maximum(frontier.room - keepers, 0), _ALL)
    chosen = kept.ravel() | (others & (others_so_far <= spare))
    return chosen, kept_so_far.ravel() + jnp.minimum(others_so_far, spare)


def _heaviest(children: _Children, above: Chosen) -> Chosen:
    def as_many_as_fit() -> Chosen:
        logs = log_scaled(children.masses, children.exponents[:, None])
        _, cells = lax.top_k(logs.ravel(), len(above))
        return above & jnp.zeros(above.size, bool).at[cells].set(True).reshape(above.shape)

    return lax.cond(above.sum() > len(above), as_many_as_fit, lambda: above)


# A choice of this one may outgrow the lanes, and is for a `PausingScan`.
visit_in_parts = functools.partial(_visit, lambda _, above: above)
# This one prunes the lightest children that do not fit, and is for any scan.
visit_within_lanes = functools.partial(_visit, _heaviest)


def trace_back(
    cells: Int[AnyArray, "steps lanes"], lanes: Int[AnyArray, " count"], width: int
) -> Int[AnyArray, "count steps"]:
    """The values that led to `lanes`, from the ys of the visits."""

    def back(lanes: AnyArray, row: AnyArray) -> tuple[AnyArray, Any]:
        taken = row.take(lanes, mode="clip")
        parents = taken // width
        return parents, (taken - parents * width).astype(outcome_dtype((width,)))

    return scan(back, lanes, cells, reverse=True)[1].T


def leaves_of(
    form: CanonicalForm, frontier: Frontier, values: Int[AnyArray, "count steps"]
) -> Masses:
    """The leaves of the first lanes, whose paths are `values`, once the last step is made."""
    xp, count = form.xp, len(values)
    mantissas, exponents = (xp.asarray(x) for x in frontier.probs)
    signed = xp.asarray(frontier.latest)[:count, : form.dims[-1]]
    leaves = Masses.of_signed(mantissas[:count, None] * signed, exponents[:count, None])
    lanes = np.arange(count, dtype=np.int32)
    logs, cut = form.refine(values, leaves, lanes, mantissas > 0)
    return Masses(xp.where(mantissas[:count, None] > 0, logs, -math.inf), cut)
