"""The device, the memory and the cores that a call may use.

Containers and batch systems set their limits through Linux's control groups (cgroups), of which the
usual system calls know nothing.
"""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax

if sys.platform == "linux":
    import resource

_ROOT = Path("/")
# For systems that do not tell their memory: too much is better than refusing what would fit.
_GENEROUS_BYTES = 2**37


def device() -> Any:
    """The device that new work goes to. Within a public call, that which holds the state."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether the host shares its memory with the device, and so may take over small steps."""
    return _is_cpu(device())


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def memory_bytes() -> int:
    """The machine's memory, or less if its container, job, process or device allows only that."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        physical = _GENEROUS_BYTES
    return min([physical, *_memory_limits(_ROOT), *_left_by_ulimit(), *_device_limits()])


def _device_limits() -> list[int]:
    statistics = {} if on_cpu() else _memory_statistics(device())
    return [statistics["bytes_limit"]] if "bytes_limit" in statistics else []


def _memory_statistics(device: Any) -> dict[str, int]:
    return device.memory_stats() or {}


def _left_by_ulimit() -> Iterator[int]:
    """What `ulimit -v` and `-d` still allow. They count all that is mapped, and JAX maps much."""
    if sys.platform != "linux":  # other systems do not enforce them
        return
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _text(_ROOT / "proc/self/statm").split()[column : column + 1]
            yield max(limit - sum(map(int, pages)) * resource.getpagesize(), 0)


def cores() -> int:
    """The cores that this process may run on, or as many as its quota of CPU time can keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_core_limits(_ROOT)])


@functools.cache
def _memory_limits(root: Path) -> list[int]:
    limits = []
    for group in _groups(root, "memory"):
        limits += _numbers(group / "memory.max")  # version 2
        limits += _numbers(group / "memory.limit_in_bytes")  # version 1
    return limits


@functools.cache
def _core_limits(root: Path) -> list[int]:
    limits = []
    for group in _groups(root, "cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or version_1:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return limits


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of the groups around it, whose limits all hold."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        match line.split(":", 2):
            case [_, "", group]:  # version 2 has one hierarchy for all controllers
                mounts = _mounts(root, "")
            case [_, controllers, group] if controller in controllers.split(","):
                mounts = _mounts(root, controller)
            case _:
                continue
        innermost = PurePosixPath(group)
        for top, folder in mounts:
            for enclosing in (innermost, *innermost.parents):
                if enclosing.is_relative_to(top):
                    yield root / folder.lstrip("/") / enclosing.relative_to(top)


def _mounts(root: Path, controller: str) -> set[tuple[str, str]]:
    """Where a hierarchy can be seen, as pairs of the topmost group shown and its folder."""
    mounts = {("/", f"/sys/fs/cgroup/{controller}")}  # the usual place
    for line in _text(root / "proc/self/mountinfo").splitlines():
        match line.split():
            case [_, _, _, top, folder, *_, "cgroup2", _, _] if not controller:
                mounts.add((top, folder))
            case [_, _, _, top, folder, *_, "cgroup", _, flags] if controller in flags.split(","):
                mounts.add((top, folder))
    return mounts


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. That leaves out "max" and -1, which both mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
