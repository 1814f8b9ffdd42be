"""Steer a flood from the head to the last stage, in legs that threads share.

The *front* is the prefixes that a leg has passed on. One that is too large for the next leg is cut
into parts, which go on by themselves. The caller *digests* each leg into what it wants to keep.
"""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int, UInt8

from jopes._numerics import host_zeros, resize
from jopes.distributions.merged.form import Body, Merged
from jopes.runtime.buffers import borrowed
from jopes.runtime.threads import branching
from jopes.samplers.flood.leg import Sizes, Space, run_leg

Digest = TypeVar("Digest")

# A leg gets random numbers for its prefixes to grow this much.
_GROWTH = 8
# When a front outgrows the lanes, each of its parts fills at most this share of them.
_FILL = 0.7


class Overflow(Exception):
    """More prefixes of one length have passed than the limit allows."""


class Front(NamedTuple):
    """Prefixes of one length, in lexicographic order."""

    # Each one's word of the head, and its later words.
    first: Int[np.ndarray, " count"]
    later: UInt8[np.ndarray, "count stages"]
    vectors: Float[np.ndarray, "count bond"]
    # The time left after each one's first draw. Further draws come at the rate of its mass.
    times: Float[np.ndarray, " count"]

    @staticmethod
    def joined(fronts: Sequence["Front"]) -> "Front":
        if len(fronts) == 1:
            return fronts[0]
        return Front(*map(np.concatenate, zip(*fronts, strict=True)))

    @property
    def stage(self) -> int:
        """The stage that the prefixes enter next."""
        return 1 + self.later.shape[1]


class Leg(NamedTuple):
    """What a leg has found. Its prefixes are numbered on from one stage to the next."""

    first_stage: int
    # How many prefixes entered each stage, and how many left the last.
    sizes: list[int]
    probs: Float[np.ndarray, "prefixes words"]
    # The cells that passed.
    cells: Int[np.ndarray, " passed"]

    @property
    def last_cells(self) -> Int[np.ndarray, " count"]:
        return self.cells[len(self.cells) - self.sizes[-1] :]


class Job(NamedTuple):
    """A leg that is still to be run."""

    flood: "Flood"
    # None for the empty prefix.
    front: Front | None
    rng: np.random.Generator | None


class Flood(Generic[Digest]):
    def __init__(
        self,
        merged: Merged,
        digest: Callable[[Leg, Front | None], Digest],
        *,
        floor: float = 0.0,
        limit: float = math.inf,
        time: float = 0.0,
    ):
        """It follows the prefixes above `floor`, and overflows beyond `limit` of one length.

        Run with a generator, it follows only those that independent draws take: one draw, and a
        Poisson number of others with the mean `time`. `digest` gets each leg, and the whole
        outcomes if the leg has reached them.
        """
        self._merged, self._digest, self._floor, self._time = merged, digest, floor, time
        self._limit = limit
        # For each stage, how many prefixes each leg has passed on: a list, as threads share it.
        self._passed = collections.defaultdict[int, list[int]](list)

    @property
    def width(self) -> int:
        """The most prefixes of one length that have passed."""
        return max(map(sum, self._passed.values()))

    def advance(
        self, front: Front | None, rng: np.random.Generator | None
    ) -> tuple[Digest, list[Job]]:
        """Run one leg from `front`. Returns its digest, and the legs that follow it."""
        body = self._merged.body
        if front is None or body is None:
            leg, front = self._head(rng)
        else:
            leg, front = self._leg(body, front, rng)
        for stage, size in enumerate(leg.sizes[1:], leg.first_stage):
            self._passed[stage].append(size)
            if sum(self._passed[stage]) > self._limit:
                raise Overflow
        if body is None or front.stage == len(self._merged.stages):
            return self._digest(leg, front), []
        parts = _parts(front, Sizes.of(body.blocks[0]).lanes)
        rngs = [rng] * len(parts) if rng is None or len(parts) == 1 else rng.spawn(len(parts))
        return self._digest(leg, None), [Job(self, *own) for own in zip(parts, rngs, strict=True)]

    def _head(self, rng: np.random.Generator | None) -> tuple[Leg, Front]:
        probs, body = self._merged.head, self._merged.body
        cells = np.flatnonzero(probs > max(self._floor, self._merged.cutoff))
        times = np.zeros(len(cells))
        if rng is not None:  # the race of `run_leg`, among the few that are left
            arrivals = rng.standard_exponential(len(cells)) / probs.take(cells)
            times = self._time - (arrivals - arrivals.min())
            reached = np.flatnonzero(times >= 0)
            cells, times = cells.take(reached), times.take(reached)
        vectors = np.empty((len(cells), 0)) if body is None else body.start.take(cells, axis=0)
        front = Front(cells, np.empty((len(cells), 0), np.uint8), vectors, times)
        return Leg(0, [1, len(cells)], probs[None].copy(), cells), front

    def _leg(self, body: Body, front: Front, rng: np.random.Generator | None) -> tuple[Leg, Front]:
        number, first = divmod(front.stage - 1, len(body.blocks[0]))
        block, count = body.blocks[number], len(front.first)
        stages = min(len(block) - first, len(self._merged.stages) - front.stage)
        sizes = Sizes.of(block)
        shapes, room = sizes.shapes(block), sizes.room
        waits = host_zeros(*shapes.weights)
        if rng is not None:  # the leg ends where its random numbers do
            room = min(room, count + min(_GROWTH * count, sizes.lanes) * (stages - 1))
            rng.standard_exponential(out=waits[:room], dtype=waits.dtype)
        times = (front.times * body.unit).astype(block.dtype)
        start = resize(front.vectors, (sizes.lanes, block.shape[1])), resize(times, [sizes.lanes])
        plan = np.array([first, first + stages, count, room], np.uint32)
        limits = np.array([self._floor / body.unit, self._merged.cutoff], block.dtype)
        with borrowed(shapes, body.device) as loan:
            loan.arrays = run_leg(sizes.tile, loan.arrays, block, start, waits, plan, limits)
            return _read(Space._make(map(np.asarray, loan.arrays)), front, body.unit)


def run(*floods: Flood[Digest], rng: np.random.Generator | None = None) -> list[list[Digest]]:
    """For each, the digests of its legs. Those that share a stage are in lexicographic order."""

    def advance(job: Job) -> tuple[tuple[Flood, Digest], list[Job]]:
        digest, later = job.flood.advance(job.front, job.rng)
        return (job.flood, digest), later

    legs = branching(advance, *(Job(flood, None, rng) for flood in floods))
    return [[digest for owner, digest in legs if owner is flood] for flood in floods]


def _parts(front: Front, lanes: int) -> list[Front]:
    """`front` in even parts that fit the lanes, and in none if it is empty."""
    count = len(front.first)
    pieces = min(count, 1) if count <= lanes else math.ceil(count / (_FILL * lanes))
    edges = [0, *(count * k // pieces for k in range(1, pieces + 1))]
    return [Front._make(x[a:b] for x in front) for a, b in itertools.pairwise(edges)]


def _read(space: Any, front: Front, unit: float) -> tuple[Leg, Front]:
    """Copy a leg's results, since the space is used again."""
    done, words = int(space.sizes[-1]), space.weights.shape[1]
    sizes = space.sizes[: done + 1].tolist()
    prefixes, left = sum(sizes[:-1]), sizes[-1]
    cells = space.cells[: prefixes + left].astype(np.intp)
    # Follow those that left the last stage back to the front, and note their words on the way.
    taken, origins = np.empty((done, left), np.uint8), np.arange(prefixes, prefixes + left)
    for row in taken[::-1]:
        own = cells.take(origins)
        origins = own // words
        row[:] = own - origins * words
    later = np.concatenate([front.later.take(origins, axis=0), taken.T], axis=1)

    last_area = done % 2 * (len(space.times) // 2)
    vectors, times = (x[last_area : last_area + left] for x in (space.vectors, space.times))
    after = Front(front.first.take(origins), later, vectors.copy(), times.astype(float) / unit)
    probs = np.multiply(space.weights[:prefixes], unit, dtype=float)
    return Leg(front.stage, sizes, probs, cells[sizes[0] :]), after
