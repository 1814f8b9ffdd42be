"""What amplitudes offer on a gauged tree where only the root's purification leg is traced out.

They give shots at O(χ³) a node, more digits for whole outcomes, and a table of a small tree.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jopes._choice import choose
from jopes._numerics import (
    AnyArray,
    abs2,
    einsum,
    log_scaled,
    log_total,
    rescale,
    resize,
    safe_log,
    take,
)
from jopes.distributions.scan import CanonicalForm, Masses
from jopes.distributions.tree.binary import BinaryTree, Layout
from jopes.distributions.tree.conditionals import TreeSegment
from jopes.distributions.tree.nodes import Tensor, attach_left, crop, join
from jopes.distributions.tree.partition import Partition, into_leaves
from jopes.distributions.tree.schedule import (
    UPWARDS,
    Op,
    Schedule,
    ascent,
    descent,
    encode,
    execute,
)
from jopes.runtime.compiling import kernel
from jopes.runtime.pytrees import static
from jopes.runtime.sizes import scaled_up, tile_for
from jopes.runtime.tiles import for_live_lanes, put_rows

# A path is a ghost if its amplitudes give so many nats less than its density matrices did.
_MISLED = 7.0
# The multiplications at one inner node, and the shots, that make a tile worth its call.
_TILE_WORK, _LEAST_SHOTS = 2**20, 32
# No array on the way to a table of all outcomes may be larger.
_MAX_ENTRIES = 2**22


class PureForm(CanonicalForm):
    """Its conditionals come from density matrices, and whole outcomes from amplitudes."""

    segments: tuple[TreeSegment]
    # The site of each step.
    sites: tuple[int, ...] = static(kw_only=True)

    @property
    def resolution(self) -> float:
        return float(self.fine_cutoff)

    def draw(
        self, numbers: Callable[[int], Float[AnyArray, "rows lanes"]], used: int
    ) -> tuple[Int[AnyArray, "lanes steps"], Float[AnyArray, " lanes"]]:
        (segment,), xp = self.segments, self.xp
        rows = numbers(int(_rows_of_numbers(segment.tree.layout)[-1]) + 1)
        size = _shots_in_a_tile(segment.tree.layout, rows.shape[1]) if self.eager else used
        parts = (rows[:, first : first + size] for first in range(0, used, size))
        tiles = [
            _shots(segment.tree, segment.top, self.fine_cutoff, resize(part, (len(rows), size)))
            for part in parts
        ]
        values, log_probs = (xp.concatenate(x, axis=-1) for x in zip(*tiles, strict=True))
        return values[np.array(self.sites)].T, log_probs

    def refine(
        self,
        values: Int[AnyArray, "count steps"],
        leaves: Masses,
        groups: Int[AnyArray, " count"],
        leads: Bool[AnyArray, " lanes"],
    ) -> Masses:
        """Density matrices resolve a probability to the machine's epsilon, these to its square."""
        (segment,), xp = self.segments, self.xp
        endings = _endings(segment.partition, self.sites, self.dims)
        padded = resize(endings.outcomes(values), (len(leads), len(segment.partition.subtrees)))
        leaders_first = padded[xp.argsort(~leads, stable=True)]
        distinct = _log_probs_of_endings(segment, endings, leaders_first, leads.sum(dtype=np.int32))
        exact = xp.asarray(distinct)[groups, : self.dims[-1]]
        believed, best = (logs.max(axis=1, keepdims=True) for logs in (leaves.logs, exact))
        # Round-off in the density matrices can lead a path to where there is next to nothing.
        misled = (best < believed - _MISLED) & (self.cutoff > 0)
        # As at any other step, the cutoff is a share of the sum, and the likeliest value stays.
        limit = xp.minimum(log_total(leaves.logs)[:, None] + safe_log(self.fine_cutoff), best)
        return Masses(exact, misled | (exact < limit))

    def all_probabilities(self) -> Float[np.ndarray, " outcomes"] | None:
        """On the host, in double precision and C order, or None if the bonds are too wide."""
        (segment,), dims = self.segments, dict(zip(self.sites, self.dims, strict=True))
        tree, top = segment.tree, np.asarray(segment.top)
        layout, double = tree.layout, np.result_type(top.dtype, float)
        # For each node, the amplitudes (outcome, bond). A site that is not reported is a condition.
        below = [
            leaf[: layout.bond(site), : dims.get(site, 1), 0].T.astype(double)
            for site, leaf in enumerate(tree.leaves)
        ]
        for node in range(layout.num_leaves, layout.root + 1):
            tensor = tree.tensor(node)
            left, right = (below[child] for child in layout.children(node))
            parent, _, bond = tensor.shape
            columns = min(parent, bond) if node == layout.root else parent
            if len(left) * max(parent * bond, columns * len(right)) > _MAX_ENTRIES:
                return None
            if node == layout.root:
                tensor = einsum("kp,plr->klr", top[:, :parent].astype(double), tensor)
            half = einsum("xl,plr->xpr", left, tensor)
            if columns < parent:  # only the norm over the purification leg counts
                half = np.linalg.qr(half, mode="r")
            below.append(einsum("xpr,yr->xyp", half, right).reshape(-1, columns))
        weights = abs2(below[-1]).sum(axis=1)
        return weights / weights.sum()


def _shot_schedule(layout: Layout) -> Schedule:
    return descent(into_leaves(layout), frozenset(range(layout.num_leaves - 1)), for_shots=True)


@functools.lru_cache(maxsize=64)
def _rows_of_numbers(layout: Layout) -> Int[np.ndarray, " lines"]:
    """The row of random numbers for each line that draws. Row 0 draws the purification leg."""
    return np.cumsum([line.op in (Op.LEAF, Op.LEFT) for line in _shot_schedule(layout).lines])


def _shots_in_a_tile(layout: Layout, lanes: int) -> int:
    """A share of a batch. A call for one shot pays for a whole tile, so it is kept small."""
    most = scaled_up(max(_TILE_WORK // max(map(math.prod, layout.classes)), _LEAST_SHOTS))
    return -(-lanes // max(lanes // most, 2))


@kernel(eager=True)
def _shots(
    tree: BinaryTree,
    top: Inexact[Array, "purification parent"],
    cutoff: Float[Array, ""],
    numbers: Float[Array, "needed lanes"],
) -> tuple[Int[Array, "sites lanes"], Float[Array, " lanes"]]:
    """The values of all sites, a conditioned one having only one, and their log probability.

    To draw the left child of a node it is enough to draw the index of its right bond, and forget
    it again. So every environment is a vector, where exact conditionals would need a matrix.
    """
    (lines, _, num_slots), width = _shot_schedule(tree.layout), tree.layout.width

    def operate(op: Op, stack: int, row: Array, x: Array, y: Array, u: Array) -> tuple[Array, ...]:
        value = jnp.int32(0)
        if op == Op.UNREPORTED:
            result = jnp.ones(1, x.dtype)
        elif op == Op.LEAF:
            leaf = tree.leaves[row][:, :, 0]
            weights = abs2((crop(x, len(leaf))[:, None] * leaf).sum(axis=0))
            value, _ = choose(jnp.where(weights < cutoff * weights.max(), 0, weights), u)
            result = leaf[:, value]
        elif op == Op.JOIN:
            result = join(tree.stacks[stack][row], x, y)
        else:
            tensor = tree.stacks[stack][row]
            env = crop(x, len(tensor))
            if op == Op.LEFT:
                columns = einsum("p,plr->rl", env, tensor)
                result = columns[choose(abs2(columns).sum(axis=1), u)[0]]
            else:
                result = (env[:, None] * attach_left(tensor, y)).sum(axis=0)
        result, exponent = rescale(result)
        # Only the scales of amplitudes, and not those of environments, enter the probability.
        return crop(result, width), exponent * int(op in UPWARDS), value

    table, kinds = encode(tree.layout, lines)
    branches = [jax.vmap(functools.partial(operate, *kind), (None, 0, 0, 0)) for kind in kinds]
    purification, _ = jax.vmap(choose, (None, 0))(abs2(top).sum(axis=1), numbers[0])
    slots = jnp.zeros((num_slots, numbers.shape[1], width), top.dtype).at[0].set(top[purification])
    slots, exponent, values = execute(
        table, branches, slots, numbers[_rows_of_numbers(tree.layout)]
    )
    weights = abs2(einsum("bp,kp->bk", slots[lines[-1].out], top)).sum(axis=1)
    line_of = {line.node: k for k, line in enumerate(lines) if line.op == Op.LEAF}
    by_site = np.array([line_of[site] for site in sorted(line_of)])
    return values[by_site], log_scaled(weights, 2 * exponent)


class _Endings(NamedTuple):
    """How the values of a path's steps give the outcomes of the subtrees."""

    # The steps in each subtree, and what one more there adds to the number of its outcome.
    steps: Int[np.ndarray, "subtrees longest"]
    strides: Int[np.ndarray, "subtrees longest"]
    # The subtree of the last step, which has no stride, and the nodes that have it on their left.
    last: np.int32
    last_on_left: Bool[np.ndarray, " lines"]

    def outcomes(self, values: Int[AnyArray, "count steps"]) -> Int[AnyArray, "count subtrees"]:
        """As if the last value were 0."""
        digits = values[:, self.steps].astype(np.int32)
        return (digits * self.strides[None]).sum(axis=2, dtype=np.int32)


@functools.lru_cache(maxsize=64)
def _endings(partition: Partition, sites: tuple[int, ...], dims: tuple[int, ...]) -> _Endings:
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
    has_last = layout.count_below(sites[-1:])
    on_left = [
        line.op == Op.JOIN and has_last[layout.children(line.node)[0]] > 0
        for line in ascent(partition).lines
    ]
    return _Endings(steps, strides, np.int32(last), np.array(on_left))


@kernel(eager=True, whole_loops=True)
def _log_probs_of_endings(
    segment: TreeSegment,
    endings: _Endings,
    outcomes: Int[Array, "lanes subtrees"],
    live: Int[Array, ""],
) -> Float[Array, "lanes dim"]:
    """The log probability of each live lane's `outcomes`, with each last value in turn."""

    def update(start: Array, count: int, logs: Array) -> Array:
        some = lax.dynamic_slice_in_dim(outcomes, start, count)
        root, exponents = _root_amplitudes(segment, endings, some)
        return put_rows(logs, log_scaled(abs2(root).sum(axis=2), 2 * exponents), start)

    blank = jnp.zeros((len(outcomes), segment.tree.leaves.shape[2]), segment.top.real.dtype)
    tile = tile_for(segment.tree.layout.width * segment.partition.width)
    return for_live_lanes(update, blank, len(outcomes), live, tile)


@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _join_endings(tensor: Tensor, last_on_left: Array, left: Array, right: Array) -> Any:
    """The amplitude for each last value. Only one child depends on it, so most work is shared."""
    left, right = left[:, : tensor.shape[1]], right[:, : tensor.shape[2]]
    # All that follows the last step is a condition, which the gauge has put at index 0.
    from_left = einsum("el,pl->ep", left, tensor[:, :, 0]) * right[0, 0]
    from_right = einsum("er,pr->ep", right, attach_left(tensor, left[0]))
    return jax.vmap(rescale)(jnp.where(last_on_left, from_left, from_right))


def _root_amplitudes(
    segment: TreeSegment, endings: _Endings, outcomes: Int[Array, "lanes subtrees"]
) -> tuple[Inexact[Array, "lanes dim purification"], Int[Array, "lanes dim"]]:
    """As mantissas and binary exponents."""
    partition, prepared = segment.partition, segment.prepared.value
    shape = len(outcomes), segment.tree.leaves.shape[2], partition.width
    numbers = {node: k for k, node in enumerate(partition.subtrees)}

    def operate(op: Op, stack: int, row: Array, x: Any, y: Any, extra: Any) -> tuple[Any, ...]:
        subtree, last_on_left = extra
        if op == Op.JOIN:
            result, exponents = _join_endings(prepared.tensor(stack, row), last_on_left, x, y)
        else:
            added = jnp.where(subtree == endings.last, jnp.arange(shape[1], dtype=jnp.int32), 0)
            ended = take(outcomes.T, subtree)[:, None] + added[None, :]
            result, exponents = prepared.tables.amplitudes(row, ended.ravel())
        return resize(result.reshape(*shape[:2], -1), shape), exponents.reshape(shape[:2]), None

    lines, _, num_slots = ascent(partition)
    # Joining at the root is left for last, since its purification leg may be wider than a slot.
    below = lines[:-1] if partition.above else lines
    table, kinds = encode(partition.layout, below)
    branches = [functools.partial(operate, *kind) for kind in kinds]
    subtrees = np.array([numbers.get(line.node, 0) for line in below], np.int32)
    slots = jnp.zeros((num_slots, *shape), segment.top.dtype)
    extras = subtrees, endings.last_on_left[: len(below)]
    slots, exponents, _ = execute(table, branches, slots, extras)
    if not partition.above:
        top = resize(segment.top, (len(segment.top), partition.width))
        return einsum("bep,kp->bek", slots[lines[-1].out], top), exponents
    children = slots[lines[-1].x], slots[lines[-1].y]
    root, at_root = _join_endings(prepared.root, endings.last_on_left[-1], *children)
    return root, exponents + at_root
