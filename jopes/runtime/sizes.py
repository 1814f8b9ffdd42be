"""Round sizes up to a few values, so that a new state or question seldom needs a new program."""

import itertools

import jax

_BATCH_BYTES = 24 * 2**20
_MAX_LANES = 2048
# Those two suit a CPU's caches. An accelerator has the memory, and pays for each launch.
_ACCELERATOR_FACTOR = 16

# Lanes that never meet go through a block in this many tiles, which stay in the cache.
TILES_IN_A_BATCH = 4
# A flood's tile stays in a CPU's smallest cache, and its lanes in the next.
_FLOOD_BYTES, _FLOOD_LANES, _FLOOD_TILE, _FLOOD_ROOM = 2**22, 4096, 128, 2**15

_BLOCK_BYTES, _MAX_BLOCK_SITES = 2**22, 64


def power_of_two(size: int) -> int:
    """The least one that is at least `size`."""
    return 1 << (size - 1).bit_length()


def _power_of_two_within(size: int) -> int:
    """The greatest one that is at most `size`."""
    return power_of_two(size + 1) // 2


def rounded_bond(bond: int, fine: bool) -> int:
    """4, 8, 16, 24, 32, 48, 64, and then four sizes to a doubling.

    Work that grows as the cube of the bond wants the `fine` sizes from the start.
    """
    if bond <= 4:
        return power_of_two(max(bond, 2)) if fine else 4
    doubling = power_of_two(bond) // 2
    step = max(doubling // 4, 4) if fine or bond > 64 else max(doubling // 2, 8)
    return -(-bond // step) * step


def sites_in_a_block(site_bytes: int) -> int:
    """Enough to be worth a call, and few enough that padding the last block costs little."""
    return min(max(_BLOCK_BYTES // power_of_two(site_bytes), 1), _MAX_BLOCK_SITES)


def lanes_that_fit(lane_bytes: int) -> int:
    """As many lanes as keep the working memory modest."""
    lanes = _power_of_two_within(min(max(_BATCH_BYTES // lane_bytes, 16), _MAX_LANES))
    # Just above a power of two, at which transposing would hit the same cache lines again.
    return lanes * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR) + 8


def flood_sizes(prefix_bytes: int) -> tuple[int, int, int]:
    """The most prefixes in a stage of one call, in a tile of that, and in all its stages."""
    lanes = min(_power_of_two_within(max(_FLOOD_BYTES // prefix_bytes, _FLOOD_TILE)), _FLOOD_LANES)
    if jax.default_backend() == "cpu":
        return lanes, _FLOOD_TILE, _FLOOD_ROOM
    return lanes * _ACCELERATOR_FACTOR, lanes, _FLOOD_ROOM * _ACCELERATOR_FACTOR


def shares(count: int, lanes: int) -> list[slice]:
    """Cut `count` rows into parts of at most `lanes`, so that two threads finish together."""
    tile = lanes // TILES_IN_A_BATCH
    tiles = -(-count // tile)
    parts = min(2 * -(-tiles // (2 * TILES_IN_A_BATCH)), tiles)
    edges = [min(tiles * k // parts * tile, count) for k in range(1, parts + 1)]
    return [slice(*pair) for pair in itertools.pairwise([0, *edges])]
