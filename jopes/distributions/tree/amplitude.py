"""The probability of a whole outcome on a gauged tree, as one program that compiles quickly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, abs2, einsum, log_scaled, rescale, resize, take
from jopes.distributions.tree.conditionals import TreeSegment
from jopes.distributions.tree.nodes import Tensor, attach_left
from jopes.distributions.tree.partition import Partition
from jopes.distributions.tree.schedule import Op, Schedule, ascent, execute, totals
from jopes.runtime.compiling import kernel
from jopes.runtime.sizes import tile_for
from jopes.runtime.tiles import for_live_lanes, put_rows


class Endings(NamedTuple):
    """How the values of a path's steps give the outcomes of the subtrees."""

    # The steps in each subtree, and what one more there adds to the number of its outcome.
    steps: Int[np.ndarray, "subtrees longest"]
    strides: Int[np.ndarray, "subtrees longest"]
    # The subtree of the last step, which has no stride, and the inner nodes that have it on their
    # left.
    last: np.int32
    last_on_left: Bool[np.ndarray, " lines"]

    def outcomes(self, values: Int[AnyArray, "count steps"]) -> Int[AnyArray, "count subtrees"]:
        """As if the last value were 0."""
        digits = values[:, self.steps].astype(np.int32)
        return (digits * self.strides[None]).sum(axis=2, dtype=np.int32)


def _schedule(partition: Partition) -> Schedule:
    return ascent(partition.layout, frozenset(partition.subtrees))


@functools.lru_cache(maxsize=64)
def endings_of(partition: Partition, sites: tuple[int, ...], dims: tuple[int, ...]) -> Endings:
    """For the steps at `sites`, with `dims` values."""
    layout, step_of = partition.layout, {site: step for step, site in enumerate(sites)}
    longest = max(len(subtree.sites) for subtree in partition.subtrees.values())
    steps, strides = np.zeros((2, len(partition.subtrees), longest), np.int32)
    for k, subtree in enumerate(partition.subtrees.values()):
        backwards = [step_of[site] for site in reversed(subtree.sites) if site in step_of]
        steps[k, : len(backwards)] = backwards
        strides[k, : len(backwards)] = np.cumprod([1, *(dims[step] for step in backwards)])[:-1]
    last = np.flatnonzero(strides[:, 0])[-1]
    strides[last, 0] = 0
    has_last = totals(layout, [leaf == sites[-1] for leaf in range(layout.num_leaves)])
    on_left = [
        node not in partition.subtrees and has_last[layout.inner(node).left] > 0
        for node in _schedule(partition).nodes
    ]
    return Endings(steps, strides, np.int32(last), np.array(on_left))


@kernel(eager=True, whole_loops=True, static_argnums=0)
def log_probs_of_endings(
    partition: Partition,
    segment: TreeSegment,
    endings: Endings,
    outcomes: Int[Array, "lanes subtrees"],
    live: Int[Array, ""],
) -> Float[Array, "lanes dim"]:
    """The log probability of each live lane's `outcomes`, with each last value in turn."""

    def update(start: Array, count: int, logs: Array) -> Array:
        some = lax.dynamic_slice_in_dim(outcomes, start, count)
        return put_rows(logs, _log_probs(partition, segment, endings, some), start)

    blank = jnp.zeros((len(outcomes), segment.tree.leaves.shape[2]), segment.top.real.dtype)
    tile = tile_for(partition.layout.width * partition.width)
    return for_live_lanes(update, blank, len(outcomes), live, tile)


def _join(tensor: Tensor, last_on_left: Array, left: Array, right: Array) -> Array:
    """The amplitude for each last value. Only one child depends on it, so most work is shared."""
    left, right = (
        resize(x, (len(x), size)) for x, size in zip((left, right), tensor.shape[1:], strict=True)
    )
    # All that follows the last step is a condition, which the gauge has put at index 0.
    from_left = einsum("el,pl->ep", left, tensor[:, :, 0]) * right[0, 0]
    from_right = einsum("er,pr->ep", right, attach_left(tensor, left[0]))
    return jnp.where(last_on_left, from_left, from_right)


def _log_probs(
    partition: Partition,
    segment: TreeSegment,
    endings: Endings,
    outcomes: Int[Array, "lanes subtrees"],
) -> Float[Array, "lanes dim"]:
    """Nothing may be traced out but the purification leg of the top."""
    schedule, prepared = _schedule(partition), segment.prepared.value
    shape = len(outcomes), segment.tree.leaves.shape[2], partition.width
    rescale_each = jax.vmap(jax.vmap(rescale))

    def of_subtree(row: Array, x: Array, y: Array, extra: Any) -> tuple[Array, Array, None]:
        subtree, _ = extra
        added = jnp.where(subtree == endings.last, jnp.arange(shape[1], dtype=jnp.int32), 0)
        numbers = (take(outcomes.T, subtree)[:, None] + added[None, :]).ravel()
        result, exponents = prepared.tables.amplitudes(row, numbers)
        return resize(result.reshape(*shape[:2], -1), shape), exponents.reshape(shape[:2]), None

    def of_inner_node(
        kind: int, row: Array, x: Array, y: Array, extra: Any
    ) -> tuple[Array, Array, None]:
        join = functools.partial(_join, prepared.tensor(kind, row), extra[1])
        result, exponents = rescale_each(jax.vmap(join)(x, y))
        return resize(result, shape), exponents, None

    def of_root(row: Array, x: Array, y: Array, extra: Any) -> tuple[Array, Array, None]:
        """Only the norm over the purification leg, which may be wider than a slot."""
        join = functools.partial(_join, prepared.root, extra[1])
        result, exponents = rescale_each(jax.vmap(join)(x, y))
        norms = jnp.sqrt(abs2(result).sum(axis=2, keepdims=True))
        return resize(norms.astype(x.dtype), shape), exponents, None

    # The root, in the last line, is a kind of its own.
    table = schedule.table.copy()
    kinds, table[:-1, 0] = np.unique(table[:-1, 0], return_inverse=True)
    table[-1, 0] = len(kinds)
    branches = [
        of_subtree if op == Op.LEAF else functools.partial(of_inner_node, kind)
        for op, kind in (schedule.kinds[k] for k in kinds)
    ]
    branches.append(of_root if partition.above else of_subtree)
    subtree_of = {node: k for k, node in enumerate(partition.subtrees)}
    subtrees = np.array([subtree_of.get(node, 0) for node in schedule.nodes], np.int32)
    slots = jnp.zeros((schedule.amplitudes, *shape), segment.top.dtype)
    root, exponents, _ = execute(table, branches, slots, (subtrees, endings.last_on_left))
    if not partition.above:
        root = einsum("bep,kp->bek", root, resize(segment.top, (len(segment.top), partition.width)))
    return log_scaled(abs2(root).sum(axis=2), 2 * exponents)
