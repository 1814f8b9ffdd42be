"""Run a measurement in a new process, where nothing is compiled or allocated yet."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import jax

from experiments import runtime

T = TypeVar("T")


def _start(cpu_devices: int | None) -> None:
    runtime.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    # An accelerator's memory would otherwise all go to JAX, and none to the peers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if cpu_devices is not None:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", cpu_devices)


def fresh(function: Callable[..., T], *arguments: Any, cpu_devices: int | None = None) -> T:
    """`function(*arguments)`, on JAX's default device or on so many virtual CPU devices."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, _start, (cpu_devices,)) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """The most memory that this process has held, on the host and on an accelerator together."""
    unit = 1 if sys.platform == "darwin" else 1024
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit + on_device
