"""OPES that needs no tuning: when to stop, how much to draw, progress and checkpoints."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from jopes import _archive
from jopes._checks import (
    check_count,
    check_eager,
    check_fits,
    check_fraction,
    check_real,
)
from jopes._numerics import host_log_total
from jopes._signals import deferred_stop
from jopes.distributions.base import Distribution, check_cutoff, checked_gauge
from jopes.distributions.fingerprint import fingerprint
from jopes.samplers import checkpoint as checkpoints
from jopes.samplers.devices import set_up
from jopes.samplers.exploration import Exploration, History, Unexplored
from jopes.samplers.explorer import log_of
from jopes.samplers.plan import round_size
from jopes.samplers.results import format_probability
from jopes.samplers.resume import check_resume, resumed
from jopes.samplers.rounds import Rounds, lanes_for
from jopes.samplers.status import Status, reached
from jopes.samplers.streams import host_generator
from jopes.samplers.table import row_bytes
from jopes.states.base import State, warn

_DEFAULT_MAX_OUTCOMES = 100_000


class _Limits(NamedTuple):
    log_epsilon: float
    outcomes: int | None
    rounds: int | None

    def status(self, outcomes: int, rest: Unexplored, rounds: int) -> Status:
        surplus = -1 if self.outcomes is None else outcomes - self.outcomes
        for status, holds in reached(*rest, self.log_epsilon).items():
            if holds and surplus <= 0:
                return status
        if surplus >= 0:
            return Status.MAX_OUTCOMES
        return Status.MAX_ROUNDS if rounds == self.rounds else Status.RUNNING

    def draws_to_go(self, lines: list[History]) -> float:
        """A guess at the draws that would reach epsilon, at half the pace of the last round."""
        if len(lines) < 2:
            return math.inf
        before, now = lines[-2:]
        pace = float(before.log_unexplored - now.log_unexplored) / int(now.draws - before.draws)
        return 2 * (float(now.log_unexplored) - self.log_epsilon) / pace if pace > 0 else math.inf

    def share_done(self, now: History, rounds: int) -> float:
        shares = [float(now.coverage)]
        if self.log_epsilon > -math.inf:
            shares = [float(now.log_unexplored) / self.log_epsilon]
        shares += [
            float(now.outcomes) / (self.outcomes or math.inf),
            rounds / (self.rounds or math.inf),
        ]
        return min(max(0, *shares), 1)


def _limits(epsilon: Any, max_outcomes: Any, max_rounds: Any, known: int) -> _Limits:
    if epsilon is None and max_outcomes is None and max_rounds is None:
        max_outcomes = known + _DEFAULT_MAX_OUTCOMES
    return _Limits(
        float(log_of(0 if epsilon is None else check_fraction("epsilon", epsilon))),
        None if max_outcomes is None else max(check_count("max_outcomes", max_outcomes), known),
        None if max_rounds is None else check_count("max_rounds", max_rounds, 0),
    )


def explore(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    epsilon: float | None = None,
    max_outcomes: int | None = None,
    max_rounds: int | None = None,
    batch_size: int | None = None,
    cutoff: float | None = None,
    resume: Exploration | None = None,
    progress: bool | None = None,
    checkpoint: _archive.PathLike | None = None,
    checkpoint_every: float = 60.0,
    max_bytes: int = 2**31,
    mesh: Mesh | None = None,
) -> Exploration:
    """Draw outcomes without repeating any, each with its exact probability.

    It stops at the first limit reached, when nothing is left, or on Ctrl-C. Without any limit it
    stops after 100,000 new outcomes.

    Args:
        epsilon: Stop once the unexplored mass is at most this. With 0, list everything.
        max_outcomes: Stop at exactly this many outcomes, those of `resume` included.
        max_rounds: Stop after this many superiterations of this call.
        batch_size: The random numbers in a superiteration. By default it grows with the table.
        cutoff: A conditional probability below this is never drawn, and its mass stays
            unexplored. The default is just above round-off, and 0 keeps everything.
        resume: An earlier result for the same state and measurement, to go on from.
        progress: Whether to show a progress bar. By default only on a terminal.
        checkpoint: A file to save to, each `checkpoint_every` seconds, at the end and on SIGTERM.
        max_bytes: The largest size of the table on each device.
        mesh: Devices that share the table and the work.
    """
    distribution, key, devices = set_up(state, key, mesh)
    check_eager("explore", (distribution, key), "jopes.Explorer")
    cutoff, max_bytes = check_cutoff(cutoff), check_count("max_bytes", max_bytes)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    if not check_real("checkpoint_every", checkpoint_every) >= 0:
        raise ValueError(f"checkpoint_every must be at least 0 seconds, got {checkpoint_every}")
    if resume is not None:
        check_resume(resume, distribution, cutoff)
        cutoff = resume._cutoff
    limits = _limits(epsilon, max_outcomes, max_rounds, 0 if resume is None else len(resume))
    source = distribution if checkpoint is None else fingerprint(distribution)

    started = saved = time.perf_counter()
    sweep = checked_gauge(distribution, cutoff)
    lane_bytes = row_bytes(sweep) + 16 * distribution._lane_entries
    check_fits(f"batch_size={batch_size}", (batch_size or 1) * lane_bytes // devices.count)
    ledger, rest = (None, Unexplored()) if resume is None else resumed(resume, distribution, sweep)
    hidden_before = rest.log_hidden
    if checkpoint is not None:
        devices.on_leader(lambda: checkpoints.prepare(checkpoint, resume))
    rounds = Rounds(sweep, devices, max_bytes, ledger)
    lines: list[Any] = [] if resume is None else list(map(History, *resume.history))
    earlier = len(lines)
    now: Any = lines[-1] if lines else History(*np.zeros(3, int), *np.zeros(3))
    started -= now.seconds
    rng = host_generator(key, earlier)
    paths = rounds.possible_rows
    if limits.outcomes is not None:
        paths = min(paths, -(-limits.outcomes // sweep.dims[-1]))
    paths = -(-paths // devices.count)
    lanes = -(-batch_size // devices.count) if batch_size else lanes_for(distribution, paths)

    def snapshot(status: Status) -> Exploration:
        columns = [np.array([line[k] for line in lines], type(now[k])) for k in range(len(now))]
        facts = distribution.dims, distribution.order, cutoff, source, limits.outcomes, rest
        result = Exploration(rounds.ledger(), History(*columns), status, *facts)
        if checkpoint is not None:
            devices.on_leader(
                lambda: _archive.write(checkpoint, "exploration", *result._to_archive())
            )
        return result

    silent = not devices.is_leader or (None if progress is None else not progress)
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with (
        tqdm(total=1.0, disable=silent, bar_format=layout) as bar,
        deferred_stop(catch_term=checkpoint is not None) as stop,
    ):
        while (status := limits.status(now.outcomes, rest, len(lines) - earlier)) is Status.RUNNING:
            due = checkpoint is not None and time.perf_counter() - saved >= checkpoint_every
            interrupted, due = devices.any(stop.is_set(), due)
            if interrupted:
                status = Status.INTERRUPTED
                break
            if due and len(lines) > earlier:
                snapshot(status)
                saved = time.perf_counter()
            useful = min(rounds.possible_rows - int(rounds.rows.sum()), limits.draws_to_go(lines))
            draws = batch_size or round_size(
                distribution, int(now.outcomes), useful, lanes, devices
            )
            if limits.outcomes is not None:
                draws = min(draws, -((now.outcomes - limits.outcomes) // sweep.dims[-1]))
            if not (shares := rounds.make_room(int(draws), paths)).any():
                status = Status.FULL
                break
            totals = rounds.run(rng, shares, lanes)
            rest = Unexplored(
                host_log_total(totals.log_open),
                host_log_total(np.append(totals.log_hidden, hidden_before)),
            )
            now = History(
                now.draws + totals.draws.sum(dtype=int),
                totals.outcomes.sum(dtype=int),
                now.contractions + totals.contractions.sum(dtype=int),
                time.perf_counter() - started,
                np.minimum(totals.coverage.sum(dtype=float), 1),
                np.minimum(rest.log_total, 0),
            )
            lines.append(now)
            if not bar.disable:
                mass = format_probability(now.log_unexplored)
                bar.set_postfix_str(f"{now.outcomes:,} outcomes, unexplored {mass}", refresh=False)
                bar.update(limits.share_done(now, len(lines) - earlier) - bar.n)
        result = snapshot(status)
    if status is Status.CUTOFF:
        warn(
            f"the cutoff hides a probability of {format_probability(rest.log_hidden)}, more than "
            f"epsilon={epsilon}; cutoff=0 keeps all that {sweep.dtype} can hold, ghosts included"
        )
    return result
