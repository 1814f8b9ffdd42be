"""OPES that needs no tuning, with progress and checkpoints."""

import math
import time
from collections.abc import Callable

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from jopes._checks import check_count, check_real
from jopes._writing import PathLike
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import check_cutoff
from jopes.distributions.queries import check_listing
from jopes.results import checkpoint as checkpoints
from jopes.results.exploration import Exploration
from jopes.results.outcomes import format_probability, warn_of_cutoff
from jopes.results.status import Status
from jopes.runtime.compiling import check_runs_now
from jopes.runtime.devices import Devices
from jopes.runtime.placement import on_the_states_device
from jopes.runtime.signals import deferred_stop
from jopes.samplers.arguments import set_up
from jopes.samplers.opes.driver import Driver
from jopes.samplers.opes.limits import Limits
from jopes.samplers.opes.resume import check_resume
from jopes.states.base import State


@on_the_states_device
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
    checkpoint: PathLike | None = None,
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
        max_bytes: The largest size of the table, or with a mesh of each device's part.
        mesh: Devices that share the table and the work.
    """
    distribution, key, devices = set_up(state, key, mesh)
    check_runs_now("explore", (distribution, key), "jopes.Explorer")
    cutoff, max_bytes = check_cutoff(cutoff), check_count("max_bytes", max_bytes)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    if not check_real("checkpoint_every", checkpoint_every) >= 0:
        raise ValueError(f"checkpoint_every must be at least 0 seconds, got {checkpoint_every}")
    if resume is not None:
        resume = check_resume(resume, distribution, cutoff)
        cutoff = resume._cutoff
    limits = Limits.of(epsilon, max_outcomes, max_rounds, 0 if resume is None else len(resume))
    drawn = distribution.for_listing()
    driver = Driver(drawn, key, devices, limits, resume, cutoff, batch_size, max_bytes)

    def saved(status: Status) -> Exploration:
        result = driver.result(status, was_saved=checkpoint is not None)
        if checkpoint is not None:
            devices.on_leader(lambda: checkpoints.write(checkpoint, result))
        return result

    if checkpoint is not None:
        devices.on_leader(lambda: checkpoints.prepare(checkpoint, resume))
    every = None if checkpoint is None else checkpoint_every
    result = _run_rounds(driver, devices, saved, every, progress)
    if result.status is Status.CUTOFF:
        warn_of_cutoff(driver.rest.log_hidden, epsilon, distribution.real_dtype)
    log_lost = check_listing(drawn, result.outcomes, result.log_probs, result.log_unexplored)
    if log_lost > -math.inf:
        driver.owe(log_lost)
        return saved(result.status)
    return result


def _run_rounds(
    driver: Driver,
    devices: Devices,
    saved: Callable[[Status], Exploration],
    save_every: float | None,
    progress: bool | None,
) -> Exploration:
    # With None, tqdm shows the bar only on a terminal.
    silent = not devices.is_leader or (None if progress is None else not progress)
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    last_saved = time.perf_counter()
    with (
        tqdm(total=1.0, disable=silent, bar_format=layout) as bar,
        deferred_stop(catch_term=save_every is not None) as stop,
    ):
        while (status := driver.status()) is Status.RUNNING:
            due = save_every is not None and time.perf_counter() - last_saved >= save_every
            interrupted, due = devices.any(stop.is_set(), due)
            if interrupted:
                return saved(Status.INTERRUPTED)
            if due and driver.rounds:
                saved(status)
                last_saved = time.perf_counter()
            if not driver.run_round():
                return saved(Status.FULL)
            _show(bar, driver)
        return saved(status)


def _show(bar: tqdm, driver: Driver) -> None:
    if not bar.disable:
        mass = format_probability(driver.now.log_unexplored)
        bar.set_postfix_str(f"{driver.now.outcomes:,} outcomes, unexplored {mass}", refresh=False)
        bar.update(driver.limits.share_done(driver.now, driver.rounds) - bar.n)
