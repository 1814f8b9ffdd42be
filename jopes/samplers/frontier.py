"""Complete any number of prefixes that the host holds, for searches that it steers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes.distributions.base import Distribution
from jopes.distributions.sweep import Sweep, outcome_dtype
from jopes.samplers.devices import Devices
from jopes.samplers.rounds import complete, lanes_for
from jopes.samplers.streams import host_uniform, numbers_needed
from jopes.samplers.walk import IDLE, Prefixes


class Completed(NamedTuple):
    """The first fields of `Paths`, on the host."""

    values: Int[np.ndarray, "count steps"]
    gaps: Float[np.ndarray, "count cells"]
    leaves: Float[np.ndarray, "count last"]
    hidden: Float[np.ndarray, " count"]


def root(sweep: Sweep) -> tuple[Int[np.ndarray, "1 steps"], Int[np.ndarray, "1"]]:
    """The values and the depth of the empty prefix."""
    return np.zeros((1, len(sweep.dims)), outcome_dtype(sweep.dims)), np.zeros(1, np.int32)


def completions(
    distribution: Distribution,
    sweep: Sweep,
    values: Int[np.ndarray, "count steps"],
    depths: Int[np.ndarray, " count"],
    rng: np.random.Generator | None,
    devices: Devices,
) -> Iterator[tuple[slice, Completed]]:
    """For one batch of the prefixes after another: its place, and its paths."""
    lanes = lanes_for(distribution, len(depths) // devices.count)
    size = lanes * devices.count
    for start in range(0, len(depths), size):
        part = slice(start, min(start + size, len(depths)))
        count = part.stop - start

        def dealt(array: np.ndarray, fill: int) -> Any:
            whole = np.full((size, *array.shape[1:]), fill, array.dtype)
            whole[: len(array)] = array
            return devices.put(whole.reshape(lanes, devices.count, *array.shape[1:]).swapaxes(0, 1))

        prefixes = Prefixes(dealt(values[part], 0), dealt(depths[part].astype(np.int32), IDLE))
        numbers = None
        if rng is not None:
            shape = devices.count, numbers_needed(sweep), lanes
            numbers = devices.put(host_uniform(rng, shape, sweep.dtype))
        paths = complete(devices, sweep, prefixes, numbers)
        by_lane = (devices.fetch(x).swapaxes(0, 1) for x in paths[: len(Completed._fields)])
        yield part, Completed(*(x.reshape(size, *x.shape[2:])[:count] for x in by_lane))
