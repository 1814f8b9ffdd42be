"""The operations that lead from each subtree of a tree to the next one with a reported site."""

import functools
from typing import Self

import numpy as np
from jaxtyping import Int

from jopes._numerics import AnyArray, resize
from jopes.distributions.tree.partition import Partition, rank_one_nodes
from jopes.distributions.tree.schedule import Op, Recursion, Schedule, Writer, totals
from jopes.runtime.pytrees import Record, static


@functools.lru_cache(maxsize=64)
def _schedule(partition: Partition, sites: frozenset[int], pure: bool) -> Schedule:
    """It starts with the environment of the root's left child in slot 0, or of a root subtree."""
    layout, writer = partition.layout, Writer(partition.layout)
    down, up = writer.down, writer.up
    reported = totals(layout, [leaf in sites for leaf in range(layout.num_leaves)])
    rank_one = rank_one_nodes(layout) if pure else set()

    def visit(node: int, env: int, needed: bool) -> Recursion:
        """The slot of the amplitude if that is `needed`. The caller's `env` is freed."""
        if node in partition.subtrees:
            down.used.remove(env)
            return read_subtree(node, env, needed)
        _, _, left, right = layout.inner(node)
        to_left = Op.LEFT_OF_RANK_ONE if node in rank_one else Op.LEFT
        to_right = Op.RIGHT_OF_RANK_ONE if node in rank_one else Op.RIGHT
        left_needed = needed or reported[right] > 0
        last_use = [] if reported[right] else [env]
        if not reported[left]:
            x = writer.unreported()
        elif left in partition.subtrees and partition.subtrees[left].source == node:
            down.used -= set(last_use)
            x = read_subtree(left, env, left_needed)
        else:
            below = writer.emit(to_left, node, env, 0, down.take(*last_use))
            x = yield visit(left, below, left_needed)
        onwards = to_right if reported[right] else None
        return (yield writer.finish_fork(node, env, x, needed, onwards, visit))

    def read_subtree(node: int, env: int, needed: bool) -> int:
        writer.emit(Op.OPEN, node, env, 0, 0)
        return writer.emit(Op.LEAF, node, 0, 0, up.take()) if needed else 0

    def visit_root() -> Recursion:
        _, _, left, right = layout.inner(layout.root)
        if reported[left]:
            x = yield visit(left, down.take(), reported[right] > 0)
        else:
            x = writer.unreported()
        if reported[right]:
            below = writer.emit(Op.ROOT, 0, 0, x, down.take())
            up.used.remove(x)
            yield visit(right, below, False)
        return 0

    return writer.segment(
        visit_root() if partition.above else visit(layout.root, down.take(), False)
    )


def whole_schedule(partition: Partition, pure: bool) -> Schedule:
    return _schedule(partition, frozenset(range(partition.layout.num_leaves - 1)), pure)


class Route(Record):
    """What is static here is that of all sites, so that any subset has the same."""

    # The lines of the program, padded to the length that any sites could need.
    table: Int[AnyArray, "lines 5"]
    # For each line, the bond above its node without padding.
    bonds: Int[AnyArray, " lines"]
    # A position executes the lines from its own entry to the next. Only a subtree's first position
    # has any.
    first_lines: Int[AnyArray, " positions"]
    # The number of values of each position.
    dims: Int[AnyArray, " positions"]
    kinds: tuple[tuple[Op, int], ...] = static()
    # How many slots the environments and the amplitudes need.
    slots: tuple[int, int] = static()

    @classmethod
    def of(cls, partition: Partition, dims: dict[int, int], pure: bool) -> Self:
        """`dims` has the number of values of each reported site, from left to right."""
        layout = partition.layout
        asked, whole = _schedule(partition, frozenset(dims), pure), whole_schedule(partition, pure)
        kinds = {*asked.kinds, *whole.kinds}
        if len(dims) < layout.num_leaves - 1:
            kinds.add((Op.UNREPORTED, 0))
        ordered = sorted(kinds)
        table = asked.table.copy()
        table[:, 0] = np.array([ordered.index(kind) for kind in asked.kinds])[table[:, 0]]
        bonds = np.array([layout.bond(node) for node in asked.nodes], np.int32)
        steps = [
            sum(site in dims for site in subtree.sites) for subtree in partition.subtrees.values()
        ]
        after_opening = np.repeat(asked.where(Op.OPEN) + 1, [count for count in steps if count])
        # Three lines for each inner node, and two for each subtree below them.
        lines, positions = 5 * len(partition.above) + 2, layout.num_leaves
        slots = max(asked.environments, whole.environments), max(asked.amplitudes, whole.amplitudes)
        return cls(
            table=resize(table, (lines, 5)),
            bonds=resize(bonds, [lines]),
            first_lines=resize(np.array([0, *after_opening], np.int32), [positions]),
            dims=resize(np.array(list(dims.values()), np.int32), [positions]),
            kinds=tuple(ordered),
            slots=slots,
        )
