"""Histograms, certified peaks and gradients."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jopes
from experiments import ising
from experiments.benchmarks import checks, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import best

_PEAK = 0.01


def counts(settings: Settings) -> list[Row]:
    sites, shots = settings.size(100, 10), 10**12
    seconds, result = best(partial(jopes.counts, jopes.examples.w(sites), key(), shots))
    mean = shots / sites
    checks.require(len(result) == sites and result.counts.sum() == shots, "counts loses shots")
    checks.require(abs(result.counts - mean).max() < 7 * mean**0.5, "counts has the wrong law")
    return [Row(f"10¹² shots of a W state, {sites} sites", seconds, "s")]


def _planted(peak: np.ndarray, bond: int) -> jopes.MPS:
    """The sum of a random state and the outcome `peak`, which gets one more index on each bond."""
    tensors = []
    for tensor, value in zip(
        workloads.right_canonical(workloads.random_chain(len(peak), bond)), peak, strict=True
    ):
        tensors.append(np.pad(tensor, [(0, 1), (0, 0), (0, 1)]))
        tensors[-1][-1, value, -1] = 1
    tensors[0] = np.tensordot(np.sqrt([1 - _PEAK, _PEAK]), tensors[0], 1)
    return jopes.MPS([*tensors[:-1], tensors[-1].sum(axis=-1)])


def top(settings: Settings) -> list[Row]:
    sites, bond = settings.size((60, 16), (30, 4))
    peak = np.random.default_rng(0).integers(2, size=sites)
    seconds, result = best(partial(jopes.top_k, _planted(peak, bond), 1))
    checks.require((result.outcomes[0] == peak).all(), "top_k misses the planted peak")
    checks.require(result.certified, "top_k does not certify the planted peak")
    label = f"Planted 1 % peak in {sites} sites, over the certified bound on all other outcomes"
    detail = f"p = {number(result.probs[0])}, found and certified in {number(1e3 * seconds)} ms"
    return [Row(label, float(result.probs[0] / result.bound), "×", detail)]


def _gradient_row(label: str, state: Any, count: int) -> Row:
    def mean(state: Any, outcomes: Any) -> Any:
        return jopes.log_prob(state, outcomes).mean()

    shots = jopes.sample(state, key(), count)
    alone, value = best(partial(jax.jit(mean), state, shots.outcomes), 0.5)
    both, (_, slopes) = best(partial(jax.jit(jax.value_and_grad(mean)), state, shots.outcomes), 0.5)
    checks.require(np.isclose(value, shots.log_probs.mean()), "log_prob differs from sample")
    # A small step against the gradient must lower the value by its squared norm.
    step = 1e-6 / sum(np.vdot(x, x).real for x in jax.tree.leaves(slopes))
    moved = jax.tree.map(lambda x, slope: x - step * slope.conj(), state, slopes)
    fall = value - mean(moved, shots.outcomes)
    checks.require(np.isclose(fall, 1e-6, rtol=0.01), "the gradient of log_prob is wrong")
    detail = f"{number(1e3 * both)} ms and {number(1e3 * alone)} ms for {count:,} outcomes"
    label = f"Value and gradient of log_prob over the value, {label}"
    return Row(label, both / alone, "×", detail)


def gradient(settings: Settings) -> list[Row]:
    sites, bonds, count = settings.size((64, (16, 64), 1024), (8, (4,), 64))
    states = {f"MPS, χ = {bond}": workloads.random_chain(sites, bond) for bond in bonds}
    states["Ising TTN"] = ising.tree(*workloads.ising_tree_parameters(settings))
    return [_gradient_row(label, state, count) for label, state in states.items()]
