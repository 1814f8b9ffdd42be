"""OPES as pure functions of static shapes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jopes._checks import check_count, check_fits, check_fraction
from jopes._numerics import log_of, log_total
from jopes.distributions.base import Distribution, differentiable, to_columns
from jopes.distributions.canonical import check_cutoff, traced_form
from jopes.distributions.scan import CanonicalForm
from jopes.results.status import Status, reached
from jopes.runtime.compiling import is_traced, kernel
from jopes.runtime.devices import Devices
from jopes.runtime.placement import detached, on_the_states_device
from jopes.runtime.random import key_of, seed_of
from jopes.samplers.arguments import set_up
from jopes.samplers.opes.table import Table, empty, padded_round, round_up, row_bytes
from jopes.states.base import State


class _Search(eqx.Module):
    """What a round changes, and when to stop."""

    table: Table
    # Plain numbers, since NumPy cannot hold a key.
    seed: UInt32[Array, "2"]
    rounds: Int[Array, ""]
    draws: Int[Array, ""]
    log_epsilon: Float[Array, ""]
    max_rounds: Int[Array, ""]
    capacity: int = eqx.field(static=True)

    def status_code(self, form: CanonicalForm) -> Int[Array, ""]:
        table = self.table
        done = reached(table.log_open, table.log_hidden, self.log_epsilon)
        cases = {
            Status.INVALID: ~jnp.isfinite(form.log_norm),
            **{status: holds & (table.outcomes <= self.capacity) for status, holds in done.items()},
            Status.FULL: jnp.maximum(table.outcomes, table.rows) >= self.capacity,
            Status.MAX_ROUNDS: self.rounds >= self.max_rounds,
        }
        return jnp.select(list(cases.values()), [s.code for s in cases], Status.RUNNING.code)

    def running(self, form: CanonicalForm) -> Bool[Array, ""]:
        return self.status_code(form) == Status.RUNNING.code


class PaddedExploration(eqx.Module):
    """The carry of `Explorer`. Its lists have `capacity` rows, most likely first, then padding."""

    _distribution: Distribution
    _form: CanonicalForm
    _search: _Search

    @property
    def outcomes(self) -> Int[Array, "*batch capacity sites"]:
        return self._each(_listing)[0]

    @property
    def log_probs(self) -> Float[Array, "*batch capacity"]:
        """-inf in the padding. Differentiable in the state."""
        return self._each(_listing)[1]

    @property
    def probs(self) -> Float[Array, "*batch capacity"]:
        return jnp.exp(self.log_probs)

    @property
    def mask(self) -> Bool[Array, "*batch capacity"]:
        """Which rows hold an outcome."""
        rows = jnp.arange(self._search.capacity, dtype=jnp.int32)
        return rows.reshape(*[1] * self.count.ndim, -1) < self.count[..., None]

    @property
    def count(self) -> Int[Array, "*batch"]:
        return jnp.minimum(self._search.table.outcomes, self._search.capacity)

    @property
    def coverage(self) -> Float[Array, "*batch"]:
        return self.probs.sum(axis=-1)

    @property
    def log_unexplored(self) -> Float[Array, "*batch"]:
        """Accurate however small it is. It has no gradient; `coverage` has."""
        return self._each(_log_unexplored)

    @property
    def approximate(self) -> bool:
        return self._distribution.approximate

    @property
    def rounds(self) -> Int[Array, "*batch"]:
        return self._search.rounds

    @property
    def draws(self) -> Int[Array, "*batch"]:
        return self._search.draws

    @property
    def status_code(self) -> Int[Array, "*batch"]:
        """The `code` of the `Status`."""
        return self._search.status_code(self._form)

    @property
    def status(self) -> Status:
        code = self.status_code
        if is_traced(code) or code.ndim:
            raise TypeError("inside jit or for a batch, compare status_code with Status.X.code")
        return list(Status)[int(code)]

    def _each(self, function: Any) -> Any:
        """Map `function` over the axes that `vmap` or `scan` have put in front."""
        for _ in range(self.rounds.ndim):
            function = jax.vmap(function)
        return function(detached(self))

    def __repr__(self) -> str:
        if is_traced(self) or self.rounds.ndim:
            return f"PaddedExploration(capacity={self._search.capacity})"
        facts = f"{self.count} of {self._search.capacity} outcomes, {self.status}"
        return f"PaddedExploration({facts}{', approximate' * self.approximate})"


@jax.jit
def _listing(carry: PaddedExploration) -> tuple[Array, Array]:
    table, distribution = carry._search.table, carry._distribution
    log_probs, best = lax.top_k(table.leaves.ravel(), carry._search.capacity)
    row, last = jnp.divmod(best, table.leaves.shape[1])
    values = table.values[row].at[:, -1].set(last.astype(table.values.dtype))
    listed = jnp.isfinite(log_probs)[:, None]
    outcomes = jnp.where(listed, to_columns(distribution.order, values), 0)
    return outcomes, differentiable(distribution, outcomes, log_probs)


@jax.jit
def _log_unexplored(carry: PaddedExploration) -> Float[Array, ""]:
    # The last path may bring a few outcomes more than fit, and the least likely are not listed.
    table, leaves = carry._search.table, carry._search.table.leaves
    negated = jnp.where(jnp.isfinite(leaves), -leaves, -jnp.inf).ravel()
    least_negated, _ = lax.top_k(negated, leaves.shape[1])
    surplus = jnp.arange(leaves.shape[1], dtype=jnp.int32) < table.outcomes - carry._search.capacity
    unlisted = log_total(jnp.where(surplus, -least_negated, -jnp.inf))
    return log_total(jnp.stack([table.log_open, table.log_hidden, unlisted]))


class Explorer(eqx.Module):
    """OPES for use inside `jit`, `vmap` and `scan`.

    It lists at most `capacity` outcomes, and a round draws at most `batch_size` numbers. A
    conditional probability below `cutoff` is never drawn; the default is just above round-off.
    """

    capacity: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    cutoff: float | None = eqx.field(static=True)

    def __init__(self, capacity: int = 4096, batch_size: int = 256, *, cutoff: float | None = None):
        self.capacity = check_count("capacity", capacity)
        self.batch_size = check_count("batch_size", batch_size)
        self.cutoff = check_cutoff(cutoff)

    @on_the_states_device
    def init(
        self,
        state: State | Distribution,
        key: PRNGKeyArray,
        *,
        epsilon: float | Float[Array, ""] = 0.0,
        max_rounds: int | Int[Array, ""] | None = None,
    ) -> PaddedExploration:
        """Gauge the state, and start with everything unexplored."""
        distribution, key, _ = set_up(state, key, None)
        log_epsilon: float | Array
        if is_traced(epsilon):
            log_epsilon = jnp.log(lax.stop_gradient(epsilon))
        else:  # in double precision, so that 1e-100 works for a state in single too
            log_epsilon = log_of(check_fraction("epsilon", epsilon))
        # Each round finds an outcome, so the capacity bounds the rounds.
        if max_rounds is None:
            max_rounds = self.capacity
        elif not is_traced(max_rounds):
            max_rounds = min(check_count("max_rounds", max_rounds, 0), self.capacity)
        form = jax.device_put(traced_form(distribution, self.cutoff))
        check_fits(f"capacity={self.capacity}", self.capacity * row_bytes(form))
        search = _start(self, form, seed_of(key), log_epsilon, max_rounds)
        return PaddedExploration(distribution, form, search)

    @on_the_states_device
    def step(self, carry: PaddedExploration) -> PaddedExploration:
        """One superiteration. Once the status is no longer `RUNNING`, nothing changes."""
        if not isinstance(carry, PaddedExploration):
            raise TypeError(f"carry must be what init or step returned, got {type(carry).__name__}")
        carry = detached(carry)
        search = _step(self, carry._form, carry._search)
        return PaddedExploration(carry._distribution, carry._form, search)

    @on_the_states_device
    def run(
        self,
        state: State | Distribution,
        key: PRNGKeyArray,
        *,
        epsilon: float | Float[Array, ""] = 0.0,
        max_rounds: int | Int[Array, ""] | None = None,
    ) -> PaddedExploration:
        """`init`, then `step` until the unexplored mass is within `epsilon` or a limit is hit."""
        carry = self.init(state, key, epsilon=epsilon, max_rounds=max_rounds)
        search = _run(self, carry._form, carry._search)
        return PaddedExploration(carry._distribution, carry._form, search)


@jax.jit
def _start(
    explorer: Explorer, form: CanonicalForm, seed: Any, log_epsilon: Any, max_rounds: Any
) -> _Search:
    table, zero = empty(form, round_up(explorer.capacity)), jnp.int32(0)
    limits = jnp.asarray(log_epsilon, form.dtype), jnp.asarray(max_rounds, jnp.int32)
    return _Search(table, seed, zero, zero, *limits, explorer.capacity)


@kernel()
def _step(explorer: Explorer, form: CanonicalForm, search: _Search) -> _Search:
    table, running = search.table, search.running(form)
    # No more draws than would fill the list, if each brings all values of the last site.
    paths_to_go = -((table.outcomes - search.capacity) // form.dims[-1])
    room = jnp.minimum(paths_to_go, search.capacity - table.rows)
    lanes = min(explorer.batch_size, search.capacity)
    draws = jnp.where(running, jnp.minimum(room, lanes), 0)
    key = jax.random.fold_in(key_of(search.seed), search.rounds)
    table, _, _ = padded_round(table, form, key, draws[None], lanes, Devices(None))
    rounds = search.rounds + running.astype(jnp.int32)
    return dataclasses.replace(search, table=table, rounds=rounds, draws=search.draws + draws)


@kernel()
def _run(explorer: Explorer, form: CanonicalForm, search: _Search) -> _Search:
    return lax.while_loop(lambda s: s.running(form), lambda s: _step(explorer, form, s), search)
