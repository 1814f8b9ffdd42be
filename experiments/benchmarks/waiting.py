"""The wait: first calls less the same calls again, in a new process with no disk cache."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jopes
from experiments import ising
from experiments.benchmarks import baseline, checks, peers, workloads
from experiments.benchmarks.process import fresh
from experiments.benchmarks.report import COMPILING, Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import timed

Call = Callable[[], Any]

_SAMPLERS: dict[str, Callable[..., Any]] = {
    "sample": lambda state, key: jopes.sample(state, key, 4096),
    "explore": lambda state, key: jopes.explore(state, key, max_outcomes=6000),
    "top_k": lambda state, key: jopes.top_k(state, 10, budget=3000),
    "counts": lambda state, key: jopes.counts(state, key, 3000),
}


class Wait(NamedTuple):
    first: float
    again: float
    # The wait for the plain sampler in the same process, which tells how fast the machine is.
    plain: float

    def row(self, label: str) -> Row:
        seconds = self.first - self.again
        detail = (
            f"{number(seconds / self.plain)} × the {number(self.plain)} s of {baseline.NAME}; "
            f"first {number(self.first)} s, again {number(self.again)} s"
        )
        return Row(label, seconds, "s", detail, section=COMPILING)


def _twice(calls: list[Call]) -> tuple[float, float]:
    first, again = (sum(timed(call)[0] for call in calls) for _ in range(2))
    return first, again


def _wait(make: Callable[..., list[Call]], *arguments: Any) -> Wait:
    first, again = _twice(make(*arguments))
    plain = baseline.sampler(workloads.right_canonical(workloads.random_chain(64, 16)), 256)
    slow, quick = _twice([partial(plain, key())])
    return Wait(first, again, slow - quick)


def _one_call(name: str, make: Callable[[], Any]) -> list[Call]:
    return [partial(_SAMPLERS[name], jax.block_until_ready(make()), key())]


def _first(name: str, label: str, make: Callable[[], Any]) -> Row:
    return fresh(_wait, _one_call, name, make).row(f"First {name}, {label}")


def chains(settings: Settings) -> list[Row]:
    cases = [("sample", sites) for sites in (10, 64, 1000)]
    cases += [("explore", 64), ("explore", 1000), ("top_k", 64), ("counts", 64)]
    return [
        _first(name, f"MPS, {n:,} sites, χ = 16", partial(workloads.random_chain, n, 16))
        for name, n in settings.size(cases, cases[:1])
    ]


def trees(settings: Settings) -> list[Row]:
    sites, _, bond = parameters = workloads.ising_tree_parameters(settings)
    label, make = f"Ising TTN, {sites} sites, χ = {bond}", partial(ising.tree, *parameters)
    return [_first(name, label, make) for name in ("sample", "explore")]


def _ragged_chains(name: str, is_complex: bool, count: int) -> list[Call]:
    """Their widest bonds run from 8 to 32."""
    rng, calls = np.random.default_rng(0), []
    for widest in np.linspace(8, 32, count).astype(int):
        bonds = [1, *rng.integers(8, widest + 1, rng.integers(20, 120)), 1]
        tensors = [rng.normal(size=(a, 2, b, 2)) for a, b in itertools.pairwise(bonds)]
        state = jopes.MPS([t @ [1, 1j] if is_complex else t[..., 0] for t in tensors])
        size = int(rng.integers(100, 6000))
        options = {"shots": size} if name == "sample" else {"max_outcomes": size}
        calls.append(partial(getattr(jopes, name), state, key(), **options))
    return calls


def states(settings: Settings) -> list[Row]:
    count, rows = settings.size(10, 2), []
    for name, kind in [("sample", "real"), ("sample", "complex"), ("explore", "real")]:
        label = f"{name} on {count} {kind} chains of different lengths, with bonds of 8 to 32"
        rows.append(fresh(_wait, _ragged_chains, name, kind == "complex", count).row(label))
    return rows


def _questions(name: str, kinds: tuple[str, ...], count: int) -> list[Call]:
    rng, sites = np.random.default_rng(0), 32
    state = jopes.examples.random_mps(key(), sites, 16, dtype=float)

    def some_sites() -> list[int]:
        return rng.choice(sites, rng.integers(2, 6), replace=False).tolist()

    ask = {
        "subsets": lambda: {"sites": some_sites()},
        "bases": lambda: {"basis": "".join(rng.choice(list("XYZ"), sites))},
        "conditions": lambda: {"given": {site: int(rng.integers(2)) for site in some_sites()}},
    }

    def answer(options: dict[str, Any], own_key: Any) -> Any:
        return _SAMPLERS[name](jopes.measure(state, **options), own_key)

    return [partial(answer, ask[kinds[k % len(kinds)]](), key()) for k in range(count)]


def questions(settings: Settings) -> list[Row]:
    count, kinds, rows = settings.size(10, 3), ("subsets", "bases", "conditions"), []
    for name in settings.size(("sample", "explore"), ("sample",)):
        for own in settings.size([*zip(kinds), kinds], [kinds]):
            label = f"{name} for {count} {', '.join(own)} on one chain, 32 sites, χ = 16"
            rows.append(fresh(_wait, _questions, name, own, count).row(label))
    return rows


def _ground_states(settings: Settings) -> list[jopes.MPS]:
    fields = settings.size(np.linspace(0.6, 1.5, 10), np.ones(1)).round(1).tolist()
    return [ising.chain(settings.size(32, 8), g, 32) for g in fields]


def _widest_bonds(settings: Settings) -> list[int]:
    """This also solves for the states, so that the processes that are timed only read them."""
    return [max(state.bond_dims) for state in _ground_states(settings)]


def _our_shots(settings: Settings, shots: int) -> float:
    own, chosen = key(), _ground_states(settings)
    seconds, results = timed(lambda: [jopes.sample(state, own, shots) for state in chosen])
    for state, result in zip(chosen, results, strict=True):
        checks.probabilities("sample", state, result.outcomes, result.probs)
    return seconds


def _aers_shots(settings: Settings, shots: int) -> float:
    """With the faster of its two algorithms."""
    chains = map(workloads.right_canonical, _ground_states(settings))
    by_algorithm = zip(*(peers.aer_samplers(tensors) for tensors in chains), strict=True)
    return min(sum(timed(partial(one.draw, shots))[0] for one in own) for own in by_algorithm)


def ground_states(settings: Settings) -> list[Row]:
    shots, bonds = settings.size(10_000, 100), fresh(_widest_bonds, settings)
    ours = fresh(_our_shots, settings, shots)
    label = f"{shots:,} shots from each of {len(bonds)} DMRG states, compiling included"
    detail = f"Ising chains, {settings.size(32, 8)} sites, χ = {min(bonds)} to {max(bonds)}"
    rows = [Row(label, ours, "s", detail, section=COMPILING)]
    if settings.peers:
        theirs = fresh(_aers_shots, settings, shots)
        detail = f"Aer: {number(theirs)} s"
        rows.append(Row("Aer's time over ours", theirs / ours, "×", detail, section=COMPILING))
    return rows
