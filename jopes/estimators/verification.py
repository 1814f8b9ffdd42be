"""Hold an estimate of an entropy against the exact value, where that can be had."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jopes._numerics import AnyArray
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form, traced_form
from jopes.estimators import diagnostics
from jopes.estimators.beam import Growth
from jopes.estimators.estimate import Estimate
from jopes.estimators.merging import can_merge, merged_entropy
from jopes.estimators.order import Order
from jopes.runtime.compiling import kernel, runs_now

# An error bar below this, in nats, may come of a state that looks flat and hides a branch.
_SMALL = 1e-3
# An exact value refutes an estimate that is this many error bars away.
_REFUTING = 4


def verified(
    estimate: Estimate, distribution: Distribution, order: float, cutoff: Any, from_beams: bool
) -> Estimate:
    """Beams give way to the exact value. Draws keep theirs, and are confirmed or refuted."""
    now = runs_now((distribution, estimate))
    xp: Any = np if now else jnp
    exponent = Order.of(order, np.dtype(distribution.real_dtype))

    def against(compare: Any, estimate: Estimate, cutoff: Any, wanted: AnyArray) -> Estimate:
        if (now and not wanted) or not can_merge(traced_form(distribution)):
            return estimate
        form = (eager_form if now else traced_form)(distribution, cutoff)
        exact, known = merged_entropy(distribution, form, exponent, wanted)
        return compare(estimate, exact, xp.asarray(known), exponent, distribution.num_sites)

    stderr, code = xp.asarray(estimate.stderr), xp.asarray(estimate._doubt)
    # Away from order 1, draws can miss what rules the sum whatever their spread.
    small = (stderr < _SMALL) | (not from_beams and order != 1)
    alike = (code == diagnostics.ALIKE) | (code == diagnostics.BEAMS_ALIKE)
    wanted = alike | (small & (stderr > 0) & (code == diagnostics.NONE))
    estimate = against(functools.partial(_compared, from_beams), estimate, cutoff, wanted)
    if order >= 1:
        return estimate
    # Below order 1, a branch under the cutoff can rule the sum by the number of its outcomes.
    trusted = xp.asarray(estimate._doubt) == diagnostics.NONE
    wanted = small & trusted & (xp.asarray(estimate.unexplored) > 0)
    return against(_compared_with_uncut, estimate, 0, wanted)


@kernel()
def _compared_with_uncut(
    estimate: Estimate, uncut: Growth, known: Bool[AnyArray, ""], order: Order, sites: Any
) -> Estimate:
    error = uncut.entropy - lax.stop_gradient(estimate.value)
    beyond_chance = (
        error - _REFUTING * estimate.stderr - diagnostics.round_off(uncut.entropy, sites)
    )
    matters = known & diagnostics.matters(beyond_chance, estimate.stderr)
    before: Any = estimate._doubt
    return dataclasses.replace(estimate, _doubt=jnp.where(matters, diagnostics.ROUND_OFF, before))


@kernel(static_argnums=0)
def _compared(
    from_beams: bool,
    estimate: Estimate,
    exact: Growth,
    known: Bool[AnyArray, ""],
    order: Order,
    sites: Any,
) -> Estimate:
    drawn, stderr = lax.stop_gradient(estimate.value), estimate.stderr
    round_off = diagnostics.round_off(exact.entropy, sites)
    if from_beams:
        value, stderr = exact.entropy + (estimate.value - drawn), round_off
    else:
        value, stderr = estimate.value, jnp.maximum(stderr, round_off)
    refuted = abs(lax.stop_gradient(value) - exact.entropy) > _REFUTING * stderr
    code = diagnostics.first_of(
        diagnostics.of_cutoff(exact.entropy, stderr, order, exact.cut, exact.faint),
        diagnostics.when(refuted, diagnostics.REFUTED),
    ).astype(stderr.dtype)
    # Draws that are alike and wrong keep the sign that says so.
    before: Any = estimate._doubt
    code = jnp.where(refuted & (before != diagnostics.NONE), before, code)

    def either(new: Array, old: Array) -> Array:
        return jnp.where(known, new, old)

    value, stderr = either(value, estimate.value), either(stderr, estimate.stderr)
    return Estimate(value, stderr, estimate.unexplored, _doubt=either(code, before))
