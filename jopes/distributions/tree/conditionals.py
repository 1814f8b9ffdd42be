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

from jopes._numerics import AnyArray, rescale, resize, take
from jopes.distributions.segment import Choice, Live, Segment
from jopes.distributions.tree import environments
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import join
from jopes.distributions.tree.partition import Partition
from jopes.distributions.tree.prepared import Prepared, Question, prepare
from jopes.distributions.tree.route import whole_schedule
from jopes.distributions.tree.schedule import Op
from jopes.distributions.tree.tables import packed, packed_size
from jopes.runtime import blas
from jopes.runtime.deferred import Deferred
from jopes.runtime.placement import put
from jopes.runtime.pytrees import static
from jopes.runtime.sizes import tile_for
from jopes.runtime.tiles import for_live_lanes, put_rows


def entries_of_a_lane(partition: Partition, pure: bool, dtype: np.dtype) -> int:
    schedule, width = whole_schedule(partition, pure), partition.width
    slots = schedule.environments * width**2 + schedule.amplitudes * width ** (1 if pure else 2)
    return slots + packed_size(partition.source_bond, dtype)


def _on_lanes(function: Callable[..., Array], shared: tuple[Any, ...], *by_lane: Array) -> Array:
    """`function(*shared, *by_lane)` for each lane, rescaled."""
    return jax.vmap(lambda *lane: rescale(function(*shared, *lane))[0])(*by_lane)


class _Slots(NamedTuple):
    """Results by slot and lane. When prefixes branch only `rows` is rearranged, not the data."""

    data: Inexact[Array, "slots lanes ..."]
    rows: Int[Array, "slots lanes"]

    def read(self, slot: Array, start: Array, count: int, size: int) -> Array:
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
    # The packed environment that the present subtree is weighed from.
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
    # Whether a measured subtree leaves a vector of amplitudes, and not a matrix.
    pure: bool = static()

    @classmethod
    def of(cls, tree: BinaryTree, top: AnyArray, question: Question) -> Self:
        def prepared() -> Prepared:
            with blas.threads_for(max(map(math.prod, tree.layout.classes))):
                return prepare(tree, top, question)

        return cls(tree, top, Deferred(prepared), question.pure)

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
            data = jnp.zeros((count, lanes, *[prepared.width] * rank), dtype)
            return _Slots(data, jnp.zeros((count, lanes), jnp.int32))

        num_environments, num_amplitudes = prepared.route.slots
        down, up = empty(num_environments, 2), empty(num_amplitudes, 1 if self.pure else 2)
        opened = jnp.zeros((lanes, packed_size(prepared.source_bond, dtype)), self.top.real.dtype)
        down = down.write(jnp.int32(0), jnp.int32(0), prepared.start[None])
        return _Envs(down, up, opened, *jnp.zeros((2, lanes), jnp.int32))

    def _operate(
        self, op: Op, kind: int, index: Array, start: Array, count: int, envs: _Envs
    ) -> _Envs:
        """Run line `index` of the route on `count` lanes."""
        _, _, x, _, out = self.prepared.value.route.table[index]
        if op == Op.OPEN:
            rho = envs.down.read(x, start, count, self.prepared.value.source_bond)
            return envs._replace(opened=put_rows(envs.opened, packed(rho), start))
        if op in (Op.LEAF, Op.UNREPORTED, Op.JOIN):
            amplitudes = self._amplitudes(op, kind, index, start, count, envs)
            return envs._replace(up=envs.up.write(out, start, amplitudes))
        matrices = self._environments(op, kind, index, start, count, envs)
        return envs._replace(down=envs.down.write(out, start, matrices))

    def _amplitudes(
        self, op: Op, kind: int, index: Array, start: Array, count: int, envs: _Envs
    ) -> Array:
        prepared, shape = self.prepared.value, (count, *envs.up.data.shape[2:])
        _, row, x, y, _ = prepared.route.table[index]
        if op == Op.LEAF:
            outcomes = lax.dynamic_slice_in_dim(envs.prefixes, start, count)
            return resize(prepared.tables.amplitudes(row, outcomes)[0], shape)
        if op == Op.UNREPORTED:
            # The gauge has made such a subtree an isometry.
            identity = jnp.eye(prepared.width, dtype=self.top.dtype)
            return jnp.broadcast_to(identity[0] if self.pure else identity, shape)
        tensor = prepared.tensor(kind, row)
        left = envs.up.read(x, start, count, tensor.shape[1])
        right = envs.up.read(y, start, count, tensor.shape[2])
        return _on_lanes(join, (tensor,), left, right)

    def _environments(
        self, op: Op, kind: int, index: Array, start: Array, count: int, envs: _Envs
    ) -> Array:
        prepared = self.prepared.value
        _, row, x, y, _ = prepared.route.table[index]
        bond = prepared.route.bonds[index]
        if op == Op.ROOT:
            left = envs.up.read(y, start, count, prepared.root.shape[1])
            return _on_lanes(environments.to_right, (prepared.root, None), left)
        tensors, channels = self.tree.stacks[kind], prepared.channels[kind]
        rho = envs.down.read(x, start, count, tensors.shape[1])
        if op == Op.LEFT:
            channel = None if channels is None else channels[row]
            return _on_lanes(environments.to_left, (tensors[row], channel), rho)
        if op == Op.LEFT_OF_RANK_ONE:
            return _on_lanes(environments.to_left_of_rank_one, (tensors[row], bond), rho)
        tensor, left = prepared.tensor(kind, row), envs.up.read(y, start, count, tensors.shape[2])
        if op == Op.RIGHT:
            return _on_lanes(environments.to_right, (tensor,), rho, left)
        return _on_lanes(environments.to_right_of_rank_one, (tensor, bond), rho, left)

    def _entries(self, op: Op, kind: int) -> int:
        """The size of the largest array that an operation makes for a lane."""
        prepared = self.prepared.value
        if op in (Op.LEAF, Op.UNREPORTED, Op.OPEN):
            return prepared.width**2
        shape = prepared.root.shape if op == Op.ROOT else self.tree.stacks[kind].shape[1:]
        quartic = prepared.channels[kind] is None if op == Op.LEFT else not self.pure
        return math.prod(shape) if quartic else max(shape) * max(shape[1:])

    def _next_subtree(self, position: UInt[Array, ""], live: Array, _: Array, envs: _Envs) -> _Envs:
        """Run the lines before the first position of a subtree."""
        route, lanes = self.prepared.value.route, len(envs.origins)
        # Before the first position all lanes are alike.
        live = jnp.where(position == 0, 1, live)

        def execute(index: Array, envs: _Envs) -> _Envs:
            for k, (op, kind) in enumerate(route.kinds):
                # Zero lanes for all kinds but one: unlike a switch, that works in place.
                needed = jnp.where(route.table[index, 0] == k, live, 0)
                update = functools.partial(self._operate, op, kind, index)
                envs = for_live_lanes(
                    update, envs, lanes, needed, tile_for(self._entries(op, kind))
                )
            return envs

        down, up = (_Slots(data, take(rows.T, envs.origins).T) for data, rows in envs[:2])
        lines = route.first_lines[position], route.first_lines[position + 1]
        envs = lax.fori_loop(*lines, execute, envs._replace(down=down, up=up))
        origins = jnp.where(position == 0, 0, jnp.arange(lanes, dtype=jnp.int32))
        return envs._replace(origins=origins, prefixes=jnp.zeros_like(origins))

    def marginalise(
        self, position: UInt[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        prepared, lanes, dim = self.prepared.value, len(envs.origins), self.tree.leaves.shape[2]
        live = jnp.asarray(lanes if live is None else live, jnp.int32)
        first_lines = prepared.route.first_lines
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
        prefixes = prefixes * self.prepared.value.route.dims[position] + choice.values.astype(
            jnp.int32
        )
        return envs._replace(origins=origins, prefixes=prefixes)
