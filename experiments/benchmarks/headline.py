"""Whole jobs on ground states: jopes with and without compiling, the best peer, and NumPy."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

import jopes
from experiments import ising, lattices
from experiments.benchmarks import batched, boundary, checks, peers, pruned, workloads
from experiments.benchmarks.lattices import numpy_seconds_a_shot, quimbs_samplers
from experiments.benchmarks.process import fresh
from experiments.benchmarks.rates import peer_rate
from experiments.benchmarks.report import HEADLINE, Row, Settings
from experiments.benchmarks.workloads import Goal
from experiments.runtime import best, timed

# For each rival, the seconds that it takes for a job.
Times = dict[str, float]

_KEYS = 5


class Job(NamedTuple):
    label: str
    state: Any
    # Takes the state and a key.
    call: Callable[..., Any]


def _first_and_later(job: Job, seed: int) -> tuple[float, float]:
    """In a process that has compiled nothing yet."""
    call = partial(job.call, job.state, jax.random.key(seed))
    first, result = timed(call)
    later = min(timed(call)[0] for _ in range(2))
    checks.probabilities("jopes", job.state, result.outcomes, result.probs)
    return first, later


def _rows(settings: Settings, job: Job, rivals: Times) -> list[Row]:
    """Our times are means over keys, since a key can make `explore` take another round."""
    runs = [fresh(_first_and_later, job, seed) for seed in range(settings.size(_KEYS, 1))]
    first, later = map(statistics.mean, zip(*runs, strict=True))
    times = {"jopes, first call": first, "jopes, later calls": later, **rivals}
    return [Row(f"{job.label}: {name}", own, "s", section=HEADLINE) for name, own in times.items()]


def _rivals(settings: Settings, measure: Callable[..., Times], *arguments: Any) -> Times:
    return fresh(measure, *arguments) if settings.peers else {}


def _shots(name: str, state: Any, shots: int) -> Job:
    label = f"{shots:,} shots, {name}, {state.num_sites} sites, bonds up to {max(state.bond_dims)}"
    return Job(label, state, partial(jopes.sample, shots=shots))


def _chain_rivals(settings: Settings, state: jopes.MPS, shots: int) -> Times:
    tensors = workloads.right_canonical(state)
    samplers = peers.chain_samplers(tensors) | {batched.NAME: batched.samplers(tensors)}
    return {name: shots / peer_rate(name, own, state, settings) for name, own in samplers.items()}


def _chain(settings: Settings) -> list[Row]:
    sites, shots = settings.size((64, 100_000), (8, 100))
    state = ising.chain(sites, 1, 32)
    rivals = _rivals(settings, _chain_rivals, settings, state, shots)
    return _rows(settings, _shots("critical Ising chain", state, shots), rivals)


def _coverage_rivals(goal: Goal) -> Times:
    tensors = workloads.right_canonical(goal.state)
    in_numpy, listed = best(partial(pruned.cover, tensors, goal.epsilon))
    checks.probabilities(pruned.NAME, goal.state, listed.outcomes, listed.probs)
    # Its search with a threshold is faster than its OPES. It gets the ideal one, which its user
    # would have to find.
    threshold = float(jopes.cover(goal.state, goal.epsilon).probs[-1]) * (1 - 1e-6)
    search = partial(peers.qtealeaves_chain(tensors).meas_even_probabilities, threshold)
    with threadpool_limits(1):
        in_qtealeaves, found = timed(search)
    checks.probabilities("qtealeaves", goal.state, *peers.read_probabilities(found))
    checks.require(sum(found.values()) >= 1 - goal.epsilon, "qtealeaves stops short of ε")
    return {"qtealeaves": in_qtealeaves, pruned.NAME: in_numpy}


def _cover(state: jopes.MPS, _: Any, epsilon: float) -> Any:
    return jopes.cover(state, epsilon)


def _coverage(settings: Settings) -> list[Row]:
    label, state, epsilon = goal = workloads.ising_chain(settings, 64)
    explore = Job(f"explore, {label}", state, partial(jopes.explore, epsilon=epsilon))
    cover = Job(f"cover, {label}", state, partial(_cover, epsilon=epsilon))
    rivals = _rivals(settings, _coverage_rivals, goal)
    return _rows(settings, explore, rivals) + _rows(settings, cover, {})


def _tree_rivals(settings: Settings, shots: int) -> Times:
    parameters = workloads.ising_tree_parameters(settings)
    sampler = peers.qtealeaves_shots(ising.peer_tree(*parameters))
    rate = peer_rate("qtealeaves", [sampler], ising.tree(*parameters), settings)
    return {"qtealeaves": shots / rate}


def _tree(settings: Settings) -> list[Row]:
    state, shots = ising.tree(*workloads.ising_tree_parameters(settings)), settings.size(10_000, 10)
    rivals = _rivals(settings, _tree_rivals, settings, shots)
    return _rows(settings, _shots("critical Ising tree", state, shots), rivals)


def _lattice_rivals(size: int, bond: int, shots: int) -> Times:
    state = lattices.heisenberg_lattice(size, bond)
    draw = quimbs_samplers(lattices.peer_heisenberg(size, bond))["sample_d2bp"]
    in_quimb = min(timed(partial(draw, seed))[0] for seed in range(2))
    in_numpy = numpy_seconds_a_shot(state, jopes.measure(state).boundary_bond)
    return {"quimb": shots * in_quimb, boundary.NAME: shots * in_numpy}


def _lattice(settings: Settings) -> list[Row]:
    size, bond, shots = settings.size((8, 3, 1000), (3, 2, 10))
    state = lattices.heisenberg_lattice(size, bond)
    rivals = _rivals(settings, _lattice_rivals, size, bond, shots)
    return _rows(settings, _shots("Heisenberg PEPS", state, shots), rivals)


def rows(settings: Settings) -> list[Row]:
    """A rival's time for shots is its best time for each, times their number."""
    return [row for job in (_chain, _coverage, _tree, _lattice) for row in job(settings)]
