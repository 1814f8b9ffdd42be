"""A gauged distribution, and the one loop by which every sampler goes over it.

A *step* is one reported site. A sampler is a `Visit`: it sees a step's conditional probabilities
and makes the choice.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, Product, largest, namespace, pick, resize, safe_log, total
from jopes.distributions.segment import Choice, Live, Run
from jopes.runtime.compiling import kernel
from jopes.runtime.machine import on_cpu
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


class Followed(NamedTuple):
    """At each step of some paths. A conditional probability below the cutoff is negative."""

    # The probability of the prefix before the step.
    before: Product
    conditionals: Float[AnyArray, "*steps lanes width"]
    taken: Float[AnyArray, "*steps lanes"]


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


def values_of(
    numbers: Int[np.ndarray, " count"], dims: tuple[int, ...]
) -> Int[np.ndarray, "count steps"]:
    """The outcomes with these numbers in C order. Looking up two halves beats a division a step."""
    halves = dims[: len(dims) // 2], dims[len(dims) // 2 :]
    dtype, pieces = outcome_dtype(dims), []
    for half, own in zip(halves, np.divmod(numbers, math.prod(halves[1])), strict=True):
        all_of_half = np.indices(half, dtype).reshape(len(half), math.prod(half)).T.copy()
        pieces.append(all_of_half.take(own, axis=0))
    return np.concatenate(pieces, axis=1)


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

    def in_blocks(self) -> Self:
        """This NumPy sweep on the device, for the host to steer."""
        blocks, counts = zip(*self.runs[0].in_blocks(self.runs, self.counts), strict=True)
        runs = tuple(block.on_device() for block in blocks)
        return dataclasses.replace(self, runs=runs, counts=counts, steered=True)

    @property
    def width(self) -> int:
        """The length to which each step's probabilities are padded."""
        return max(2, *self.dims)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.log_norm.dtype)

    @property
    def resolution(self) -> float:
        """With the default cutoff, any outcome that is likelier than this is real, and is found."""
        return float(self.cutoff)

    @property
    def xp(self) -> Any:
        """The library for whatever a sampler does before and after `scan`."""
        return np if self.steered and on_cpu() else jnp

    def scan(
        self, visit: Visit, carry: Any, xs: Any, lanes: int, live: Live = None
    ) -> tuple[Any, Any]:
        """Like `lax.scan` over the steps. The ys are arrays of `xp`."""
        if not self.steered:
            return self._over_runs(functools.partial(_scan, visit), carry, xs, lanes, live)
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
        handed, pieces = None, []
        for run, count, limits, own in self.by_run(xs, most_rows):
            loop = run.receive(handed, lanes), live, carry
            (handed, live, carry), ys = go(self.width, lanes, run, count, limits, loop, own)
            pieces.append(ys)
        return carry, jax.tree.map(self.by_step, *pieces)

    def by_run(self, xs: Any, most_rows: float = math.inf) -> Iterator[tuple[Run, Any, Any, Any]]:
        """Each run, its count of stops, its limits for the conditionals, and its rows of `xs`."""
        xs, dims = jax.tree.map(self._by_stop, (xs, np.array(self.dims, np.int32)))
        start = 0
        for run, count in zip(self.runs, self.counts, strict=True):
            rows = int(min(run.capacity, most_rows)) if self.steered else count
            own, own_dims = jax.tree.map(functools.partial(_rows, start, count, rows), (xs, dims))
            yield run, np.int32(count), (self.cutoff, self.underflow, own_dims), own
            start += count

    def _by_stop(self, x: AnyArray) -> AnyArray:
        """From a row for each step to one for each stop, with zeros where nothing is reported."""
        if len(self.stops) == sum(self.counts):
            return x
        steps = np.full(sum(self.counts), len(x))
        steps[list(self.stops)] = np.arange(len(x))
        return resize(x, (len(x) + 1, *x.shape[1:]))[steps]

    def by_step(self, *pieces: Array) -> AnyArray:
        """From the padded rows of the first runs to a row for each step."""
        used = [self.xp.asarray(y)[:count] for y, count in zip(pieces, self.counts, strict=False)]
        whole = used[0] if len(used) == 1 else self.xp.concatenate(used)
        stops = self.stops[: bisect.bisect_left(self.stops, len(whole))]
        return whole if len(stops) == len(whole) else whole[np.array(stops, int)]

    def follow(self, values: Int[AnyArray, "lanes steps"], used: int | None = None) -> Followed:
        """Take given values, of which only the first `used` matter."""
        lanes = len(values)
        inputs = _follow, Product.one(lanes, self.dtype), values.T.astype(np.int32), lanes
        return (self.scan(*inputs) if used is None else self.scan_apart(*inputs, used))[1]

    def log_probs(self, values: Int[AnyArray, "lanes steps"]) -> Float[AnyArray, " lanes"]:
        """The log probabilities of given values, in the order of the steps."""
        return safe_log(self.follow(values).taken).sum(axis=0)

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


def _follow(
    product: Product, given: Conditionals, value: Array
) -> tuple[Product, Choice, Followed]:
    signed = given.kept - given.hidden
    taken = jax.vmap(pick)(signed, value)
    return product.times(abs(taken)), Choice(value), Followed(product.scaled(), signed, taken)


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


def conditionals_of(
    width: int, limits: Any, stop: Array, weights: Float[Array, "lanes dim"]
) -> Conditionals:
    cutoff, underflow, dims = limits
    of_real_values = jnp.where(jnp.arange(width, dtype=jnp.int32) < dims[stop], underflow, 0)
    return jax.vmap(functools.partial(_conditionals, cutoff, of_real_values))(weights)


def _make_stop(
    visit: Visit, width: int, run: Run, limits: Any, loop: Any, inputs: tuple[Array, Any]
) -> tuple[Any, Any]:
    """The step that all samplers share: marginalise, let the visit choose, and project."""
    (envs, live, carry), (stop, x) = loop, inputs
    envs, weights = run.marginalise(stop, envs, live)
    carry, choice, y = visit(carry, conditionals_of(width, limits, stop, weights), x)
    return (run.project(stop, envs, choice), choice.live, carry), y


def row_of(xs: Any, stop: Any) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, stop, keepdims=False), xs)


def with_row(ys: Any, y: Any, stop: Array) -> Any:
    return jax.tree.map(
        lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, stop, 0), ys, y
    )


def _scan(
    visit: Visit, width: int, lanes: int, run: Run, count: Any, limits: Any, loop: Any, xs: Any
) -> tuple[Any, Any]:
    """All stops of a run that is traced."""
    (received, live, carry), (run, limits) = loop, jax.tree.map(jnp.asarray, (run, limits))
    step = functools.partial(_make_stop, visit, width, run, limits)
    # Unsigned, which spares the compiler the wrapping of negative indices.
    stops = np.arange(count, dtype=np.uint32)
    start = run.enter(received, lanes), live, carry
    (envs, live, carry), ys = lax.scan(step, start, (stops, xs))
    return (run.leave(envs), live, carry), ys


@kernel(steered=True, whole_loops=True, static_argnums=(0, 1, 2))
def _go_over(
    visit: Visit, width: int, lanes: int, run: Run, count: Any, limits: Any, loop: Any, xs: Any
) -> tuple[Any, Any]:
    """`_scan` for a block, whose `count` of stops is data. Rows of ys beyond it are left blank."""
    received, live, carry = loop
    visit = jax.jit(visit)  # traced once for both uses

    def make_stop(stop: Array, state: Any) -> Any:
        loop, y = _make_stop(visit, width, run, limits, state[0], (stop, row_of(xs, stop)))
        return loop, with_row(state[1], y, stop)

    probs: Any = jax.ShapeDtypeStruct((lanes, width), limits[0].dtype)
    _, _, y = jax.eval_shape(visit, carry, Conditionals(probs, probs), row_of(xs, 0))
    rows = len(jax.tree.leaves(xs)[0])
    blank = jax.tree.map(lambda one: jnp.zeros((rows, *one.shape), one.dtype), y)
    start = (run.enter(received, lanes), live, carry), blank
    (envs, live, carry), ys = lax.fori_loop(np.uint32(0), count.astype(np.uint32), make_stop, start)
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
