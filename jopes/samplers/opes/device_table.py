"""The table of `explore` on an accelerator or a mesh. Each device keeps the paths it walked."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jopes._numerics import log_total
from jopes.distributions.scan import CanonicalForm
from jopes.results.prefix_tree import PrefixTree, Unexplored
from jopes.runtime import machine
from jopes.runtime.compiling import kernel
from jopes.runtime.devices import Devices
from jopes.runtime.random import key_of
from jopes.runtime.sizes import power_of_two, rounded_bond
from jopes.samplers.ghosts import GhostFilter, are_suspect
from jopes.samplers.opes import table as tables
from jopes.samplers.opes.rounds import Totals
from jopes.samplers.opes.table import Table

_FIRST_CAPACITY = 65536
# A table grows fourfold up to this size, to compile few sizes, and then twofold, to save memory.
_MODEST_BYTES = 2**28


class DeviceTable:
    def __init__(
        self,
        form: CanonicalForm,
        prefix_tree: PrefixTree,
        rest: Unexplored,
        max_bytes: int,
        devices: Devices,
        paths: int,
        sift: GhostFilter | None,
    ):
        """`paths` is how many rows each device is likely to need in the end."""
        if devices.mesh is None:
            devices = Devices(Mesh([machine.device()], "alone"))
        self._form, self._devices, self._sift = jax.device_put(form), devices, sift
        self._hidden_before, self._likely_rows = rest.log_hidden, power_of_two(paths)
        self._row_bytes = tables.row_bytes(form)
        # No table needs more rows than there are prefixes.
        self._possible_rows = math.prod(form.dims[:-1])
        self._max_rows = min(max(max_bytes // self._row_bytes, 1), self._possible_rows)
        shares = [
            PrefixTree(*(x[k :: devices.count] for x in prefix_tree)) for k in range(devices.count)
        ]
        self._rows = np.array([len(share.values) for share in shares], np.int32)
        most = int(self._rows.max())
        self._capacity = max(self._capacity_for(most), tables.round_up(most))
        self._table = self._restored(shares) if most else _empty(devices, form, self._capacity)

    @property
    def rows(self) -> int:
        return int(self._rows.sum())

    def prefix_tree(self) -> PrefixTree:
        def used(array: Array) -> np.ndarray:
            parts = zip(self._devices.fetch(array), self._rows, strict=True)
            return np.concatenate([part[:rows] for part, rows in parts])

        most = min(rounded_bond(int(self._rows.max()), fine=False), self._capacity)
        return PrefixTree(*map(used, _first_rows(self._devices, self._table, most)))

    def run_round(self, rng: np.random.Generator, draws: int, lanes: int) -> Totals | None:
        """A round of at most `draws`, with `lanes` on each device. None if the table is full."""
        if not (shares := self._make_room(draws)).any():
            return None
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        log_cutoff = self._form.dtype.type(self._sift.log_cutoff if self._sift else -np.inf)
        inputs = self._form, seed, shares, log_cutoff
        (self._table, new), totals = _run_round(self._devices, self._table, inputs, lanes)
        contractions, rows, outcomes, coverage, open_, hidden, suspects = jax.device_get(totals)
        if suspects.any():
            outcomes = outcomes - self._drop_ghosts(new)
        self._rows = rows
        masses = open_.astype(float), np.append(hidden, self._hidden_before)
        rest = Unexplored(*(float(log_total(logs)) for logs in masses))
        found = int(outcomes.sum(dtype=int)), float(coverage.sum(dtype=float))
        return Totals(int(shares.sum()), contractions, self._rows, *found, rest)

    def _drop_ghosts(self, new: "_NewPaths") -> Int[np.ndarray, " devices"]:
        """Count them as hidden. Returns how many each device had."""
        assert self._sift is not None
        values, leaves, least = map(self._devices.fetch, new[:3])
        ghosts = np.stack(list(map(self._sift.ghosts, values, leaves, least)))
        self._hidden_before = float(log_total(np.append(leaves[ghosts], self._hidden_before)))
        self._table = _without(self._devices, self._table, new.rows, self._devices.put(ghosts))
        return ghosts.sum(axis=(1, 2))

    def _restored(self, shares: list[PrefixTree]) -> Table:
        parts = []
        for arrays, fill in zip(zip(*shares, strict=True), (0, -np.inf, -np.inf), strict=True):
            part = np.full((len(shares), self._capacity, arrays[0].shape[1]), fill, arrays[0].dtype)
            for on_device, rows in zip(part, arrays, strict=True):
                on_device[: len(rows)] = rows
            parts.append(self._devices.put(part))
        return _restore(self._devices, (*parts, self._devices.put(self._rows.copy())))

    def _capacity_for(self, rows: int) -> int:
        """The first of a few sizes that holds `rows`, or the largest that is allowed."""
        modest = max(_MODEST_BYTES // self._row_bytes, 4)
        capacity = min(_FIRST_CAPACITY, max(modest // 16, 1))
        while capacity < rows:
            capacity *= 4 if 2 * capacity <= modest else 2
        if _FIRST_CAPACITY < rows <= self._likely_rows:
            capacity = min(capacity, self._likely_rows)
        return tables.round_up(min(capacity, self._max_rows))

    def _make_room(self, draws: int) -> Int[np.ndarray, " devices"]:
        """Share `draws` among the devices, and grow as far as allowed. Returns what fits."""
        # What does not divide evenly goes to the emptiest devices, whose rank is the highest.
        rank = np.argsort(np.argsort(-self._rows))
        shares = ((draws + rank) // self._devices.count).astype(np.int32)
        wanted = min(int((self._rows + shares).max()), self._possible_rows)
        if wanted > self._capacity and (capacity := self._capacity_for(wanted)) > self._capacity:
            self._table, self._capacity = _grow(self._devices, self._table, capacity), capacity
        if wanted <= self._capacity:
            return shares
        return np.minimum(shares, self._capacity - self._rows)


class _NewPaths(NamedTuple):
    """Those of a round, by lane. A lane without one has no leaves."""

    values: Int[Array, "*devices lanes steps"]
    leaves: Float[Array, "*devices lanes last"]
    least: Float[Array, "*devices lanes"]
    rows: Int[Array, "*devices lanes"]


@kernel(static_argnums=(0, 2))
def _first_rows(devices: Devices, table: Table, count: int) -> tuple[Array, ...]:
    return devices.run(lambda part: (tuple(x[:count] for x in part[:3]), None), table)[0]


@kernel(static_argnums=0, donate_argnums=1)
def _without(devices: Devices, table: Table, rows: Array, dropped: Array) -> Table:
    """The table less some leaves of some rows."""

    def drop(part: tuple[Table, Array, Array]) -> tuple[Table, None]:
        table, rows, dropped = part
        leaves = table.leaves.at[rows].min(jnp.where(dropped, -jnp.inf, jnp.inf), mode="drop")
        outcomes = table.outcomes - dropped.sum(dtype=jnp.int32)
        return table._replace(leaves=leaves, outcomes=outcomes), None

    return devices.run(drop, (table, rows, dropped))[0]


@kernel(static_argnums=(0, 2))
def _empty(devices: Devices, form: CanonicalForm, capacity: int) -> Table:
    def start(_: None, form: CanonicalForm) -> tuple[Table, None]:
        return tables.empty(form, capacity, devices.index() == 0), None

    return devices.run(start, None, form)[0]


@kernel(static_argnums=0, donate_argnums=1)
def _restore(devices: Devices, parts: tuple[Array, ...]) -> Table:
    return devices.run(lambda part: (tables.from_rows(*part), None), parts)[0]


@kernel(static_argnums=(0, 2))
def _grow(devices: Devices, table: Table, capacity: int) -> Table:
    return devices.run(lambda part: (tables.grow(part, capacity), None), table)[0]


@kernel(static_argnums=(0, 3), donate_argnums=1)
def _run_round(devices: Devices, table: Table, inputs: tuple[Any, ...], lanes: int) -> Any:
    def run_round(
        table: Table, form: CanonicalForm, seed: Array, draws: Array, log_cutoff: Array
    ) -> Any:
        rows_before = table.rows
        table, _, paths = tables.padded_round(table, form, key_of(seed), draws, lanes, devices)
        leaves = jnp.where(paths.first[:, None], paths.leaves, -jnp.inf)
        rows = rows_before + jnp.cumsum(paths.first, dtype=jnp.int32) - 1
        work = paths.contractions.sum(dtype=np.int32), table.rows
        totals = *work, table.outcomes, table.coverage, table.log_open, table.log_hidden
        suspects = are_suspect(leaves, paths.least, log_cutoff).any()
        new = _NewPaths(paths.values, leaves, paths.least, rows)
        return (table, new), devices.gather((*totals, suspects))

    return devices.run(run_round, table, *inputs)
