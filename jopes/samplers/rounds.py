"""Run superiterations from the host, on a table that grows and may be spread over devices.

A round is three compiled parts, so that a larger table does not compile the network's part again.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jopes.distributions.base import Distribution
from jopes.distributions.sweep import Sweep
from jopes.samplers import table as tables
from jopes.samplers.devices import Devices
from jopes.samplers.exploration import Ledger
from jopes.samplers.plan import plan
from jopes.samplers.streams import host_uniform, numbers_needed
from jopes.samplers.table import Table
from jopes.samplers.threads import side_by_side
from jopes.samplers.walk import IDLE, Paths, Prefixes, walk

_SMALL_BATCH = 376
_FIRST_CAPACITY = 65536
# A table grows fourfold up to this size, to compile few sizes, and then twofold, to save memory.
_MODEST_BYTES = 2**28


def lanes_for(distribution: Distribution, paths: int) -> int:
    """One of two batch sizes, for work of up to `paths` on each device."""
    lanes = distribution._lanes
    return min(_SMALL_BATCH, lanes) if paths <= 8 * _SMALL_BATCH else lanes


class Totals(NamedTuple):
    """The work of a round and the state after it, with an entry for each device."""

    draws: Int[np.ndarray, " devices"]
    contractions: Int[np.ndarray, " devices"]
    rows: Int[np.ndarray, " devices"]
    outcomes: Int[np.ndarray, " devices"]
    coverage: Float[np.ndarray, " devices"]
    log_open: Float[np.ndarray, " devices"]
    log_hidden: Float[np.ndarray, " devices"]


@functools.partial(jax.jit, static_argnums=(0, 2))
def _empty(devices: Devices, sweep: Sweep, capacity: int) -> Table:
    def start(_: None, sweep: Sweep) -> tuple[Table, None]:
        return tables.empty(sweep, capacity, devices.index() == 0), None

    return devices.run(start, None, sweep)[0]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _restore(devices: Devices, parts: tuple[Array, ...]) -> Table:
    return devices.run(lambda own: (tables.from_rows(*own), None), parts)[0]


@functools.partial(jax.jit, static_argnums=(0, 2))
def _grow(devices: Devices, table: Table, capacity: int) -> Table:
    return devices.run(lambda own: (tables.grow(own, capacity), None), table)[0]


_enter = jax.jit(tables.enter, donate_argnums=0)


@functools.partial(jax.jit, static_argnums=(0, 5), donate_argnums=1)
def _deal(devices: Devices, table: Table, sweep: Sweep, seed: Any, draws: Any, lanes: int) -> Any:
    def deal(own: Table, sweep: Sweep, seed: Array, draws: Array) -> tuple[Any, None]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return tables.deal(own, sweep, key, draws, lanes, devices), None

    return devices.run(deal, table, sweep, seed, draws)[0]


@functools.partial(jax.jit, static_argnums=0)
def complete(devices: Devices, sweep: Sweep, prefixes: Prefixes, numbers: Array | None) -> Paths:
    """`walk`, with each device's own prefixes and numbers."""
    return devices.run(lambda own, sweep: (walk(sweep, *own), None), (prefixes, numbers), sweep)[0]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _record(devices: Devices, table: Table, paths: Paths) -> tuple[Table, Any]:
    def record(own: tuple[Table, Paths]) -> tuple[Table, Any]:
        table = tables.record(*own)
        totals = own[1].contractions, table.rows, table.outcomes, table.coverage
        return table, devices.gather((*totals, table.log_open, table.log_hidden))

    return devices.run(record, (table, paths))


class Rounds:
    """The table of one call of `explore`."""

    def __init__(self, sweep: Sweep, devices: Devices, max_bytes: int, ledger: Ledger | None):
        self.sweep, self.devices = sweep, devices
        # No table needs more rows than there are prefixes.
        self.possible_rows = math.prod(sweep.dims[:-1])
        self._row_bytes = tables.row_bytes(sweep)
        self._max_rows = max(max_bytes // self._row_bytes, 1)
        self.rows = np.zeros(devices.count, np.int32)
        if ledger is None or not len(ledger.values):
            self.capacity = self._capacity_for(1)
            self._table = _empty(devices, sweep, self.capacity)
            return
        self.rows[:] = [len(ledger.values[k :: devices.count]) for k in range(devices.count)]
        most = int(self.rows.max())
        self.capacity = max(self._capacity_for(most), tables.round_up(most))
        parts = []
        for array, fill in zip(ledger, (0, -np.inf, -np.inf), strict=True):
            part = np.full((devices.count, self.capacity, array.shape[1]), fill, array.dtype)
            for k, rows in enumerate(self.rows):
                part[k, :rows] = array[k :: devices.count]
            parts.append(devices.put(part))
        self._table = _restore(devices, (*parts, devices.put(self.rows.copy())))

    def _capacity_for(self, rows: int) -> int:
        modest = max(_MODEST_BYTES // self._row_bytes, 4)
        capacity = min(_FIRST_CAPACITY, max(modest // 16, 1))
        while capacity < rows:
            capacity *= 4 if 2 * capacity <= modest else 2
        return tables.round_up(min(capacity, self._max_rows, self.possible_rows))

    def make_room(self, draws: int, paths: int) -> Int[np.ndarray, " devices"]:
        """Share `draws` among the devices, and grow as far as allowed. Returns what fits.

        `paths` is how many rows each device is likely to need in the end.
        """
        fullest_first = np.argsort(np.argsort(-self.rows))
        shares = ((draws + fullest_first) // self.devices.count).astype(np.int32)
        wanted = min(int((self.rows + shares).max()), self.possible_rows)
        if wanted > self.capacity and (capacity := self._capacity_for(wanted)) > self.capacity:
            if wanted <= (enough := 1 << (paths - 1).bit_length()):
                capacity = min(capacity, tables.round_up(enough))
            self._table, self.capacity = _grow(self.devices, self._table, capacity), capacity
        return shares if wanted <= self.capacity else np.minimum(shares, self.capacity - self.rows)

    def run(
        self, rng: np.random.Generator, draws: Int[np.ndarray, " devices"], lanes: int
    ) -> Totals:
        """A round of at most `draws`. Without a mesh they may fill several tiles of `lanes`."""
        devices, sweep = self.devices, self.sweep
        if devices.mesh is None:
            tiles = plan(rng, np.array(self._table.block_mass, float), int(draws[0]), lanes)
            draws = np.sum(tiles != IDLE).reshape(1)
            jobs = [self._enter(rng, blocks) for blocks in tiles]
            walked = side_by_side(functools.partial(complete, devices, sweep), jobs, len(tiles))
        else:
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            self._table, *work = _deal(devices, self._table, sweep, seed, draws, lanes)
            walked = iter([complete(devices, sweep, *work)])
        counts = []
        for paths in walked:
            self._table, (contractions, *totals) = _record(devices, self._table, paths)
            counts.append(contractions)
        result = Totals(draws, np.sum(counts, axis=0), *map(np.asarray, totals))
        self.rows = result.rows
        return result

    def _enter(
        self, rng: np.random.Generator, blocks: Int[np.ndarray, " lanes"]
    ) -> tuple[Prefixes, Float[np.ndarray, "needed lanes"]]:
        u = host_uniform(rng, (2 + numbers_needed(self.sweep), len(blocks)), self.sweep.dtype)
        self._table, prefixes = _enter(self._table, blocks, u[:2])
        return prefixes, u[2:]

    def ledger(self) -> Ledger:
        def used(array: Array) -> np.ndarray:
            parts = [x[:rows] for x, rows in zip(self.devices.fetch(array), self.rows, strict=True)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return Ledger(used(self._table.values), used(self._table.gaps), used(self._table.leaves))
