"""Exact conditional probabilities on a gauged tree, from density matrices on its upper bonds."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, UInt

from jopes._numerics import AnyArray, einsum, rescale, resize, take
from jopes.distributions.segment import Choice, Live, Segment
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import (
    Tensor,
    channels,
    join,
    to_left,
    to_left_of_rank_one,
    to_right,
    to_right_of_rank_one,
)
from jopes.distributions.tree.partition import Partition
from jopes.distributions.tree.schedule import UPWARDS, Kind, Line, Op, Schedule, descent, encode
from jopes.distributions.tree.tables import Shapes, Tables, packed, packed_size, tabulate
from jopes.runtime import blas
from jopes.runtime.placement import put
from jopes.runtime.pytrees import Deferred, Record, static
from jopes.runtime.sizes import tile_for
from jopes.runtime.tiles import for_live_lanes, put_rows


def _for_all_sites(partition: Partition, pure: bool) -> Schedule:
    return descent(partition, frozenset(range(partition.layout.num_leaves - 1)), False, pure)


def entries_of_a_lane(partition: Partition, pure: bool, dtype: np.dtype) -> int:
    schedule, width = _for_all_sites(partition, pure), partition.width
    slots = schedule.environments * width**2 + schedule.amplitudes * width ** (1 if pure else 2)
    return slots + packed_size(partition.source_bond, dtype)


class Prepared(Record):
    """What is worked out ahead, once for all lanes. Subsets of the sites share what is static."""

    # The encoded schedule, padded to the length that any sites could need.
    lines: Int[AnyArray, "lines 5"]
    # For each line, the bond above its node without padding.
    bonds: Int[AnyArray, " lines"]
    # A position executes the lines from its entry to the next: none, unless it opens a subtree.
    first_lines: Int[AnyArray, " positions"]
    # The number of values of each position.
    dims: Int[AnyArray, " positions"]
    tables: Tables
    # The environment that the schedule starts with.
    start: Inexact[AnyArray, "bond bond"]
    # The root with its top taken in, and the stacks of the nodes between it and the subtrees. The
    # left leg is mostly contracted first, and having it in front saves a transposition each time.
    root_by_left: Inexact[AnyArray, "left purification right"]
    stacks_by_left: dict[int, Inexact[AnyArray, "_ _ _ _"]]
    channels: dict[int, Array | None]
    kinds: tuple[Kind, ...] = static()
    # How many slots the lines need.
    environments: int = static()
    amplitudes: int = static()

    @property
    def root(self) -> Tensor:
        return self.root_by_left.swapaxes(0, 1)

    def tensor(self, stack: int, row: Array) -> Tensor:
        return self.stacks_by_left[stack][row].swapaxes(0, 1)


@np.errstate(under="ignore")
def _prepare(
    tree: BinaryTree,
    top: AnyArray,
    partition: Partition,
    shapes: Shapes,
    sites: tuple[int, ...],
    pure: bool,
) -> Prepared:
    layout, reported, positions = tree.layout, frozenset(sites), [tree.layout.num_leaves]
    schedule, whole = descent(partition, reported, False, pure), _for_all_sites(partition, pure)
    unreported = [Line(Op.UNREPORTED, 0)] if len(sites) < layout.num_leaves - 1 else []
    lines, kinds = encode(layout, schedule.lines, [*whole.lines, *unreported])
    first_lines, counts = [0], layout.count_below(sites)
    for index, line in enumerate(schedule.lines):
        if line.op == Op.OPEN:
            first_lines += [index + 1] * counts[line.node]

    top = top[:, : len(top)]
    root = einsum("kp,plr->klr", top, tree.tensor(layout.root))
    ket = root if partition.above else top[:, :, None]
    stacks = {layout.place(node)[0] for node in partition.above[1:]}
    # Three lines for each inner node, and two for each subtree below them.
    most_lines = 5 * len(partition.above) + 2
    bonds = np.array([layout.bond(line.node) for line in schedule.lines], np.int32)
    return Prepared(
        lines=resize(lines, (most_lines, 5)),
        bonds=resize(bonds, [most_lines]),
        first_lines=resize(np.array(first_lines, np.int32), positions),
        dims=resize(np.array([shapes[site][0] for site in sites], np.int32), positions),
        tables=tabulate(tree, partition, shapes, sites, pure),
        start=einsum("klr,kmr->lm", ket, ket.conj()),
        root_by_left=root.swapaxes(0, 1).copy(),
        stacks_by_left={stack: tree.stacks[stack].swapaxes(1, 2).copy() for stack in stacks},
        channels={stack: channels(tree.stacks[stack]) for op, stack in kinds if op == Op.LEFT},
        kinds=kinds,
        environments=max(schedule.environments, whole.environments),
        amplitudes=max(schedule.amplitudes, whole.amplitudes),
    )


def _on_lanes(function: Callable[..., Array], shared: tuple[Any, ...], *by_lane: Array) -> Array:
    """`function(*shared, *by_lane)` for each lane, rescaled."""
    return jax.vmap(lambda *lane: rescale(function(*shared, *lane))[0])(*by_lane)


class _Slots(NamedTuple):
    """Results by slot and lane. When prefixes branch only `rows` is rearranged, not the data."""

    data: Inexact[Array, "slots lanes ..."]
    rows: Int[Array, "slots lanes"]

    def read(self, start: Array, count: int, slot: Array, size: int) -> Array:
        rank = self.data.ndim - 2

        def one(row: Array) -> Array:
            corner = (slot, row, *[jnp.int32(0)] * rank)
            return lax.dynamic_slice(self.data, corner, (1, 1, *[size] * rank))[0, 0]

        return jax.vmap(one)(lax.dynamic_slice_in_dim(self.rows[slot], start, count))

    def write(self, slot: Array, start: Array, block: Array) -> "_Slots":
        """What lies outside `block` goes stale, and only ever meets the zeros of the padding."""
        start, zero = jnp.asarray(start, jnp.int32), jnp.int32(0)
        corner = (slot, start, *[zero] * (block.ndim - 1))
        rows = start + jnp.arange(len(block), dtype=jnp.int32)
        return _Slots(
            lax.dynamic_update_slice(self.data, block[None], corner),
            lax.dynamic_update_slice(self.rows, rows[None], (slot, start)),
        )


class _Envs(NamedTuple):
    # Environments on their way down, and amplitudes on their way up.
    down: _Slots
    up: _Slots
    # The packed environment that gives the weights in the present subtree.
    opened: Float[Array, "lanes packed"]
    # Each lane's ancestor when the subtree was opened, and the number of its prefix since.
    origins: Int[Array, " lanes"]
    prefixes: Int[Array, " lanes"]


class TreeSegment(Segment):
    """All reported sites of a tree, from left to right."""

    tree: BinaryTree
    top: Inexact[Array, "purification parent"]
    # Shots and norms do without it.
    prepared: Deferred[Prepared]
    partition: Partition = static()
    # Whether a measured subtree leaves a vector of amplitudes, and not a matrix.
    pure: bool = static()

    @classmethod
    def of(
        cls,
        tree: BinaryTree,
        top: AnyArray,
        partition: Partition,
        shapes: Shapes,
        sites: tuple[int, ...],
        pure: bool,
    ) -> Self:
        """The reported `sites` are in the order of the steps."""

        def prepared() -> Prepared:
            with blas.threads_for(max(map(math.prod, tree.layout.classes))):
                return _prepare(tree, top, partition, shapes, sites, pure)

        return cls(tree, top, Deferred(prepared), partition, pure)

    def on_device(self) -> Self:
        """With still nothing prepared."""
        tree, top = put((self.tree, self.top))
        prepared = Deferred(lambda: put(self.prepared.value))
        return dataclasses.replace(self, tree=tree, top=top, prepared=prepared)

    @property
    def capacity(self) -> int:
        return self.tree.layout.num_leaves - 1

    def tensors(self) -> list[AnyArray]:
        return [*self.tree.stacks, self.tree.leaves, self.top]

    def enter(self, received: None, lanes: int) -> _Envs:
        prepared, dtype = self.prepared.value, self.top.dtype

        def empty(count: int, rank: int) -> _Slots:
            data = jnp.zeros((count, lanes, *[self.partition.width] * rank), dtype)
            return _Slots(data, jnp.zeros((count, lanes), jnp.int32))

        down = empty(prepared.environments, 2)
        up = empty(prepared.amplitudes, 1 if self.pure else 2)
        size = packed_size(self.partition.source_bond, dtype)
        opened = jnp.zeros((lanes, size), self.top.real.dtype)
        down = down.write(jnp.int32(0), jnp.int32(0), prepared.start[None])
        return _Envs(down, up, opened, *jnp.zeros((2, lanes), jnp.int32))

    def _operate(self, kind: Kind, index: Array, start: Array, count: int, envs: _Envs) -> _Envs:
        """Execute a line of the schedule on `count` lanes."""
        (op, stack), prepared = kind, self.prepared.value
        (_, row, x, y, out), bond = prepared.lines[index], prepared.bonds[index]
        down, up = (functools.partial(slots.read, start, count) for slots in envs[:2])
        if op == Op.OPEN:
            rho = down(x, self.partition.source_bond)
            return envs._replace(opened=put_rows(envs.opened, packed(rho), start))
        shape = count, *envs.up.data.shape[2:]
        if op == Op.LEAF:
            outcomes = lax.dynamic_slice_in_dim(envs.prefixes, start, count)
            result = resize(prepared.tables.amplitudes(row, outcomes)[0], shape)
        elif op == Op.UNREPORTED:
            # The gauge has made such a subtree an isometry.
            identity = jnp.eye(self.partition.width, dtype=self.top.dtype)
            result = jnp.broadcast_to(identity[0] if self.pure else identity, shape)
        elif op == Op.ROOT:
            result = _on_lanes(to_right, (prepared.root, None), up(x, prepared.root.shape[1]))
        elif op == Op.LEFT:
            tensor, maps = self.tree.stacks[stack][row], prepared.channels[stack]
            channel = None if maps is None else maps[row]
            result = _on_lanes(to_left, (tensor, channel), down(x, len(tensor)))
        elif op == Op.LEFT_OF_RANK_ONE:
            tensor = self.tree.stacks[stack][row]
            result = _on_lanes(to_left_of_rank_one, (tensor, bond), down(x, len(tensor)))
        else:
            tensor = prepared.tensor(stack, row)
            parent, left, right = tensor.shape
            if op == Op.RIGHT:
                result = _on_lanes(to_right, (tensor,), down(x, parent), up(y, left))
            elif op == Op.RIGHT_OF_RANK_ONE:
                result = _on_lanes(
                    to_right_of_rank_one, (tensor, bond), down(x, parent), up(y, left)
                )
            else:
                result = _on_lanes(join, (tensor,), up(x, left), up(y, right))
        if op in UPWARDS:
            return envs._replace(up=envs.up.write(out, start, result))
        return envs._replace(down=envs.down.write(out, start, result))

    def _entries(self, op: Op, stack: int) -> int:
        """The size of the largest array that an operation makes for a lane."""
        prepared = self.prepared.value
        if op in (Op.LEAF, Op.UNREPORTED, Op.OPEN):
            return self.partition.width**2
        shape = prepared.root.shape if op == Op.ROOT else self.tree.stacks[stack].shape[1:]
        quartic = prepared.channels[stack] is None if op == Op.LEFT else not self.pure
        return math.prod(shape) if quartic else max(shape) * max(shape[1:])

    def _next_subtree(self, position: UInt[Array, ""], live: Array, _: Array, envs: _Envs) -> _Envs:
        """Execute the lines before the first position of a subtree."""
        prepared, lanes = self.prepared.value, len(envs.origins)
        # Before the first position all lanes are alike.
        live = jnp.where(position == 0, 1, live)

        def execute(index: Array, envs: _Envs) -> _Envs:
            for k, kind in enumerate(prepared.kinds):
                # Zero lanes for all kinds but one: unlike a switch, that works in place.
                needed = jnp.where(prepared.lines[index, 0] == k, live, 0)
                update = functools.partial(self._operate, kind, index)
                envs = for_live_lanes(update, envs, lanes, needed, tile_for(self._entries(*kind)))
            return envs

        down, up = (_Slots(data, take(rows.T, envs.origins).T) for data, rows in envs[:2])
        lines = prepared.first_lines[position], prepared.first_lines[position + 1]
        envs = lax.fori_loop(*lines, execute, envs._replace(down=down, up=up))
        origins = jnp.where(position == 0, 0, jnp.arange(lanes, dtype=jnp.int32))
        return envs._replace(origins=origins, prefixes=jnp.zeros_like(origins))

    def marginalise(
        self, position: UInt[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        prepared, lanes, dim = self.prepared.value, len(envs.origins), self.tree.leaves.shape[2]
        live = jnp.asarray(lanes if live is None else live, jnp.int32)
        first_lines = prepared.first_lines
        opens = (first_lines[position] < first_lines[position + 1]).astype(jnp.int32)
        envs = lax.fori_loop(0, opens, functools.partial(self._next_subtree, position, live), envs)
        weights_of = prepared.tables.weights_at(position)

        def update(start: Array, count: int, weights: Array) -> Array:
            origins = lax.dynamic_slice_in_dim(envs.origins, start, count)
            prefixes = lax.dynamic_slice_in_dim(envs.prefixes, start, count)
            return put_rows(weights, weights_of(take(envs.opened, origins), prefixes), start)

        blank = jnp.zeros((lanes, dim), envs.opened.dtype)
        tile = tile_for(dim * envs.opened.shape[1])
        return envs, for_live_lanes(update, blank, lanes, live, tile)

    def project(self, position: UInt[Array, ""], envs: Any, choice: Choice) -> _Envs:
        origins, prefixes = envs.origins, envs.prefixes
        if choice.parents is not None:
            origins, prefixes = take(origins, choice.parents), take(prefixes, choice.parents)
        dim = self.prepared.value.dims[position]
        prefixes = prefixes * dim + choice.values.astype(jnp.int32)
        return envs._replace(origins=origins, prefixes=prefixes)
