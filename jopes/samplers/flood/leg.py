"""The compiled loop of a flood: as many stages as fit, with the prefixes that pass packed tight.

A *leg* is one call of this loop, a stretch of the flood's way. It takes some prefixes through some
stages, and ends early once more have passed than its arrays hold. A *cell* is a prefix with one
more word, numbered `prefix * words + word`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from jopes._numerics import AnyArray, largest, take, total
from jopes.distributions.merged.form import extend
from jopes.runtime.compiling import kernel
from jopes.runtime.sizes import flood_sizes
from jopes.runtime.tiles import put_rows

Index = UInt[Array, ""]


class Space(NamedTuple):
    """The arrays that a leg works in, and leaves its results in."""

    # Two areas, of which each stage reads one and writes the other.
    vectors: Float[Array, "rows bond"]
    times: Float[Array, " rows"]
    # For each prefix of the leg, stage by stage: its words' weights, and the cell it came from.
    weights: Float[Array, "prefixes words"]
    cells: Int[Array, " prefixes_and_more"]
    # How many prefixes entered each stage. The last entry is the number of stages done.
    sizes: Int[Array, " stages"]


class Sizes(NamedTuple):
    """The most prefixes in a stage of a leg, in a tile of that, and in all its stages."""

    lanes: int
    tile: int
    room: int

    @staticmethod
    def of(block: Float[Array, "stages bond words_times_bond"]) -> "Sizes":
        return Sizes(*flood_sizes(block.shape[2] * block.dtype.itemsize))

    def shapes(self, block: Float[Array, "stages bond words_times_bond"]) -> Any:
        """A `Space` that holds the shape and the dtype of each array in its place."""
        stages, bond, columns = block.shape
        words, real, whole = columns // bond, block.dtype, np.dtype(np.int32)
        area = words * (self.lanes + self.tile)
        vectors, times = ((2 * area, bond), real), ((2 * area,), real)
        weights, cells = ((self.room + self.tile, words), real), ((self.room + area,), whole)
        sizes = (stages + 2,), whole
        return Space._make([vectors, times, weights, cells, sizes])


class _Progress(NamedTuple):
    # The stages done, the prefixes that enter the next, and those that entered all earlier ones.
    done: Index
    entering: Index
    before: Index
    space: Space


def _race(
    weights: Float[AnyArray, " words"],
    waits: Float[AnyArray, " words"],
    time: Float[AnyArray, ""],
    limits: Any,
) -> tuple[Bool[AnyArray, " words"], Float[AnyArray, " words"]]:
    """Which words of a prefix pass, and how much `time` is left to each after its first draw.

    Draws come to each word at the rate of its weight, so its first one after `waits / weights`.
    The earliest of them is the draw that reached the prefix. With no waits, only the floor counts.
    """
    floor, cutoff = limits
    allowed = weights > jnp.maximum(floor, cutoff * total(weights))
    lead = jnp.where(allowed, -waits / weights, -jnp.inf)
    left = time - (largest(lead) - lead)
    return allowed & (left >= 0), left


@kernel(steered=True, whole_loops=True, static_argnums=0, donate_argnums=1)
def run_leg(
    tile: int,
    space: Space,
    block: Float[Array, "stages bond words_times_bond"],
    start: tuple[Float[AnyArray, "lanes bond"], Float[AnyArray, " lanes"]],
    waits: Float[AnyArray, "prefixes words"],
    plan: UInt[AnyArray, "4"],
    limits: Float[AnyArray, "2"],
) -> Space:
    """Take `count` prefixes from stage `first` to `stop`, or until they outgrow lanes or room.

    `start` has their vectors and times. `waits` and `limits` are those of `_race`.
    """
    first, stop, count, room = plan
    lanes, words = len(start[1]), waits.shape[1]
    area = len(space.times) // 2
    # The cells that pass are copied in pieces of this size, of which a tile mostly needs one.
    piece = tile + tile // 4

    def rows(x: Array, at: Index, size: int) -> Array:
        return lax.dynamic_slice_in_dim(x, at, size)

    def take_stage(progress: _Progress) -> _Progress:
        done, count, before, space = progress
        stage = lax.dynamic_index_in_dim(block, first + done, keepdims=False)
        source = done % 2 * area
        target = area - source

        def take_tile(index: Index, loop: tuple[Index, Space]) -> tuple[Index, Space]:
            (kept, space), at = loop, index * tile
            longer, weights = extend(rows(space.vectors, source + at, tile), stage)
            own = weights, rows(waits, before + at, tile), rows(space.times, source + at, tile)
            passes, times = jax.vmap(_race, (0, 0, 0, None))(*own, limits)
            in_use = at + jnp.arange(tile, dtype=np.uint32) < count
            places, passed = _packed((passes & in_use[:, None]).ravel(), piece)

            def keep_piece(index: Index, space: Space) -> Space:
                own, to = rows(places, index * piece, piece), kept + index * piece
                cells = own + ((before + at) * words).astype(np.int32)
                return space._replace(
                    vectors=put_rows(space.vectors, take(longer, own), target + to),
                    times=put_rows(space.times, take(times.ravel(), own), target + to),
                    cells=put_rows(space.cells, cells, before + count + to),
                )

            space = _repeat(passed, piece, keep_piece, space)
            space = space._replace(weights=put_rows(space.weights, weights, before + at))
            return kept + passed, space

        kept, space = _repeat(count, tile, take_tile, (np.uint32(0), space))
        sizes = put_rows(space.sizes, kept[None].astype(np.int32), done + 1)
        return _Progress(done + 1, kept, before + count, space._replace(sizes=sizes))

    def goes_on(progress: _Progress) -> Array:
        done, count, before, _ = progress
        return (first + done < stop) & (count > 0) & (count <= lanes) & (before + count <= room)

    zero = jnp.uint32(0)
    vectors, times = put_rows(space[:2], start, zero)
    sizes = space.sizes.at[0].set(count.astype(np.int32))
    space = space._replace(vectors=vectors, times=times, sizes=sizes)
    done, _, _, space = lax.while_loop(goes_on, take_stage, _Progress(zero, count, zero, space))
    return space._replace(sizes=space.sizes.at[-1].set(done.astype(np.int32)))


def _repeat(count: Index, size: int, step: Any, loop: Any) -> Any:
    """Call `step` for as many pieces of `size` as hold `count`."""
    return lax.fori_loop(np.uint32(0), (count + (size - 1)) // size, step, loop)


def _packed(chosen: Bool[Array, " cells"], piece: int) -> tuple[Int[Array, " _"], Index]:
    """Where the `chosen` are, padded to whole pieces, and how many there are."""
    rank, size = jnp.cumsum(chosen, dtype=np.int32), -(-len(chosen) // piece) * piece
    places = jnp.zeros(size, np.int32).at[jnp.where(chosen, rank - 1, size)]
    cells = jnp.arange(len(chosen), dtype=np.int32)
    return places.set(cells, mode="drop", wrap_negative_indices=False), rank[-1].astype(np.uint32)
