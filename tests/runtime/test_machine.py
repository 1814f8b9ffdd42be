"""The limits of containers and batch jobs, on mock copies of /proc and /sys."""

import os

import pytest

import jopes
from jopes.runtime import machine, threads

GIB = 2**30
PHYSICAL, CORES = 64 * GIB, 16
NO_LIMIT_V1 = 9223372036854771712

# Each has the files under the root, and the memory and the cores that they allow.
SYSTEMS = {
    "no control groups": ({}, PHYSICAL, CORES),
    "version 2, a container": (
        {
            "proc/self/cgroup": "0::/",
            "sys/fs/cgroup/memory.max": 2 * GIB,
            "sys/fs/cgroup/cpu.max": "150000 100000",
        },
        2 * GIB,
        2,
    ),
    "version 2, no limit": (
        {
            "proc/self/cgroup": "0::/user.slice",
            "sys/fs/cgroup/user.slice/memory.max": "max",
            "sys/fs/cgroup/user.slice/cpu.max": "max 100000",
        },
        PHYSICAL,
        CORES,
    ),
    "version 2, a step of a job": (
        {
            "proc/self/cgroup": "0::/queue/job_7/step_0/task_0",
            "sys/fs/cgroup/queue/memory.max": 32 * GIB,
            "sys/fs/cgroup/queue/job_7/memory.max": 3 * GIB,
            "sys/fs/cgroup/queue/job_7/cpu.max": "400000 100000",
            "sys/fs/cgroup/queue/job_7/step_0/cpu.max": "800000 100000",
            "sys/fs/cgroup/queue/job_7/step_0/task_0/memory.max": "max",
            "sys/fs/cgroup/queue/job_8/memory.max": GIB,
        },
        3 * GIB,
        4,
    ),
    "version 2, mounted elsewhere": (
        {
            "proc/self/cgroup": "0::/job",
            "proc/self/mountinfo": "40 22 0:39 / /groups rw shared:9 - cgroup2 none rw",
            "groups/job/memory.max": GIB,
            "groups/job/cpu.max": "10000 100000",
        },
        GIB,
        1,
    ),
    "version 1, a job": (
        {
            "proc/self/cgroup": "5:cpuset:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job\n0::/",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 5 * GIB,
            "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": NO_LIMIT_V1,
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
            "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 150000,
            "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 50000,
            "sys/fs/cgroup/cpu/other/cpu.cfs_quota_us": 100000,
            "sys/fs/cgroup/cpu/other/cpu.cfs_period_us": 100000,
        },
        5 * GIB,
        3,
    ),
    "version 1, a job in a container that sees only its own groups": (
        {
            "proc/self/cgroup": "4:memory:/box/a1/job\n3:cpu,cpuacct:/box/a1",
            "proc/self/mountinfo": (
                "36 32 0:33 /box/a1 /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
                "37 32 0:34 /box/a1 /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"
            ),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 8 * GIB,
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 6 * GIB,
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": 200000,
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
        6 * GIB,
        2,
    ),
    "limits above the machine's": (
        {
            "proc/self/cgroup": "0::/",
            "sys/fs/cgroup/memory.max": 2 * PHYSICAL,
            "sys/fs/cgroup/cpu.max": "9900000 100000",
        },
        PHYSICAL,
        CORES,
    ),
    "files that make no sense": (
        {
            "proc/self/cgroup": "what\n0::/",
            "proc/self/mountinfo": "cgroup2",
            "sys/fs/cgroup/memory.max": "",
            "sys/fs/cgroup/cpu.max": "100000 0",
        },
        PHYSICAL,
        CORES,
    ),
}


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    def pretend(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        sizes = {"SC_PHYS_PAGES": PHYSICAL // 4096, "SC_PAGE_SIZE": 4096}
        monkeypatch.setattr(os, "sysconf", sizes.__getitem__, raising=False)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(CORES), raising=False)
        monkeypatch.setattr(machine, "_ROOT", tmp_path)

    return pretend


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_holds(pretend, system):
    files, memory, cores = SYSTEMS[system]
    pretend(files)
    assert (machine.memory_bytes(), machine.cores(), threads._count()) == (memory, cores, 2 * cores)


def test_what_does_not_fit_the_container_is_refused(pretend):
    state = jopes.examples.ghz(24)
    pretend({"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": 10**8})
    with pytest.raises(ValueError, match=r"0\.1 GB"):
        state.to_dense()
