"""A frontier of any width, in bounded memory: one that outgrows its lanes goes on in parts.

The latest parts go first, so that few wait at any time, and threads share them.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from jopes._numerics import AnyArray, resize
from jopes.distributions.pausing import Cursor, PausingScan
from jopes.distributions.scan import CanonicalForm
from jopes.runtime.compiling import kernel
from jopes.runtime.machine import on_cpu
from jopes.runtime.sizes import rounded_bond
from jopes.runtime.threads import branching
from jopes.samplers import frontier
from jopes.samplers.frontier import Frontier, Loss, LossByLane, Part
from jopes.samplers.search.found import LeftOut, Overflow

T = TypeVar("T")

# Each part fills at most this share of the lanes, so that it can grow before it is split again.
_FILL = 0.75

_trace_back_on_device = kernel(eager=True, static_argnums=2)(frontier.trace_back)
_sum_on_device = kernel(eager=True)(LossByLane.summed)


class Arrived(NamedTuple):
    """A part that has made the last step."""

    live: int
    # Off the CPU these stay on the device, with some spare rows.
    values: Int[AnyArray, "rows steps"]
    frontier: Frontier
    environments: AnyArray


class _Job(NamedTuple):
    search: "Search"
    cursor: Cursor
    # After a pause, the parts to go on with.
    parts: list[Part]


class Search(Generic[T]):
    def __init__(
        self,
        form: CanonicalForm,
        lanes: int,
        log_threshold: float,
        most: int,
        keep: Callable[[Arrived], T],
        *,
        room: int = 0,
        lists_leaves: bool = True,
    ):
        """It overflows beyond `most` prefixes of one length. `keep` takes each arrived part."""
        self._form, self._most, self._keep = form, most, keep
        self._lanes = lanes = max(lanes, form.width)
        xs, y = frontier.steps_of(form, lists_leaves), np.zeros(lanes, np.int32)
        self._scan = PausingScan(form, frontier.visit_in_parts, xs, y, lanes)
        self._start = frontier.start(form, lanes, log_threshold, room)
        # For each position, how many prefixes each part has held there: a list, as threads share
        # it.
        self._held = collections.defaultdict[int, list[int]](list)
        self.kept: list[T] = []
        self.left_out: list[LeftOut] = []

    @property
    def width(self) -> int:
        return max(map(sum, self._held.values()))

    def _note(self, first_position: int, counts: list[int]) -> None:
        for position, count in enumerate(counts, first_position):
            self._held[position].append(count)
            if sum(self._held[position]) > self._most:
                raise Overflow

    def _work(self, cursor: Cursor, parts: list[Part]) -> tuple[list[T | LeftOut], list[_Job]]:
        if len(parts) > 1:  # one copy at a time, since a wide site can make many parts
            return [], [_Job(self, cursor.copy(), parts[:1]), _Job(self, cursor, parts[1:])]
        if parts:
            # The first part keeps the account so far.
            lost = self._start.lost if parts[0].first else cursor.carry.lost
            cursor = cursor._replace(carry=cursor.carry._replace(part=parts[0], lost=lost))
        cursor = self._scan.advance(cursor, self._note)
        if self._scan.has_paused(cursor):
            return [], [_Job(self, cursor, self._parts(cursor))]
        if not cursor.live:
            return [self._left_out(cursor)], []
        rows = cursor.live if on_cpu() else min(rounded_bond(cursor.live, False), self._lanes)
        values = self._values(self._form.by_step(*cursor.ys), np.arange(rows, dtype=np.int32))
        arrived = Arrived(cursor.live, values, cursor.carry, self._scan.environments(cursor))
        return [self._left_out(cursor), self._keep(arrived)], []

    def _parts(self, paused: Cursor) -> list[Part]:
        """Even parts of the children, each with its share of the room."""
        children, room = paused.live, int(paused.carry.room)
        count = math.ceil(children / (_FILL * self._lanes))
        edges = [children * k // count for k in range(count + 1)]
        return [
            Part(*np.array([a, b - a, room * b // children - room * a // children], np.int32))
            for a, b in itertools.pairwise(edges)
        ]

    def _values(self, cells: AnyArray, lanes: Int[np.ndarray, " count"]) -> AnyArray:
        trace_back = frontier.trace_back if on_cpu() else _trace_back_on_device
        return trace_back(cells, lanes, self._form.width)

    def _left_out(self, cursor: Cursor) -> LeftOut:
        lost = cursor.carry.lost
        loss = LossByLane(*map(np.asarray, lost)).summed() if on_cpu() else _sum_on_device(lost)
        pruned, hidden = map(Loss._make, zip(*(x.tolist() for x in loss), strict=True))
        path = functools.partial(self._path_to, cursor.ys, hidden.step, hidden.lane)
        return LeftOut(*pruned[:2], *hidden[:2], path if hidden.log_heaviest > -math.inf else None)

    def _path_to(self, ys: tuple[AnyArray, ...], step: int, lane: int) -> Int[np.ndarray, " steps"]:
        cells, lanes = self._form.by_step(*ys)[:step], np.array([lane], np.int32)
        prefix = np.asarray(self._values(cells, lanes))[0] if step else np.zeros(0, int)
        return resize(prefix, [len(self._form.dims)])


def run(*searches: Search) -> None:
    """Fill in their `kept`, in lexicographic order, and their `left_out`."""

    def work(job: _Job) -> tuple[tuple[Search, list], list[_Job]]:
        results, later = job.search._work(job.cursor, job.parts)
        return (job.search, results), later

    roots = (_Job(search, search._scan.start(search._start), []) for search in searches)
    for search, results in branching(work, *roots):
        search.left_out += results[:1]
        search.kept += results[1:]
