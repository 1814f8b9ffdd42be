"""Shots from a PEPS: their accuracy, their speed beside quimb and NumPy, and the first call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jopes
from experiments import lattices
from experiments.benchmarks import boundary, checks
from experiments.benchmarks.process import fresh
from experiments.benchmarks.report import COMPILING, Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import timed

# Shots for each site of the lattice, so that every timing takes about as long.
_SITES_DRAWN, _SITES_IN_NUMPY = 2**14, 2**12


def _label(state: jopes.PEPS, model: str = "Heisenberg") -> str:
    return f"{model} {state.shape[0]}×{state.shape[1]}, D = {max(state.bond_dims)}"


def _seconds_a_shot(distribution: Any) -> float:
    """The better of two calls, each with whole batches for two cores."""
    pair = 2 * distribution.lanes
    shots = pair * -(-_SITES_DRAWN // (pair * distribution.num_sites))
    jopes.sample(distribution, key(), 1)
    return min(timed(partial(jopes.sample, distribution, key(), shots))[0] for _ in "ab") / shots


def _spread(distribution: Any, outcomes: Any, log_probs: Any) -> float:
    true = distribution.true_log_probs(np.array(outcomes), distribution.reference_bonds()[0])
    return float(np.std(true - np.array(log_probs), ddof=1))


def _against_dense(state: jopes.PEPS, peer: Any, shots: int) -> Row:
    probs = abs(peer.to_dense().ravel()) ** 2
    drawn = jopes.sample(jopes.measure(state, boundary_bond=10**6), key(), shots)
    checks.require(not drawn.approximate, "a boundary without a limit is truncated")
    places = np.ravel_multi_index(tuple(np.asarray(drawn.outcomes).T), state.dims)
    error = abs(drawn.log_probs - np.log(probs[places] / probs.sum())).max()
    label = f"{_label(state)}, no truncation: error of log probabilities"
    detail = f"the largest of {shots} shots, against quimb's dense state"
    return Row(label, float(error), "", detail)


def _accuracy(state: jopes.PEPS, model: str, shots: int) -> Row:
    distribution = jopes.measure(state)
    spread, fraction = jopes.accuracy(distribution, key(), shots=shots)
    detail = f"boundary bond {distribution.boundary_bond}; {shots} shots, {fraction:.6f} effective"
    return Row(f"{_label(state, model)}: spread by default", spread, "", detail)


def quimbs_samplers(peer: Any) -> dict[str, Callable[[int], tuple[list[int], float]]]:
    """From a seed to an outcome and its probability."""
    from quimb.tensor.belief_propagation import sample_d2bp

    gauged, gauges = peer.copy(), {}
    gauged.gauge_all_simple_(max_iterations=20, gauges=gauges)

    def by_messages(seed: int) -> tuple[list[int], float]:
        values, _, prob = sample_d2bp(peer, seed=seed)
        return [values[peer.site_ind(site)] for site in peer.sites], prob

    def by_clusters(seed: int) -> tuple[list[int], float]:
        values, prob = gauged.sample_configuration_cluster(gauges=gauges, seed=seed)
        return [values[site] for site in peer.sites], prob

    return {"sample_d2bp": by_messages, "sample_configuration_cluster": by_clusters}


def _over_quimb(state: jopes.PEPS, peer: Any, names: int, shots: int) -> Row:
    """Of the first `names` samplers, each with a shot to warm up. Ours is at its default."""
    times, draws = {}, {}
    for name, draw in list(quimbs_samplers(peer).items())[:names]:
        # Only the fastest so far is worth the shots for a spread.
        seeds = range(2 if times else shots)
        seconds, draws[name] = zip(*(timed(partial(draw, seed)) for seed in seeds), strict=True)
        times[name] = min(seconds)
    name, distribution = min(times, key=times.__getitem__), jopes.measure(state)
    outcomes, probs = zip(*draws[name], strict=True)
    ours, spread = _seconds_a_shot(distribution), jopes.accuracy(distribution, key(), shots=64)[0]
    theirs = _spread(distribution, outcomes, np.log(probs))
    checks.require(spread <= theirs, f"the spread is larger than that of quimb's {name}")
    detail = (
        f"{number(1e3 * ours)} and {number(1e3 * times[name])} ms a shot, with spreads of "
        f"{spread:.1g} and {theirs:.1g} ({len(probs)} shots of quimb's)"
    )
    label = f"{_label(state)}: shots over quimb's {name}"
    return Row(label, times[name] / ours, "×", detail)


def numpy_seconds_a_shot(state: jopes.PEPS, bond: int) -> float:
    distribution = jopes.measure(state, boundary_bond=bond)
    tensors = [list(map(np.asarray, row)) for row in state.rows]
    under = boundary.below(tensors, distribution.bonds[1])
    shots, rng = max(_SITES_IN_NUMPY // state.num_sites, 128), np.random.default_rng(0)
    draw = partial(boundary.sample, tensors, under, bond, shots, rng)
    seconds, drawn = min((timed(draw) for _ in "ab"), key=lambda pair: pair[0])
    checks.require(_spread(distribution, *drawn) < 0.1, f"{boundary.NAME} draw another state")
    return seconds / shots


def _over_numpy(state: jopes.PEPS, model: str, bond: int) -> Row:
    theirs = numpy_seconds_a_shot(state, bond)
    ours = _seconds_a_shot(jopes.measure(state, boundary_bond=bond))
    label = f"{_label(state, model)}, boundary bond {bond}: shots over {boundary.NAME}"
    detail = f"{number(1e3 * ours)} and {number(1e3 * theirs)} ms a shot"
    return Row(label, theirs / ours, "×", detail)


def _scaling(small: jopes.PEPS, large: jopes.PEPS) -> Row:
    times = [_seconds_a_shot(jopes.measure(state)) for state in (large, small)]
    label = f"Time of a shot, {_label(large)} over {small.shape[0]}×{small.shape[1]}"
    detail = f"{number(1e3 * times[0])} and {number(1e3 * times[1])} ms"
    return Row(label, times[0] / times[1], "×", detail)


def _first_call(size: int, bond: int) -> Row:
    state = lattices.heisenberg_lattice(size, bond)
    seconds, _ = timed(partial(jopes.sample, state, key(), 1))
    label = f"First call of sample, {_label(state)}"
    return Row(label, seconds, "s", "boundaries and compiling", section=COMPILING)


def rows(settings: Settings) -> list[Row]:
    sizes, bond = settings.size(((4, 8, 16), 3), ((2, 3, 4), 2))
    small, middle, large = (lattices.heisenberg_lattice(size, bond) for size in sizes)
    ising, shots = lattices.ising_lattice(sizes[1], 2, 3), settings.size(512, 16)
    found = [
        _against_dense(small, lattices.peer_heisenberg(sizes[0], bond), min(shots, 48)),
        _accuracy(middle, "Heisenberg", shots),
        _accuracy(ising, "Ising", shots),
        _scaling(middle, large),
    ]
    if settings.peers:
        # On the larger lattice the cluster sampler, already the slower, would take a minute.
        found += [
            _over_quimb(small, lattices.peer_heisenberg(sizes[0], bond), 2, 8),
            _over_quimb(middle, lattices.peer_heisenberg(sizes[1], bond), 1, 2),
            _over_numpy(small, "Heisenberg", 3 * bond - 1),
            _over_numpy(middle, "Heisenberg", 3 * bond - 1),
            _over_numpy(ising, "Ising", 5),
        ]
    return found + [fresh(_first_call, size, bond) for size in settings.size(sizes, sizes[-1:])]
