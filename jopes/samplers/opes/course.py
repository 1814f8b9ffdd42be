"""The course of one call of `explore`: its table, its history and its next round."""

import math
import time
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jopes._checks import check_fits
from jopes.distributions.base import Distribution
from jopes.distributions.gauging import steered_sweep, whole_sweep
from jopes.results.exploration import Exploration, History
from jopes.results.status import Status
from jopes.runtime.devices import Devices
from jopes.runtime.random import host_generator
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.opes.host_table import HostTable
from jopes.samplers.opes.limits import Limits
from jopes.samplers.opes.mesh_table import MeshTable
from jopes.samplers.opes.plan import RoundSizes
from jopes.samplers.opes.resume import starting_point
from jopes.samplers.opes.table import row_bytes
from jopes.samplers.walk import lanes_for

_NOTHING_YET: Any = History(0, 0, 0, 0.0, 0.0, 0.0)  # type: ignore[arg-type]


class Course:
    def __init__(
        self,
        distribution: Distribution,
        key: PRNGKeyArray,
        devices: Devices,
        limits: Limits,
        resume: Exploration | None,
        cutoff: float | None,
        batch_size: int | None,
        max_bytes: int,
    ):
        self._distribution, self._cutoff, self._batch_size = distribution, cutoff, batch_size
        self.limits = limits
        # The running totals after each round, those of `resume` first.
        self._lines: list[Any] = [] if resume is None else list(map(History, *resume.history))
        self._earlier = len(self._lines)
        self._started = time.perf_counter() - self.now.seconds
        self._rng = host_generator(key, self._earlier)

        sweep = (steered_sweep if devices.mesh is None else whole_sweep)(distribution, cutoff)
        lane_bytes = row_bytes(sweep) + 16 * distribution.lane_entries
        check_fits(f"batch_size={batch_size}", (batch_size or 1) * lane_bytes // devices.count)
        self._endings, self._possible_paths = sweep.dims[-1], math.prod(sweep.dims[:-1])
        paths = min(self._possible_paths, limits.paths_to_go(0, self._endings))
        paths = -(-int(paths) // devices.count)
        self._lanes = lanes_for(distribution.lanes, paths)
        if batch_size is not None:
            self._lanes = -(-batch_size // devices.count)
        self._sizes = RoundSizes.of(distribution, self._lanes, devices)

        ledger, self.rest = starting_point(resume, distribution, cutoff)
        self._outcomes = int(np.isfinite(ledger.leaves).sum())
        self._table: HostTable | MeshTable
        if devices.mesh is None:
            sift = GhostFilter.of(distribution, sweep, cutoff)
            self._table = HostTable(sweep, ledger, self.rest, max_bytes, sift)
        else:
            self._table = MeshTable(sweep, ledger, self.rest, max_bytes, devices, paths)

    @property
    def now(self) -> Any:
        """The latest running totals."""
        return self._lines[-1] if self._lines else _NOTHING_YET

    @property
    def rounds(self) -> int:
        """The rounds of this call."""
        return len(self._lines) - self._earlier

    def status(self) -> Status:
        return self.limits.status(self._outcomes, self.rest, self.rounds)

    def play_round(self) -> bool:
        """Whether the table had room for it."""
        totals = self._table.play(self._rng, self._next_draws(), self._lanes)
        if totals is None:
            return False
        self._outcomes, self.rest = totals.outcomes, totals.rest
        line = (
            self.now.draws + totals.draws,
            totals.outcomes,
            self.now.contractions + totals.contractions.sum(dtype=int),
            time.perf_counter() - self._started,
            min(totals.coverage, 1.0),
            totals.rest.log_total,
        )
        self._lines.append(_NOTHING_YET._make(line))
        return True

    def _next_draws(self) -> int:
        useful = min(self._possible_paths - self._table.rows, self.limits.draws_to_go(self._lines))
        draws = self._batch_size or self._sizes.draws(self._outcomes, useful)
        return int(min(draws, self.limits.paths_to_go(self._outcomes, self._endings)))

    def result(self, status: Status, source: Distribution | str) -> Exploration:
        """It shares the table's memory, so it is final only if no round follows."""
        ledger = self._table.ledger()
        columns = [
            np.array([line[k] for line in self._lines], type(zero))
            for k, zero in enumerate(_NOTHING_YET)
        ]
        return Exploration(
            ledger,
            History(*columns),
            status,
            self._distribution.dims,
            self._distribution.order,
            self._cutoff,
            source,
            self.limits.outcomes,
            self.rest,
        )
