"""On the host: how many numbers a round draws, and which of its tiles takes each."""

import math

import numpy as np
from jaxtyping import Float, Int

from jopes.distributions.base import Distribution
from jopes.samplers.devices import Devices
from jopes.samplers.walk import IDLE

_LEAST_TILES, _MOST_TILES = 4, 32
# Below this much work on the network, a round costs the same however little it draws.
_CHEAP_ENTRIES, _LEAST_DRAWS = 2**17, 32
# A tile of fewer steps is done before another thread has woken up.
_THREAD_STEPS = 8192


def round_size(
    distribution: Distribution, outcomes: int, useful: float, lanes: int, devices: Devices
) -> int:
    """Early rounds are small, since most of a large one would land on the same peaks."""
    least = min(max(_CHEAP_ENTRIES // distribution._lane_entries, _LEAST_DRAWS), lanes)
    wanted = max(min(2 * outcomes, useful), least)
    if devices.mesh is not None or not outcomes or lanes * distribution.num_sites < _THREAD_STEPS:
        return int(min(wanted, lanes * devices.count))
    # Tiles come in full pairs, less a little since they end where blocks do.
    tiles = min(max(2 * (outcomes // (16 * lanes)), _LEAST_TILES), _MOST_TILES)
    return min(math.ceil(wanted / (2 * least)) * 2 * least, tiles * lanes) * 31 // 32


def plan(
    rng: np.random.Generator, block_mass: Float[np.ndarray, " blocks"], draws: int, lanes: int
) -> Int[np.ndarray, "tiles lanes"]:
    """The blocks that at most `draws` sorted numbers fall in, padded with `IDLE`.

    No block lies in two tiles. So the tiles share no gap, and can be walked side by side.
    """
    weights = np.exp(block_mass - block_mass.max())
    ends = weights.cumsum()
    # The heaviest block should not overflow a tile.
    draws = min(draws, max(lanes, int(0.75 * lanes * ends[-1])))
    blocks = ends.searchsorted((1 - np.sort(rng.random(draws))[::-1]) * ends[-1])
    tiles = []
    while len(blocks):
        stop = len(blocks) if len(blocks) <= lanes else blocks.searchsorted(blocks[lanes]) or lanes
        tiles.append(np.full(lanes, IDLE, np.int32))
        tiles[-1][:stop] = blocks[:stop]
        blocks = blocks[blocks.searchsorted(blocks[stop - 1], side="right") :]
    return np.array(tiles)
