"""Virtual CPU devices: how evenly they share OPES, what they exchange, and what they gain."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh

import jopes
from experiments.benchmarks import checks, workloads
from experiments.benchmarks.process import fresh
from experiments.benchmarks.report import DEVICES, Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import best
from jopes.runtime.devices import Devices
from jopes.samplers.opes.device_table import DeviceTable

_COUNT = 4


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("devices",))


def _results(owner: type, method: str, call: Callable[[], Any]) -> list[Any]:
    """All that `method` returns during `call`, since no public result tells the devices apart."""
    original, results = getattr(owner, method), []

    def spy(*arguments: Any) -> Any:
        results.append(original(*arguments))
        return results[-1]

    with mock.patch.object(owner, method, spy):
        call()
    return results


def _exchange(state: jopes.MPS, lanes: int) -> Row:
    """The first round traces each collective once, and its shapes give the bytes."""
    one_round = partial(
        jopes.explore, state, key(), max_rounds=1, batch_size=_COUNT * lanes, mesh=_mesh()
    )
    sent: list[Any] = []
    gathered = _results(
        Devices, "gather", lambda: sent.extend(_results(Devices, "send", one_round))
    )
    checks.require(sent and gathered, "no collective was traced")
    # Each other device gives one row of a gathered array, and one term of a scattered sum.
    parcels, totals = (
        (_COUNT - 1) * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arrays)) // rows
        for arrays, rows in [(sent, 1), (gathered, _COUNT)]
    )
    label = f"Received by each of {_COUNT} devices in a round, {state.num_sites} sites"
    detail = f"{lanes:,} draws a device; prefixes {parcels:,} bytes, totals {totals:,} bytes"
    return Row(label, (parcels + totals) / 1e3, "kB", detail, section=DEVICES)


def _evenness(label: str, state: jopes.MPS, **limit: Any) -> Row:
    def explore() -> None:
        checks.exploration(state, jopes.explore(state, key(), mesh=_mesh(), **limit))

    rounds = _results(DeviceTable, "run_round", explore)
    work = np.array([totals.contractions for totals in rounds])
    # A round lasts as long as its busiest device.
    share = float(work.mean(axis=1).sum() / work.max(axis=1).sum())
    detail = f"{len(rounds)} rounds; rows of the table on each device: {rounds[-1].rows.tolist()}"
    label = f"Mean over largest contractions in a round on {_COUNT} devices, {label}"
    return Row(label, share, "×", detail, section=DEVICES)


def _flat(settings: Settings) -> tuple[str, jopes.MPS, int]:
    sites, bond, shots = settings.size((64, 16, 32768), (24, 2, 512))
    return f"random MPS, {sites} sites, χ = {bond}", workloads.random_chain(sites, bond), shots


def _balance(settings: Settings) -> list[Row]:
    (label, state, shots), goal = _flat(settings), workloads.ising_chain(settings, 64)
    return [
        _exchange(state, 256),
        _evenness(label, state, max_outcomes=2 * shots),
        _evenness(goal.label, goal.state, epsilon=goal.epsilon),
    ]


def balance(settings: Settings) -> list[Row]:
    return fresh(_balance, settings, cpu_devices=_COUNT)


def _times(settings: Settings, split: bool) -> dict[str, float]:
    (label, state, shots), goal = _flat(settings), workloads.ising_chain(settings, 64)
    calls = {
        f"sample, {label}": partial(jopes.sample, state, key(), shots),
        f"explore, {label}": partial(jopes.explore, state, key(), max_outcomes=2 * shots),
        f"explore, {goal.label}": partial(jopes.explore, goal.state, key(), epsilon=goal.epsilon),
    }
    mesh = _mesh() if split else None
    return {name: best(partial(call, mesh=mesh))[0] for name, call in calls.items()}


def cores(settings: Settings) -> list[Row]:
    count = os.cpu_count() or 1
    one = fresh(_times, settings, False, cpu_devices=1)
    each = fresh(_times, settings, True, cpu_devices=count)
    return [
        Row(
            f"Speed with a device for each of {count} cores over one device: {name}",
            one[name] / each[name],
            "×",
            f"{number(each[name])} s and {number(one[name])} s",
            section=DEVICES,
        )
        for name in one
    ]
