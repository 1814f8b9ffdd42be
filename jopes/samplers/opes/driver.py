"""The driver of one call of `explore`: its table, its history and its next round.

It decides how large a round is and which table runs it. `explore` itself adds only the checks, the
signals and the checkpoints.
"""

import functools
import math
import time
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jopes._checks import check_fits
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form, traced_form
from jopes.distributions.fingerprint import fingerprint
from jopes.results.exploration import Exploration, History
from jopes.results.prefix_tree import PrefixTree
from jopes.results.status import Status
from jopes.runtime.devices import Devices
from jopes.runtime.random import host_generator
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.opes.device_table import DeviceTable
from jopes.samplers.opes.host_table import HostTable
from jopes.samplers.opes.limits import Limits
from jopes.samplers.opes.opening import open_with
from jopes.samplers.opes.resume import starting_point
from jopes.samplers.opes.rounds import RoundSizes, Totals
from jopes.samplers.opes.table import row_bytes
from jopes.samplers.walk import lanes_for

# A *line* is the running totals after one round: a `History` of numbers in place of arrays.
_NOTHING_YET: Any = History(0, 0, 0, 0.0, 0.0, 0.0)  # type: ignore[arg-type]


class Driver:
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
        self.limits, self._devices, self._max_bytes = limits, devices, max_bytes
        # A line for each round, those of `resume` first.
        self._lines: list[Any] = [] if resume is None else list(map(History, *resume.history))
        self._earlier = len(self._lines)
        self._started = time.perf_counter() - self.now.seconds
        self._rng = host_generator(key, self._earlier)

        self._form = form = traced_form(distribution, cutoff)
        if batch_size is not None:
            lane_bytes = row_bytes(form) + 16 * distribution.lane_entries
            check_fits(f"batch_size={batch_size}", batch_size * lane_bytes // devices.count)
        self._endings, self._possible_paths = form.dims[-1], math.prod(form.dims[:-1])
        self._sift = GhostFilter.of(distribution, form, cutoff)

        prefix_tree, self.rest = starting_point(resume, distribution, cutoff)
        self._outcomes = int(np.isfinite(prefix_tree.leaves).sum())
        # What is known, until a round needs a table of it.
        self._known: PrefixTree | HostTable | DeviceTable = prefix_tree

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

    def run_round(self) -> bool:
        """Run one, or return False if the table is full. The first call may run several."""
        if self._open():
            return True
        totals = self._table().run_round(self._rng, self._next_draws(), self._lanes)
        if totals is not None:
            self._record(totals)
        return totals is not None

    def _open(self) -> bool:
        """Run the opening if that is possible, and the caller has not asked for single rounds."""
        own_choices = self._batch_size, self.limits.rounds, self._cutoff, self._devices.mesh
        if self._lines or any(choice is not None for choice in own_choices):
            return False
        room = self._max_bytes // row_bytes(self._form)
        paths = min(self.limits.paths_to_go(0, self._endings), room)
        epsilon = math.exp(self.limits.log_epsilon)
        if opened := open_with(self._distribution, self._rng, epsilon, paths, self._sift):
            self._known, rounds = opened
            for totals in rounds:
                self._record(totals)
        return bool(opened)

    def owe(self, log_mass: float) -> None:
        """Count more mass as unexplored and beyond reach, like that below the cutoff."""
        log_hidden = float(np.logaddexp(self.rest.log_hidden, log_mass))
        self.rest = self.rest._replace(log_hidden=log_hidden)
        self._lines[-1] = self.now._replace(log_unexplored=self.rest.log_total)

    def _record(self, totals: Totals) -> None:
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

    def _table(self) -> HostTable | DeviceTable:
        if isinstance(self._known, PrefixTree):
            start = self._known, self.rest, self._max_bytes
            if self._devices.is_eager:
                form = eager_form(self._distribution, self._cutoff)
                self._known = HostTable(form, *start, self._sift)
            else:
                on_devices = self._devices, self._likely_paths, self._sift
                self._known = DeviceTable(self._form, *start, *on_devices)
        return self._known

    @property
    def _likely_paths(self) -> int:
        """How many paths each device is likely to hold in the end."""
        paths = min(self._possible_paths, self.limits.paths_to_go(0, self._endings))
        return -(-int(paths) // self._devices.count)

    @functools.cached_property
    def _lanes(self) -> int:
        if self._batch_size is not None:
            return -(-self._batch_size // self._devices.count)
        return lanes_for(self._distribution.lanes, self._likely_paths)

    @functools.cached_property
    def _sizes(self) -> RoundSizes:
        return RoundSizes.of(self._distribution, self._lanes, self._devices)

    def _next_draws(self) -> int:
        paths_left = self._possible_paths - self._table().rows
        useful = min(paths_left, self.limits.draws_to_go(self._lines))
        draws = self._batch_size or self._sizes.draws(self._outcomes, useful)
        return int(min(draws, self.limits.paths_to_go(self._outcomes, self._endings)))

    def result(self, status: Status, was_saved: bool) -> Exploration:
        """It shares the table's memory, so it is final only if no round follows."""
        known = self._known
        if not isinstance(known, PrefixTree) or not len(known.values):
            known = self._table().prefix_tree()
        columns = [
            np.array([line[k] for line in self._lines], type(zero))
            for k, zero in enumerate(_NOTHING_YET)
        ]
        return Exploration(
            known,
            self.rest,
            History(*columns),
            status,
            dims=self._distribution.dims,
            order=self._distribution.order,
            cutoff=self._cutoff,
            fingerprint=fingerprint(self._distribution),
            was_saved=was_saved,
            limit=self.limits.outcomes,
            approximate=self._distribution.approximate,
        )
