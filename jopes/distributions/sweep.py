"""A gauged distribution, and the one loop by which every sampler goes over it.

A *step* is one reported site. A sampler is a `Visit`: it sees a step's conditional probabilities
and makes the choice.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, largest, namespace, resize, safe_log, total
from jopes.distributions.run import Choice, Live, Run
from jopes.runtime.compiling import kernel
from jopes.runtime.pytrees import Record, static
from jopes.runtime.sizes import TILES_IN_A_BATCH
from jopes.runtime.tiles import put_rows

_FEW_ROWS = 16


class Conditionals(NamedTuple):
    """The probability of each value of a step, given the prefix: either kept or hidden."""

    kept: Float[Array, "*lanes width"]
    # Below the cutoff: never drawn or listed, but still owed by every bound.
    hidden: Float[Array, "*lanes width"]


class Masses(NamedTuple):
    """Log probabilities, and which of them lie below the cutoff."""

    logs: Float[AnyArray, "..."]
    cut: Bool[AnyArray, "..."]


# (carry, conditionals, this step's row of xs) -> (carry, choice, this step's row of ys). It must be
# a module's own function, since compiled programs are looked up by it. At a stop that is not
# reported, it sees one certain value and a row of zeros, and its row of ys is dropped.
Visit = Callable[[Any, Conditionals, Any], tuple[Any, Choice, Any]]


def default_cutoff(dtype: np.dtype, from_amplitudes: bool) -> np.floating:
    """Just above round-off, which enters squared where weights are squared amplitudes."""
    eps = float(np.finfo(dtype).eps)
    return dtype.type(2**14 * eps**2 if from_amplitudes else 32 * eps)


def outcome_dtype(dims: tuple[int, ...]) -> np.dtype:
    """The smallest signed type for the values: signed, so that `1 - 2 * outcome` works."""
    return np.min_scalar_type(-max(dims))


def _underflow(runs: Sequence[Run], dtype: np.dtype) -> Float[AnyArray, ""]:
    """What a conditional of zero may really be: nothing, unless some entry's square is lost."""
    least = 256 * float(np.finfo(dtype).tiny)
    tensors = [x for run in runs for x in run.tensors()]
    if namespace(*tensors) is np:  # in pieces that stay in the cache
        tensors = [part for x in tensors for part in np.array_split(x.ravel(), 1 + x.size // 2**18)]
    faint = [((x != 0) & (abs(x) < least**0.5)).any() for x in tensors]
    xp = namespace(*faint)
    return xp.where(xp.stack(faint).any(), least, 0).astype(dtype)


class Sweep(Record):
    """A distribution in the gauge where each step's conditional probabilities are local."""

    runs: tuple[Run, ...]
    # The total weight that the gauge divided out; not finite if the state is zero or has NaN.
    log_norm: Float[AnyArray, ""]
    # A conditional probability below `cutoff` is hidden. `fine_cutoff` takes its place where a
    # subclass gets more digits from amplitudes.
    cutoff: Float[AnyArray, ""]
    fine_cutoff: Float[AnyArray, ""]
    # What a conditional probability of zero may really be.
    underflow: Float[AnyArray, ""]
    # The number of values of each step.
    dims: tuple[int, ...] = static()
    # The number of stops in each run, and the stop of each step among all of them.
    counts: tuple[int, ...] = static()
    stops: tuple[int, ...] = static()
    # Whether weights are squared amplitudes. Those from density matrices have half the range.
    from_amplitudes: bool = static()
    # Whether the host steers: the runs are blocks, and all else is NumPy.
    steered: bool = static(default=False)

    @classmethod
    def of(
        cls,
        runs: Sequence[tuple[Run, int]],
        log_norm: Float[AnyArray, ""],
        dims: tuple[int, ...],
        from_amplitudes: bool,
        stops: Sequence[int] | None = None,
        **extra: Any,
    ) -> Self:
        """From runs with their counts of stops. By default every stop is a step."""
        own, counts = zip(*runs, strict=True)
        dtype = np.dtype(log_norm.dtype)
        cutoffs = default_cutoff(dtype, from_amplitudes), default_cutoff(dtype, True)
        stops = tuple(range(len(dims)) if stops is None else stops)
        underflow = _underflow(own, dtype)
        return cls(
            own, log_norm, *cutoffs, underflow, dims, counts, stops, from_amplitudes, **extra
        )

    def with_cutoff(self, cutoff: float | None) -> Self:
        if cutoff is None:
            return self
        limit = self.dtype.type(cutoff)
        return dataclasses.replace(self, cutoff=limit, fine_cutoff=limit)

    def in_blocks(self, put: Callable[[Run], Run]) -> Self:
        """This NumPy sweep for the host to steer. `put` moves a block to the device."""
        runs, counts = zip(*self.runs[0].in_blocks(self.runs, self.counts), strict=True)
        return dataclasses.replace(self, runs=tuple(map(put, runs)), counts=counts, steered=True)

    @property
    def width(self) -> int:
        """The length to which each step's probabilities are padded."""
        return max(2, *self.dims)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.log_norm.dtype)

    @property
    def xp(self) -> Any:
        """The library for whatever a sampler does before and after `scan`."""
        return np if self.steered else jnp

    def scan(
        self, visit: Visit, carry: Any, xs: Any, lanes: int, live: Live = None
    ) -> tuple[Any, Any]:
        """Like `lax.scan` over the steps. The ys of a steered sweep are NumPy arrays."""
        # Padding a few rows to a whole block would cost more than they do themselves.
        most_rows = _FEW_ROWS if sum(self.counts) <= _FEW_ROWS else math.inf
        go = functools.partial(_go_over, visit)
        return self._over_runs(go, carry, xs, lanes, live, most_rows)

    def scan_apart(
        self, visit: Visit, carry: Any, xs: Any, lanes: int, used: int
    ) -> tuple[Any, Any]:
        """`scan` for a visit whose lanes never meet, of which only the first `used` matter.

        Every array of `carry`, and every row of `xs` and `ys`, has an entry for each lane.
        """
        if not self.steered:
            return self.scan(visit, carry, xs, lanes)
        return self._over_runs(
            functools.partial(_go_in_tiles, visit), carry, xs, lanes, np.int32(used)
        )

    def _over_runs(
        self,
        go: Callable[..., Any],
        carry: Any,
        xs: Any,
        lanes: int,
        live: Live,
        most_rows: float = math.inf,
    ) -> tuple[Any, Any]:
        """Call `go` on each run in turn, with its rows of `xs`, and hand on what it leaves."""
        xs, dims = jax.tree.map(self._by_stop, (xs, np.array(self.dims, np.int32)))
        handed, start, pieces = None, 0, []
        for run, count in zip(self.runs, self.counts, strict=True):
            rows = int(min(run.capacity, most_rows)) if self.steered else count
            own, own_dims = jax.tree.map(functools.partial(_rows, start, count, rows), (xs, dims))
            limits = self.cutoff, self.underflow, own_dims
            loop = run.receive(handed, lanes), live, carry
            (handed, live, carry), ys = go(
                self.width, lanes, run, np.int32(count), limits, loop, own
            )
            pieces.append(ys)
            start += count
        return carry, jax.tree.map(self._by_step, *pieces)

    def _by_stop(self, x: AnyArray) -> AnyArray:
        """From a row for each step to one for each stop, with zeros where nothing is reported."""
        if len(self.stops) == sum(self.counts):
            return x
        steps = np.full(sum(self.counts), len(x))
        steps[list(self.stops)] = np.arange(len(x))
        return resize(x, (len(x) + 1, *x.shape[1:]))[steps]

    def _by_step(self, *pieces: Array) -> AnyArray:
        """From the padded rows of each run to a row for each step."""
        used = [self.xp.asarray(y)[:count] for y, count in zip(pieces, self.counts, strict=True)]
        whole = used[0] if len(used) == 1 else self.xp.concatenate(used)
        return whole if len(self.stops) == len(whole) else whole[np.array(self.stops)]

    def log_probs(self, values: Int[AnyArray, "lanes steps"]) -> Float[AnyArray, " lanes"]:
        """The log probabilities of given values, in the order of the steps."""
        _, probs = self.scan(_follow, None, values.T.astype(np.int32), len(values))
        return safe_log(probs).sum(axis=0)

    def draw(
        self, numbers: Callable[[int], Float[AnyArray, "rows lanes"]], used: int
    ) -> tuple[Int[AnyArray, "lanes steps"], Float[AnyArray, " lanes"]] | None:
        """Independent draws and their log probabilities, if there is a cheaper way than `scan`."""
        return None

    def refine(
        self,
        values: Int[AnyArray, "count steps"],
        leaves: Masses,
        groups: Int[AnyArray, " count"],
        leads: Bool[AnyArray, " lanes"],
    ) -> Masses:
        """`leaves`, the masses of each last value after `values`, with more digits if possible.

        Lanes that differ only in their last value form a group. `groups` numbers these from 0,
        and one lane of each `leads`.
        """
        return leaves


def _rows(start: int, count: int, rows: int, x: AnyArray) -> AnyArray:
    return resize(x[start : start + count], (rows, *x.shape[1:]))


def _follow(carry: None, given: Conditionals, value: Array) -> tuple[None, Choice, Array]:
    return None, Choice(value), jnp.take_along_axis(given.kept, value[:, None], axis=1)[:, 0]


def _conditionals(
    cutoff: Array, underflow: Float[Array, " width"], weights: Float[Array, " dim"]
) -> Conditionals:
    weights = resize(weights, underflow.shape)
    whole = total(jnp.maximum(weights, 0))
    # The likeliest value always stays, so that no prefix is a dead end.
    limit = jnp.minimum(jnp.maximum(cutoff, np.finfo(whole.dtype).tiny) * whole, largest(weights))
    kept = (weights >= limit) & (weights > 0)
    whole = jnp.where(whole > 0, whole, 1)
    # A negative weight shows how much round-off may hide.
    hidden = jnp.clip(abs(weights) / whole, underflow, 1)
    return Conditionals(jnp.where(kept, weights, 0) / whole, jnp.where(kept, 0, hidden))


@kernel(steered=True, whole_loops=True, static_argnums=(0, 1, 2))
def _go_over(
    visit: Visit, width: int, lanes: int, run: Run, count: Any, limits: Any, loop: Any, xs: Any
) -> tuple[Any, Any]:
    """The first `count` stops of `run`. Rows of ys beyond them are left blank."""
    (received, live, carry), (cutoff, underflow, dims) = loop, limits
    visit = jax.jit(visit)  # traced once for both uses

    def row(stop: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, stop, keepdims=False), xs)

    def make_stop(stop: Array, loop: Any) -> Any:
        envs, live, carry, ys = loop
        envs, weights = run.marginalise(stop, envs, live)
        of_real_values = jnp.where(jnp.arange(width, dtype=jnp.int32) < dims[stop], underflow, 0)
        given = jax.vmap(functools.partial(_conditionals, cutoff, of_real_values))(weights)
        carry, choice, y = visit(carry, given, row(stop))
        ys = jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, stop, 0), ys, y
        )
        return run.project(stop, envs, choice), choice.live, carry, ys

    probs: Any = jax.ShapeDtypeStruct((lanes, width), cutoff.dtype)
    _, _, y = jax.eval_shape(visit, carry, Conditionals(probs, probs), row(0))
    rows = len(jax.tree.leaves(xs)[0])
    blank = jax.tree.map(lambda one: jnp.zeros((rows, *one.shape), one.dtype), y)
    # Unsigned, which spares the compiler the wrapping of negative indices.
    bounds = np.uint32(0), count.astype(np.uint32)
    start = run.enter(received, lanes), live, carry, blank
    envs, live, carry, ys = lax.fori_loop(*bounds, make_stop, start)
    return (run.leave(envs), live, carry), ys


@kernel(steered=True, whole_loops=True, static_argnums=(0, 1, 2))
def _go_in_tiles(
    visit: Visit, width: int, lanes: int, run: Run, count: Any, limits: Any, loop: Any, xs: Any
) -> tuple[Any, Any]:
    """`_go_over`, for a few lanes at a time. They stay in the cache, and idle ones cost nothing."""
    (received, used, carry), size = loop, lanes // TILES_IN_A_BATCH

    def tile(tree: Any, start: Any, axis: int) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, axis), tree)

    @jax.jit  # traced once for both uses
    def go(start: Array, by_lane: Any) -> tuple[Any, Any]:
        received, carry = tile(by_lane, start, 0)
        loop, own = (received, None, carry), tile(xs, start, 1)
        (left, _, carry), ys = _go_over(visit, width, size, run, count, limits, loop, own)
        return (left, carry), ys

    def update(index: Array, wholes: tuple[Any, Any]) -> tuple[Any, Any]:
        start = index * size
        by_lane, ys = go(start, wholes[0])
        return put_rows(wholes[0], by_lane, start), put_rows(wholes[1], ys, start, axis=1)

    _, ys = jax.eval_shape(go, np.uint32(0), (received, carry))
    blank = jax.tree.map(lambda y: jnp.zeros((len(y), lanes, *y.shape[2:]), y.dtype), ys)
    tiles = lax.div(used + size - 1, np.int32(size)).astype(np.uint32)
    (left, carry), ys = lax.fori_loop(np.uint32(0), tiles, update, ((received, carry), blank))
    return (left, used, carry), ys
