"""How the time grows with ten times the sites, shots or outcomes."""

from functools import partial

import numpy as np

import jopes
from experiments.benchmarks import checks, workloads
from experiments.benchmarks.process import peak_bytes
from experiments.benchmarks.report import MEMORY, Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import best, timed


def _ratio(label: str, large: float, small: float, unit: str) -> Row:
    detail = f"{number(large)} and {number(small)} {unit}"
    return Row(label, float(large / small), "×", detail)


def tenfold(settings: Settings) -> list[Row]:
    sites, bond, shots = settings.size((64, 16, 8192), (20, 2, 256))
    short, long = (workloads.random_chain(n, bond) for n in (sites, 10 * sites))
    sample = [
        best(partial(jopes.sample, state, key(), count))[0]
        for state, count in [(short, shots), (long, shots), (short, 10 * shots)]
    ]
    explore = [
        best(partial(jopes.explore, state, key(), max_outcomes=2 * shots))[0]
        for state in (short, long)
    ]
    longer = f"{10 * sites} sites over {sites}, χ = {bond}"
    return [
        _ratio(f"Time of sample, {longer}", sample[1], sample[0], "s"),
        _ratio(f"Time of explore, {longer}", explore[1], explore[0], "s"),
        _ratio(f"Time of sample, {10 * shots:,} shots over {shots:,}", sample[2], sample[0], "s"),
    ]


def million(settings: Settings) -> list[Row]:
    sites, bond, count = settings.size((64, 16, 10**6), (32, 2, 20_000))
    state = workloads.random_chain(sites, bond)
    many, few = (partial(jopes.explore, state, key(), max_outcomes=n) for n in (count, count // 10))
    # The first call compiles, and nothing else has raised the peak before it.
    listed, peak = len(many()), peak_bytes()
    checks.require(listed == count, "explore stops early")
    (large, result), (small, _) = timed(many), best(few)
    checks.exploration(state, result)
    history = result.history

    def lately(outcomes: int) -> float:
        start, stop = np.interp([outcomes / 2, outcomes], history.outcomes, history.seconds)
        return 2e6 * (stop - start) / outcomes

    sizes = f"at {count:,} outcomes over that at {count // 10:,}"
    label = f"Peak of the process for {count:,} outcomes, {sites} sites, χ = {bond}"
    whole, late = (1e6 * large / count, 1e7 * small / count), (lately(count), lately(count // 10))
    return [
        _ratio(f"Time for each outcome of the whole call, {sizes}", *whole, "µs"),
        _ratio(f"Time for each outcome of the later half, {sizes}", *late, "µs"),
        Row(label, peak / 1e9, "GB", section=MEMORY),
    ]
