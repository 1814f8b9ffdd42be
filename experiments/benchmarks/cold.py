"""First calls and peak memory, each from a new process without a compile cache."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

import jopes
from experiments.benchmarks import workloads
from experiments.benchmarks.process import fresh, peak_bytes
from experiments.benchmarks.report import COMPILING, MEMORY, Row, Settings, number
from experiments.benchmarks.workloads import Goal, key
from experiments.runtime import timed


class Start(NamedTuple):
    first: float
    second: float
    peak: int

    def row(self, label: str) -> Row:
        detail = f"second call {number(self.second)} s, peak {number(self.peak / 1e6)} MB"
        return Row(label, self.first, "s", detail, section=COMPILING)


def _start(make: Callable[[], Any], function: Callable[..., Any]) -> Start:
    call = partial(function, jax.block_until_ready(make()), key())
    first, peak = timed(call)[0], peak_bytes()
    return Start(first, timed(call)[0], peak)


def _first_call(make: Callable[[], Goal]) -> Row:
    goal = make()
    start = _start(lambda: goal.state, partial(jopes.explore, epsilon=goal.epsilon))
    return start.row(f"First call of explore, {goal.label}")


def first_calls(settings: Settings) -> list[Row]:
    chains = [partial(workloads.ising_chain, settings, sites) for sites in (16, 64)]
    return [fresh(_first_call, make) for make in (partial(workloads.gaussian, settings), *chains)]


def _working_bytes(sites: int, bond: int, shots: int) -> tuple[int, int]:
    """The process's peak less the result, and the scratch space that the compiler reserves."""
    state = workloads.random_chain(sites, bond)
    result = jax.block_until_ready(jopes.sample(state, key(), shots))
    peak = peak_bytes() - result.outcomes.nbytes - result.log_probs.nbytes
    program = jax.jit(partial(jopes.sample, shots=shots)).lower(state, key()).compile()
    return peak, program.memory_analysis().temp_size_in_bytes


def shot_memory(settings: Settings) -> list[Row]:
    sites, bond, shots = settings.size((64, 16, 50_000), (16, 2, 10_000))
    few, many = (fresh(_working_bytes, sites, bond, count) for count in (shots, 10 * shots))
    labels = ["Peak of the process less the result", "Scratch space of the compiled call"]
    return [
        Row(
            f"{label}, {10 * shots:,} shots over {shots:,}",
            large / small,
            "×",
            f"{number(large / 1e6)} and {number(small / 1e6)} MB",
            section=MEMORY,
        )
        for label, large, small in zip(labels, many, few, strict=True)
    ]
