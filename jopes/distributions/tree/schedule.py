"""The order of the operations on a binary tree, and the slots that hold their results."""

import enum
import functools
import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jopes.distributions.tree.binary import Layout


class Op(enum.IntEnum):
    """Environments come down from the root; amplitudes go up from the leaves."""

    LEAF = 0  # environment x -> amplitude of the value chosen
    UNREPORTED = 1  # -> amplitude of a subtree without a reported site
    JOIN = 2  # amplitudes x and y -> amplitude of their parent
    LEFT = 3  # environment x -> that of the left child
    RIGHT = 4  # environment x and amplitude y of the left child -> that of the right child
    # Only for exact conditionals, where a whole subtree takes the place of a leaf:
    LEFT_OF_RANK_ONE = 5  # as LEFT and RIGHT, where the environment x is a pure state
    RIGHT_OF_RANK_ONE = 6
    ROOT = 7  # amplitude y of the root's left child -> environment of its right child
    OPEN = 8  # environment x -> that from which the next subtree's values are weighed


class Schedule(NamedTuple):
    # Columns: index into `kinds`, row of the tensor in its stack, the slots x and y, the slot out.
    table: Int[np.ndarray, "operations 5"]
    # The operation and the class of its tensor.
    kinds: tuple[tuple[Op, int], ...]
    environments: int
    amplitudes: int
    # The node of each line.
    nodes: tuple[int, ...]

    def where(self, op: Op) -> Int[np.ndarray, " count"]:
        return np.flatnonzero([self.kinds[kind][0] == op for kind in self.table[:, 0]])


# A recursive visit: it yields its calls, gets their results, and returns a slot.
Recursion = Generator[Any, int, int]


class _Slots:
    """Which slots are in use at this point of a program, and how many it needs in all."""

    def __init__(self) -> None:
        self.used: set[int] = set()
        self.count = 1

    def take(self, *release: int) -> int:
        """A free slot. Inputs are released after it is taken, so nothing is written in place."""
        slot = next(k for k in itertools.count() if k not in self.used)
        self.used = (self.used | {slot}) - set(release)
        self.count = max(self.count, slot + 1)
        return slot


class Writer:
    """Collects the lines of a program, with slots for environments (`down`) and amplitudes."""

    def __init__(self, layout: Layout):
        self.layout = layout
        self.rows: list[tuple[Op, int, int, int, int, int]] = []
        self.nodes: list[int] = []
        self.down, self.up = _Slots(), _Slots()

    def emit(self, op: Op, node: int, x: int, y: int, out: int) -> int:
        """Add a line, and give back its slot `out`."""
        kind, row = self.layout.place(node) if Op.JOIN <= op < Op.ROOT else (0, node)
        self.rows.append((op, kind, row, x, y, out))
        self.nodes.append(node)
        return out

    def unreported(self) -> int:
        return self.emit(Op.UNREPORTED, 0, 0, 0, self.up.take())

    def finish_fork(
        self,
        node: int,
        env: int,
        left: int,
        needed: bool,
        to_right: Op | None,
        visit: Callable[[int, int, bool], Recursion],
    ) -> Recursion:
        """All that follows the left child of `node`, whose amplitude is in the slot `left`.

        `to_right` leads to the right child, or is None if that has no reported site. The result is
        the slot of the inner node's own amplitude, if that is `needed`.
        """
        if to_right is not None:
            below = self.emit(to_right, node, env, left, self.down.take(env))
            if not needed:
                self.up.used.remove(left)
            right = yield visit(self.layout.inner(node).right, below, needed)
        elif needed:
            right = self.unreported()
        return self.emit(Op.JOIN, node, left, right, self.up.take(left, right)) if needed else 0

    def segment(self, visit: Recursion) -> Schedule:
        """Drive a recursion that yields its calls: deep trees would overflow Python's stack."""
        calls = [visit]
        result: Any = None
        while calls:
            try:
                calls.append(calls[-1].send(result))
                result = None
            except StopIteration as done:
                calls.pop()
                result = done.value
        kinds = sorted({row[:2] for row in self.rows})
        table = np.array([(kinds.index(row[:2]), *row[2:]) for row in self.rows], np.int32)
        return Schedule(table, tuple(kinds), self.down.count, self.up.count, tuple(self.nodes))


def totals(layout: Layout, at_leaves: list[int]) -> list[int]:
    """For each node, the sum of `at_leaves` below it."""
    sums = list(at_leaves)
    for inner in layout.inner_nodes:
        sums.append(sums[inner.left] + sums[inner.right])
    return sums


@functools.lru_cache(maxsize=64)
def ascent(layout: Layout, ends: frozenset[int] = frozenset()) -> Schedule:
    """All leaves up to the root, where the inner nodes `ends` count as leaves.

    The larger child goes first, which needs the fewest slots.
    """
    writer, sizes = Writer(layout), totals(layout, [1] * layout.num_leaves)

    def visit(node: int) -> Recursion:
        if node < layout.num_leaves or node in ends:
            return writer.emit(Op.LEAF, node, 0, 0, writer.up.take())
        _, _, left, right = layout.inner(node)
        if sizes[left] >= sizes[right]:
            x, y = (yield visit(left)), (yield visit(right))
        else:
            y, x = (yield visit(right)), (yield visit(left))
        return writer.emit(Op.JOIN, node, x, y, writer.up.take(x, y))

    return writer.segment(visit(layout.root))


@functools.lru_cache(maxsize=64)
def descent(layout: Layout, sites: tuple[int, ...], to_root: bool) -> Schedule:
    """Visit the reported `sites` from left to right, from the root's environment in slot 0.

    Without `to_root`, amplitudes that no later site needs are left out.
    """
    writer, wanted = Writer(layout), set(sites)
    down, up = writer.down, writer.up
    reported = totals(layout, [leaf in wanted for leaf in range(layout.num_leaves)])

    def visit(node: int, env: int, needed: bool) -> Recursion:
        if node < layout.num_leaves:
            down.used.remove(env)
            return writer.emit(Op.LEAF, node, env, 0, up.take())
        _, _, left, right = layout.inner(node)
        if reported[left]:
            last_use = [] if reported[right] else [env]
            below = writer.emit(Op.LEFT, node, env, 0, down.take(*last_use))
            x = yield visit(left, below, needed or reported[right] > 0)
        else:
            x = writer.unreported()
        to_right = Op.RIGHT if reported[right] else None
        return (yield writer.finish_fork(node, env, x, needed, to_right, visit))

    return writer.segment(visit(layout.root, down.take(), to_root))


def execute(
    table: Int[np.ndarray, "operations 5"],
    branches: Sequence[Callable[..., tuple[Any, ...]]],
    slots: Inexact[Array, "slots *lanes width"],
    extras: Any = None,
) -> tuple[Inexact[Array, "*lanes width"], Int[Array, "*lanes"], Any]:
    """Run a program on vectors: its last result, that one's binary exponent, and all outputs.

    A branch takes (row, x, y, the line's extra), and gives (result, exponent, output).
    """

    def step(carry: tuple[Array, Array], line: Any) -> tuple[tuple[Array, Array], Any]:
        (slots, total), ((kind, row, x, y, out), extra) = carry, line
        operands = row, slots[x], slots[y], extra
        result, exponent, output = lax.switch(kind, branches, *operands)
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), output

    start = slots, jnp.zeros(slots.shape[1:-1], jnp.int32)
    # Unsigned, which spares the compiler the wrapping of negative indices.
    (slots, total), outputs = lax.scan(step, start, (table.astype(np.uint32), extras))
    return slots[table[-1, -1]], total, outputs
