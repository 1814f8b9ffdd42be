"""Shots and OPES draws a second, on states too flat to cover."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jopes
from experiments import ising
from experiments.benchmarks import baseline, checks, peers, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import Tensors, key
from experiments.runtime import best


def _shot_rate(state: Any, shots: int) -> float:
    seconds, result = best(partial(jopes.sample, state, key(), shots))
    checks.probabilities("sample", state, result.outcomes, result.probs)
    return shots / seconds


def _draw_rate(state: Any, draws: int) -> float:
    seconds, result = best(partial(jopes.explore, state, key(), max_outcomes=2 * draws))
    checks.exploration(state, result)
    return float(result.history.draws[-1] / seconds)


def peer_rate(
    name: str, samplers: list[peers.Sampler], state: Any, settings: Settings, seconds: float = 1.0
) -> float:
    rate, answer = peers.best_rate(samplers, settings.size(seconds, 0.05))
    if answer.probs is not None:
        checks.probabilities(name, state, *answer)
    else:
        checks.law(name, state, answer.outcomes)
    return rate


def _baseline_rate(
    state: Any, tensors: Tensors, sizes: tuple[int, ...], branch: Callable[..., Any]
) -> float:
    """With the best of the batch sizes."""
    rates = []
    for size in sizes:
        seconds, shots = best(partial(baseline.sampler(tensors, size, branch), key()), 0.3)
        rates.append(size / seconds)
    checks.probabilities(baseline.NAME, state, shots.outcomes, np.exp(shots.log_probs))
    checks.law(baseline.NAME, state, shots.outcomes)
    return max(rates)


def _against(label: str, ours: float, name: str, theirs: float) -> Row:
    return Row(f"{label} over {name}", ours / theirs, "×", f"{name}: {number(theirs)}/s")


def _product_rate(bond: int) -> float:
    """Real operations a second in NumPy's complex product, for the best of several shapes."""
    shapes = [(rows, bond, 2 * bond) for rows in (512, 2048)] + [(768, 768, 768)]
    rng, rates = np.random.default_rng(0), []
    for rows, inner, columns in shapes:
        a, b = (rng.normal(size=shape) + 1j for shape in [(rows, inner), (inner, columns)])
        seconds, _ = best(partial(np.matmul, a, b, np.empty((rows, columns), complex)), 0.5)
        rates.append(8 * rows * inner * columns / seconds)
    return max(rates)


def _product_rows(state: jopes.MPS, rate: float) -> list[Row]:
    def one_shot_of_a_copy() -> Any:
        return jopes.sample(jax.tree.map(jnp.copy, state), key(), 1)

    bond = max(state.bond_dims)
    allowed = _product_rate(bond)
    nominal, true = 8 * 2 * bond**2 * state.num_sites, 8 * sum(t.size for t in state.tensors)
    label, detail = "Shots over the rate of NumPy's product", f"{number(allowed / 1e9)} GFLOP/s"
    return [
        Row(f"{label}, at 8·d·χ² a site", rate * nominal / allowed, "×", detail),
        Row(f"{label}, counting the narrow bonds at the ends", rate * true / allowed, "×"),
        Row("A call for one shot", 1 / _shot_rate(state, 1), "s"),
        Row("The same on a new state, which is gauged first", best(one_shot_of_a_copy)[0], "s"),
    ]


def flat(
    settings: Settings,
    bond: int,
    shots: int,
    with_peers: bool = False,
    with_product: bool = False,
) -> list[Row]:
    sites, bond, shots = settings.size((64, bond, shots), (24, bond // 8, 512))
    state = workloads.random_chain(sites, bond)
    rate, draws = _shot_rate(state, shots), _draw_rate(state, shots)
    rows = [
        Row(
            f"Shots, random complex MPS, {sites} sites, χ = {bond}", rate, "/s", f"{shots:,} shots"
        ),
        Row("OPES draws over shots", draws / rate, "×", f"{number(draws)} draws/s"),
    ]
    if with_product:
        rows += _product_rows(state, rate)
    if not settings.peers:
        return rows
    tensors = workloads.right_canonical(state)
    sizes = settings.size((shots // 32, shots // 8), (shots,))
    plain = _baseline_rate(state, tensors, sizes, baseline.amplitudes)
    rows += [
        _against("Shots", rate, baseline.NAME, plain),
        _against("OPES draws", draws, baseline.NAME, plain),
    ]
    if with_peers:
        samplers = peers.chain_samplers(tensors)
        rates = {name: peer_rate(name, own, state, settings) for name, own in samplers.items()}
        detail = ", ".join(f"{name}: {number(theirs)}/s" for name, theirs in rates.items())
        ratio = rate / max(rates.values())
        rows.append(Row("Shots over the fastest peer", ratio, "×", detail))
    return rows


def tree(settings: Settings) -> list[Row]:
    sites, _, bond = parameters = workloads.ising_tree_parameters(settings)
    state, (shots, draws) = ising.tree(*parameters), settings.size((16384, 4096), (512, 32))
    rate, draw_rate = _shot_rate(state, shots), _draw_rate(state, draws)
    label = f"critical Ising TTN, {sites} sites, χ = {bond}"
    rows = [
        Row(f"Shots, {label}", rate, "/s", f"{shots:,} shots"),
        Row(f"OPES draws, {label}", draw_rate, "/s", f"{2 * draws:,} outcomes"),
        Row("OPES draws over shots", draw_rate / rate, "×"),
    ]
    if settings.peers:
        psi, name = ising.peer_tree(*parameters), "qtealeaves"
        theirs = peer_rate(name, [peers.qtealeaves_shots(psi)], state, settings)
        rows.append(_against("Shots", rate, name, theirs))
        # On a small tree, more numbers would only fall into known intervals and cost nothing.
        if not settings.quick:
            # Long enough for its draws to share their cache.
            theirs = peer_rate(name, [peers.qtealeaves_draws(psi)], state, settings, 5)
            rows.append(_against("OPES draws", draw_rate, name, theirs))
    bond, shots, draws = settings.size((64, 4096, 1024), (8, 512, 32))
    wide = jopes.examples.random_ttn(key(), sites, bond, dtype=float)
    rate, draw_rate = _shot_rate(wide, shots), _draw_rate(wide, draws)
    label = f"OPES draws over shots, random real TTN, {sites} sites, χ = {bond}"
    detail = f"{number(draw_rate)} draws/s and {number(rate)} shots/s"
    return [*rows, Row(label, draw_rate / rate, "×", detail)]


def pauli(settings: Settings) -> list[Row]:
    sites, bond, shots = settings.size((64, 32, 1024), (16, 4, 128))
    state = ising.chain(sites, 1, bond)
    strings = jopes.pauli(state)
    rate = _shot_rate(strings, shots)
    label = f"Pauli strings, critical Ising MPS, {sites} sites, χ = {max(state.bond_dims)}"
    rows = [Row(label, rate, "/s", f"{shots:,} shots")]
    if settings.peers:
        tensors = workloads.right_canonical(state)
        plain = _baseline_rate(strings, tensors, settings.size((32, 256), (32,)), baseline.paulis)
        # qtealeaves draws Pauli strings from complex tensors only.
        psi = peers.qtealeaves_chain([tensor.astype(complex) for tensor in tensors])
        theirs = peer_rate("qtealeaves", [peers.qtealeaves_draws(psi, "magic")], strings, settings)
        rows += [
            _against("Strings", rate, baseline.NAME, plain),
            _against("Strings", rate, "qtealeaves", theirs),
        ]
    return rows
