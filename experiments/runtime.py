"""The settings and the clock that all measurements share."""

import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax

T = TypeVar("T")

OUTPUT = Path(__file__).parent / "output"


def configure() -> None:
    """Double precision, and silence from the solvers, which log each sweep."""
    jax.config.update("jax_enable_x64", True)
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="qtealeaves|tenpy|quimb|cotengra")


def timed(call: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - started, result


def best(call: Callable[[], T], patience: float = 1.0) -> tuple[float, T]:
    """The least time of 2 to 20 calls after a warm-up; no third starts after `patience` seconds."""
    _, result = timed(call)
    times: list[float] = []
    while len(times) < 2 or (len(times) < 20 and sum(times) < patience):
        times.append(timed(call)[0])
    return min(times), result
