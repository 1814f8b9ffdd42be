"""A Rényi entropy, its error and its gradient, from independent beams of weighted prefixes.

At each step a beam takes all children of its prefixes, notes by how much their total weight has
changed, and thins them to its size again. The product of these changes is an unbiased estimate of
the sum of `p**order`.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, UInt32

from jopes._checks import check_count, check_fits
from jopes._numerics import AnyArray, safe_log, take, with_gradient_of
from jopes.distributions.base import Distribution, log_weights, to_columns
from jopes.distributions.canonical import eager_form, traced_form
from jopes.distributions.scan import CanonicalForm, Conditionals, default_cutoff, outcome_dtype
from jopes.distributions.segment import Choice
from jopes.estimators import diagnostics
from jopes.estimators.estimate import Estimate
from jopes.estimators.renyi import Order, grow
from jopes.estimators.thinning import thin
from jopes.runtime.compiling import is_traced, kernel, runs_now
from jopes.runtime.devices import Devices
from jopes.runtime.random import numbers_of_shots, seed_of
from jopes.runtime.sizes import power_of_two
from jopes.runtime.threads import side_by_side
from jopes.runtime.tiles import in_tiles
from jopes.samplers.arguments import set_up
from jopes.samplers.shots import sample
from jopes.states.base import State

# Enough for two error bars to hold the truth 94 times in 100. Wider beams beat more of them.
_BEAMS = 16
# The most bytes and prefixes in a beam. Beyond these a budget buys more beams instead.
_BEAM_BYTES, _MAX_SIZE = 2**28, 2**16
# Small states share the program for this many lanes.
_LEAST_EXACT = 2048
# Beyond this order all but the heaviest prefixes would be too light for `thin` to rank, so their
# chances of staying are those of this order.
_STEEPEST = 32
# The number of plain shots that check the beams, for each unit of the budget.
_SHOTS = 1 / 8

# The log probabilities of those shots, or None where the beams are exact.
Shots = Float[AnyArray, " shots"] | None


class _Tally(NamedTuple):
    """What a beam adds up over the steps."""

    # The beam's estimate of the sum, as a Rényi entropy.
    entropy: Float[AnyArray, "..."]
    # The probability of the outcomes that were left to chance or lie below the cutoff.
    unexplored: Float[AnyArray, "..."]
    # As in `Growth`.
    cut: Float[AnyArray, "..."]
    faint: Float[AnyArray, "..."]
    # Not a sum: the log probability of the likeliest prefix that was left to chance.
    log_likeliest: Float[AnyArray, "..."]


class _Prefixes(NamedTuple):
    """Those of one beam. A spare lane has the log weight -inf."""

    # Up to a term for each beam: the log of `p**order` over the chance of having stayed.
    log_weights: Float[AnyArray, "*shape"]
    log_probs: Float[AnyArray, "*shape"]
    # Whether that chance is 1.
    certain: Bool[AnyArray, "*shape"]


class _Beams(NamedTuple):
    tally: _Tally
    # Every child at the last step, numbered `value * size + parent`.
    endings: _Prefixes
    # For each step, the number of the child that each lane went on with.
    picks: Int[AnyArray, "beams steps size"]


class _Carry(NamedTuple):
    order: Order
    # A conditional probability below this may be round-off.
    noise: Float[AnyArray, ""]
    prefixes: _Prefixes
    children: _Prefixes


class _Plan(NamedTuple):
    beams: int
    # The prefixes in each.
    size: int
    # How many beams go through the canonical form together.
    batch: int


def _plan(distribution: Distribution, budget: int) -> _Plan:
    widest = min(max(_BEAM_BYTES // distribution.lane_bytes, 16), _MAX_SIZE)
    prefixes = math.prod(distribution.step_dims[:-1])
    if prefixes <= min(budget, widest):  # one beam holds them all, and is exact
        return _Plan(1, min(power_of_two(max(prefixes, _LEAST_EXACT)), budget, widest), 1)
    beams = max(min(_BEAMS, budget), -(-budget // widest))
    size = budget // beams
    # At least two batches, for two cores.
    return _Plan(beams, size, max(min(distribution.lanes // size, beams // 2), 1))


def beam_entropy(
    state: State | Distribution, key: Any, order: float, budget: Any, cutoff: Any, mesh: Mesh | None
) -> Estimate:
    distribution, key, devices = set_up(state, key, mesh)
    budget = check_count("budget", budget, 2)
    plan = _plan(distribution, budget)
    per_lane = 8 * (distribution.num_sites + 8 * max(distribution.dims))
    check_fits(f"budget={budget}", plan.beams * plan.size * per_lane)
    seed, exponent = seed_of(key), Order.of(order, np.dtype(distribution.real_dtype))
    shots = None
    if plan.beams > 1:
        still = lax.stop_gradient(distribution) if is_traced(distribution) else distribution
        shots = sample(still, key, math.ceil(_SHOTS * budget), cutoff=cutoff, mesh=mesh).log_probs
    if not (devices.is_eager and runs_now((distribution, key))):
        form = traced_form(distribution, cutoff)
        return _in_one_program(distribution, form, exponent, seed, shots, plan, devices)
    form = eager_form(distribution, cutoff)

    def batch(first: int) -> _Tally:
        return _run_beams(form, exponent, seed, np.uint32(first), plan.batch, plan.size).tally

    firsts = range(0, plan.beams, plan.batch)
    tallies = side_by_side(batch, zip(firsts), len(firsts))
    tally = jax.tree.map(lambda *parts: np.concatenate(parts)[: plan.beams], *tallies)
    return _pooled(tally, exponent, shots, _extent(distribution))


def _extent(distribution: Distribution) -> tuple[int, float]:
    """The number of sites, and the log of the number of outcomes."""
    return distribution.num_sites, sum(map(math.log, distribution.dims))


def _run_beams(
    form: CanonicalForm,
    order: Order,
    seed: UInt32[AnyArray, "2"],
    first: AnyArray,
    count: int,
    size: int,
) -> _Beams:
    """`count` beams of `size` prefixes, from number `first` on."""
    steps = len(form.dims)

    def only_the_root(lanes: int) -> _Prefixes:
        is_root = np.tile(np.arange(lanes) == 0, (count, 1))
        logs = np.where(is_root, 0, -np.inf).astype(form.dtype)
        return _Prefixes(logs, logs, is_root)

    noise = default_cutoff(form.dtype, form.from_amplitudes)
    start = _Carry(order, noise, only_the_root(size), only_the_root(form.width * size))
    xs = numbers_of_shots(seed, first, count, steps, form.dtype), np.arange(steps) < steps - 1
    end, (tallies, picks) = form.scan(_visit, start, xs, count * size)
    # Along contiguous rows NumPy sums in pairs, which single precision needs on a long chain.
    tally = _Tally(*(by_step.T.copy().sum(axis=1) for by_step in tallies))
    tally = tally._replace(log_likeliest=tallies.log_likeliest.max(axis=0))
    return _Beams(tally, end.children, picks.swapaxes(0, 1))


def _visit(
    carry: _Carry, given: Conditionals, x: tuple[Array, Array]
) -> tuple[_Carry, Choice, tuple[_Tally, Array]]:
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
    order: Order, noise: Array, goes_on: Array, parents: _Prefixes, given: Conditionals, u: Array
) -> tuple[_Prefixes, _Prefixes, _Tally, Int[Array, " size"]]:
    """One step of one beam. Lanes stay in place at the last, and at a site that is not reported."""
    size, kept, probs = len(parents.certain), given.kept > 0, given.kept + given.hidden
    log_weights, growth = grow(order, noise, parents.log_weights, given)
    children = _Prefixes(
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
    survivors = _Prefixes(
        log_kept, take(children.log_probs, picks), take(certain, picks) & (log_kept > -jnp.inf)
    )

    exact = jnp.where(parents.certain, jnp.exp(parents.log_probs), 0)
    tally = _Tally(
        unexplored=jnp.where(certain.reshape(-1, size), 0, exact[None] * probs).sum(),
        log_likeliest=jnp.where(children.certain & ~certain, children.log_probs, -jnp.inf).max(),
        **growth._asdict(),
    )
    return survivors, children, tally, picks


@kernel(static_argnums=(5, 6))
def _in_one_program(
    distribution: Distribution,
    form: CanonicalForm,
    order: Order,
    seed: UInt32[Array, "2"],
    shots: Shots,
    plan: _Plan,
    devices: Devices,
) -> Estimate:
    each = -(-plan.beams // devices.count)

    def share(_: None, form: CanonicalForm, order: Order, seed: Array) -> tuple[None, _Beams]:
        first = devices.index().astype(np.uint32) * np.uint32(each)

        def batch(start: Array, count: int) -> _Beams:
            return _run_beams(form, order, seed, first + start.astype(np.uint32), count, plan.size)

        on_device = in_tiles(batch, each, max(distribution.lanes // plan.size, 1))
        return None, jax.tree.map(lambda x: x[: plan.beams], devices.join(on_device))

    _, beams = devices.run(share, None, form, order, seed)
    entropies = jnp.where(jnp.isfinite(form.log_norm), beams.tally.entropy, jnp.nan)
    tally = beams.tally._replace(entropy=entropies)
    estimate = _pooled(tally, order, shots, _extent(distribution))
    value = with_gradient_of(estimate.value, _surrogate, distribution, beams, order)
    return dataclasses.replace(estimate, value=value)


@kernel()
def _pooled(tally: _Tally, order: Order, shots: Shots, extent: tuple[Any, Any]) -> Estimate:
    """The entropy of the mean of the beams' sums, since it is the sums that are unbiased."""
    count, (sites, log_outcomes) = len(tally.entropy), extent
    heaviest = tally.entropy[jnp.argmin(order.excess * tally.entropy)]
    # Each sum over the largest, less 1.
    deficits = jnp.expm1(order.excess * (heaviest - tally.entropy))
    value = heaviest - jnp.log1p(deficits.mean()) / order.excess
    deviations = (deficits - deficits.mean()) / order.excess / (1 + deficits.mean())
    stderr = jnp.sqrt((deviations**2).sum() / max(count * (count - 1), 1))
    unexplored = jnp.minimum(tally.unexplored.mean(), 1)
    log_open = jnp.log(jnp.maximum(unexplored, jnp.finfo(value.dtype).tiny))
    log_likeliest = tally.log_likeliest.max()
    settled = diagnostics.is_settled(value, order, log_open, log_likeliest, log_outcomes)
    exact = (log_likeliest == -jnp.inf) | settled
    alike = stderr <= diagnostics.round_off(value, sites)
    # Beams that agree to the last digit still carry round-off.
    stderr = jnp.where(exact, stderr, jnp.hypot(stderr, diagnostics.round_off(value, 0)))
    code = diagnostics.of_cutoff(value, stderr, order, tally.cut.mean(), tally.faint.mean())
    if shots is not None:
        spread = stderr * abs(order.excess)
        of_chance = diagnostics.first_of(
            diagnostics.of_beams(count, spread),
            diagnostics.of_shots(value, spread, order, shots),
            diagnostics.when(alike, diagnostics.BEAMS_ALIKE),
        )
        code = diagnostics.first_of(code, diagnostics.when(~exact, of_chance))
    return Estimate(value, stderr, unexplored, _doubt=code.astype(value.dtype))


def _outcomes_of(picks: Int[Array, "steps size"], width: int) -> Int[Array, "endings steps"]:
    """The values of each ending of one beam, traced back through its ancestors."""
    size, dtype = picks.shape[1], outcome_dtype((width,))

    def back(lanes: Array, row: Array) -> tuple[Array, Any]:
        values, parents = jnp.divmod(take(row, lanes), jnp.int32(size))
        return parents, values.astype(dtype)

    _, earlier = lax.scan(back, jnp.arange(size, dtype=jnp.int32), picks[:-1], reverse=True)
    last = jnp.repeat(jnp.arange(width, dtype=dtype), size)
    return jnp.concatenate([jnp.tile(earlier.T, (width, 1)), last[:, None]], axis=1)


def _surrogate(distribution: Distribution, beams: _Beams, order: Order) -> Float[Array, ""]:
    """How the estimate changes with the state, if the beams keep the outcomes they ended with."""
    endings, size = beams.endings, beams.picks.shape[2]
    trace_back = functools.partial(_outcomes_of, width=endings.certain.shape[1] // size)
    values = jax.vmap(trace_back)(beams.picks).reshape(endings.certain.size, -1)
    of_beam = jax.nn.softmax(-order.excess * beams.tally.entropy)
    shares = (of_beam[:, None] * jax.nn.softmax(endings.log_weights)).ravel()
    # Spare lanes get a possible outcome, whose derivatives are finite.
    used, best = shares > 0, jnp.argmax(shares)
    outcomes = to_columns(distribution.order, jnp.where(used[:, None], values, values[best][None]))
    log_probs = jnp.where(used, endings.log_probs.ravel(), endings.log_probs.ravel()[best])

    logs = log_weights(distribution, outcomes) - distribution.log_norm()
    change = logs - lax.stop_gradient(logs)
    # The sum of `shares * expm1(order * change)`, in two parts.
    tilt = shares * jnp.exp(change) * jnp.expm1(order.excess * change)
    rest = _less_baseline(shares, log_probs, order) * jnp.expm1(change)
    return -jnp.log1p((tilt + rest).sum()) / order.excess


def _less_baseline(
    shares: Float[Array, " count"], log_probs: Float[Array, " count"], order: Order
) -> Float[Array, " count"]:
    """`shares`, less the outcomes' shares of the probability, whose sum cannot change.

    Near order 1 that takes out noise which would be divided by `order - 1`. Far from it the beams
    tell little about the probability, and nothing is taken out.
    """
    exponents = -order.excess * (log_probs - (shares * log_probs).sum())
    near = (shares * exponents**2).sum() < 0.25
    exponents = jnp.where(near, jnp.minimum(exponents, 30), 0)
    log_mean = jnp.log1p((shares * jnp.expm1(exponents)).sum())
    return shares * jnp.where(near, -jnp.expm1(exponents - log_mean), 1)
