"""The interface that samplers see: marginalise a site, then project on a value.

A *step* is one reported site. Each *lane* of a batch holds the environment of one prefix.
"""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jopes._numerics import put_rows, resize, safe_log, sum_and_max, take

Carry = TypeVar("Carry")
# How many leading lanes are in use, or None for all of them.
Live = Int[Array, ""] | None

_TILES, _MAX_TILE = 8, 256
_LARGE = 1000


class Choice(NamedTuple):
    """Lane `i` of the next step extends lane `parents[i]`, by default itself, with `values[i]`."""

    values: Int[Array, " lanes"]
    parents: Int[Array, " lanes"] | None = None
    live: Live = None


class Conditionals(NamedTuple):
    """The probability of each value of a step, given the prefix. It stands in one of the two."""

    kept: Float[Array, "*lanes width"]
    # Below the cutoff: never drawn or listed, but still owed by every bound.
    hidden: Float[Array, "*lanes width"]


class Masses(NamedTuple):
    """Log probabilities, and which of them lie below the cutoff."""

    logs: Float[Array, "lanes cells"]
    cut: Bool[Array, "lanes cells"]


def cutoff_or_default(
    cutoff: Float[Array, ""] | None, dtype: np.dtype, from_amplitudes: bool
) -> Float[Array, ""]:
    """The default is just above round-off, which enters squared with squared amplitudes."""
    eps = float(jnp.finfo(dtype).eps)
    default = 2**14 * eps**2 if from_amplitudes else 32 * eps
    return jnp.asarray(default if cutoff is None else cutoff, dtype)


def _underflow(runs: tuple["Run", ...], dtype: np.dtype) -> Float[Array, ""]:
    """What a conditional of zero may really be: nothing, unless some entry's square is lost."""
    least = float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps)
    faint = [((x != 0) & (abs(x) < least**0.5)).any() for x in jax.tree.leaves(runs)]
    return jnp.where(jnp.stack(faint).any(), least, 0).astype(dtype)


def outcome_dtype(dims: tuple[int, ...]) -> np.dtype:
    """The smallest signed type for the values: signed, so that `1 - 2 * outcome` works."""
    return np.min_scalar_type(-max(dims))


def for_live_lanes(
    update: Callable[[Int[Array, ""], int, Carry], Carry], carry: Carry, lanes: int, live: Array
) -> Carry:
    """Call `update(start, size, carry)` on as many tiles as cover the live lanes.

    The trip count is dynamic, so that a batch pays for its distinct prefixes only. The last tile
    may overlap the one before it.
    """
    size = min(-(-lanes // _TILES), _MAX_TILE) if lanes >= 200 else lanes

    def tile(index: Array, carry: Carry) -> Carry:
        return update(jnp.minimum(index * size, lanes - size), size, carry)

    return lax.fori_loop(0, lax.div(live + size - 1, jnp.int32(size)), tile, carry)


class Run(eqx.Module):
    """Consecutive steps whose arrays share their shapes, so that one scan covers them."""

    @property
    @abc.abstractmethod
    def length(self) -> int:
        """The number of steps."""

    @abc.abstractmethod
    def enter(self, envs: Any, lanes: int, live: Live) -> Any:
        """The environments before the first step, from those that the previous run left.

        The first run gets None, and starts every lane at the empty prefix.
        """

    @abc.abstractmethod
    def marginalise(
        self, step: Int[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        """The weight of each value of this site, up to a factor for each lane."""

    @abc.abstractmethod
    def project(self, step: Int[Array, ""], envs: Any, choice: Choice) -> Any:
        """The environments of the prefixes that `choice` makes."""


class LaneRun(Run):
    """A run written for one prefix, which this class maps over the live lanes."""

    @abc.abstractmethod
    def enter_one(self, env: Array | None) -> Array: ...

    @abc.abstractmethod
    def marginalise_one(
        self, step: Int[Array, ""], env: Array
    ) -> tuple[Array, Float[Array, " dim"]]:
        """What `project_one` will need for each value, or one thing for all, and the weights."""

    @abc.abstractmethod
    def project_one(
        self, step: Int[Array, ""], branch: Array, weight: Float[Array, ""], value: Int[Array, ""]
    ) -> Array:
        """The environment after `value`, which has `weight`."""

    def enter(self, envs: Any, lanes: int, live: Live) -> Any:
        if envs is None:
            one = self.enter_one(None)
            env = jnp.broadcast_to(one, (lanes, *one.shape))
        else:
            env = jax.vmap(self.enter_one)(envs[0])
        shapes = jax.eval_shape(jax.vmap(lambda e: self.marginalise_one(jnp.int32(0), e)), env)
        return env, jax.tree.map(jnp.zeros_like, shapes)

    def marginalise(
        self, step: Int[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        env, results = envs
        results = _map_lanes(lambda e: self.marginalise_one(step, e), results, live, env)
        return (env, results), results[1]

    def project(self, step: Int[Array, ""], envs: Any, choice: Choice) -> Any:
        env, results = envs

        def inherit(parent: Array, value: Array) -> Array:
            branch, weight = (
                take(x.reshape(-1, *x.shape[2:]), parent * x.shape[1] + value * (x.shape[1] > 1))
                for x in results
            )
            return self.project_one(step, branch, weight, value)

        parents = (
            jnp.arange(len(env), dtype=jnp.int32) if choice.parents is None else choice.parents
        )
        return _map_lanes(inherit, env, choice.live, parents, choice.values), results


def map_live(function: Callable[..., Any], buffers: Any, live: Array, *arrays: Array) -> Any:
    """Map `function` over the live lanes of `arrays`, and write the results to `buffers`."""

    def update(start: Array, size: int, buffers: Any) -> Any:
        rows = jax.vmap(function)(*(lax.dynamic_slice_in_dim(x, start, size) for x in arrays))
        return put_rows(buffers, rows, start)

    return for_live_lanes(update, buffers, len(arrays[0]), live)


def _map_lanes(function: Callable[..., Any], buffers: Any, live: Live, *arrays: Array) -> Any:
    if live is None:
        return jax.vmap(function)(*arrays)
    if len(arrays[0]) < _LARGE:
        return map_live(function, buffers, live, *arrays)
    # A nearly full batch goes in one piece, which saves copies and can use more cores.
    return lax.cond(
        4 * live > 3 * len(arrays[0]),
        lambda _: jax.vmap(function)(*arrays),
        lambda buffers: map_live(function, buffers, live, *arrays),
        buffers,
    )


class Sweep(eqx.Module):
    """A distribution in the gauge where each step's conditional probabilities are local."""

    runs: tuple[Run, ...]
    # The total weight that the gauge divided out; not finite if the state is zero or has NaN.
    log_norm: Float[Array, ""]
    # A conditional probability below this is hidden.
    cutoff: Float[Array, ""]
    underflow: Float[Array, ""]
    # The number of values of each step.
    dims: tuple[int, ...] = eqx.field(static=True)
    # Whether weights are squared amplitudes. Those from density matrices have half the range.
    from_amplitudes: bool = eqx.field(static=True)

    def __init__(
        self,
        runs: Sequence[Run],
        log_norm: Float[Array, ""],
        cutoff: Float[Array, ""] | None,
        dims: tuple[int, ...],
        from_amplitudes: bool,
    ):
        self.runs, self.log_norm, self.dims = tuple(runs), log_norm, dims
        self.cutoff = cutoff_or_default(cutoff, log_norm.dtype, from_amplitudes)
        self.underflow = _underflow(self.runs, log_norm.dtype)
        self.from_amplitudes = from_amplitudes

    @property
    def width(self) -> int:
        """The length to which each step's probabilities are padded."""
        return max(2, *self.dims)

    @property
    def dtype(self) -> np.dtype:
        return self.log_norm.dtype

    def scan(
        self,
        visit: Callable[[Carry, Conditionals, Any], tuple[Carry, Choice, Any]],
        carry: Carry,
        xs: Any,
        lanes: int,
        live: Live = None,
    ) -> tuple[Carry, Any]:
        """Like `lax.scan` over the steps; `visit` sees the conditionals and makes the choice."""
        envs: Any = None
        start, pieces = 0, []
        for run in self.runs:

            def body(loop: Any, x: Any, run: Run = run) -> tuple[Any, Any]:
                envs, live, carry = loop
                envs, weights = run.marginalise(x[0], envs, live)
                carry, choice, y = visit(carry, jax.vmap(self._conditionals)(weights), x[1])
                return (run.project(x[0], envs, choice), choice.live, carry), y

            stop = start + run.length
            own = jax.tree.map(operator.itemgetter(slice(start, stop)), xs)
            steps = jnp.arange(run.length, dtype=jnp.int32)
            loop = run.enter(envs, lanes, live), live, carry
            (envs, live, carry), ys = lax.scan(body, loop, (steps, own))
            pieces.append(ys)
            start = stop
        return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)

    def _conditionals(self, weights: Float[Array, " dim"]) -> Conditionals:
        weights = resize(weights, (self.width,))
        total, largest = sum_and_max(jnp.maximum(weights, 0))
        probs = weights / jnp.where(total > 0, total, 1)
        # The likeliest value always stays, so that no prefix is a dead end.
        kept = (weights >= jnp.minimum(self.cutoff * total, largest)) & (probs > 0)
        # A negative weight shows how much round-off may hide.
        hidden = jnp.maximum(abs(probs), self.underflow)
        return Conditionals(jnp.where(kept, probs, 0), jnp.where(kept, 0, hidden))

    def log_probs(self, values: Int[Array, "lanes steps"]) -> Float[Array, " lanes"]:
        """The log probabilities of given values, in the order of the steps."""

        def visit(carry: None, given: Conditionals, value: Array) -> tuple[None, Choice, Array]:
            probs = jnp.take_along_axis(given.kept, value[:, None], axis=1)
            return None, Choice(value), probs[:, 0]

        _, probs = self.scan(visit, None, values.T.astype(jnp.int32), len(values))
        return safe_log(probs).sum(axis=0)

    def draw(
        self, key: PRNGKeyArray, lanes: int
    ) -> tuple[Int[Array, "lanes steps"], Float[Array, " lanes"]] | None:
        """Independent draws and their log probabilities, if there is a cheaper way than `scan`."""
        return None

    def refine(
        self,
        values: Int[Array, "lanes steps"],
        leaves: Masses,
        groups: Int[Array, " lanes"],
        leads: Bool[Array, " lanes"],
    ) -> Masses:
        """More digits, if there are any, for each ending of `values` at the last step.

        Lanes that differ only there are one group, numbered from 0, in which one lane `leads`.
        """
        return leaves
