"""The magic of order 1 of the product of 10 qubits |0> + exp(iφ) |1>."""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import figures
from experiments.figures import OPES, SHOTS
from experiments.paper import costs, curves
from experiments.runtime import timed

_SITES, _KEYS = 10, 64
_ANGLES = {"π/64": np.pi / 64, "π/8": np.pi / 8, "π/4": np.pi / 4}
_METHODS = {OPES: "opes", SHOTS: "plain"}
# The figure shows no smaller error, or round-off would take most of its height.
_FLOOR = 1e-5


def exact(angle: float) -> float:
    parts = np.array([np.cos(angle), np.sin(angle)])
    return float(-_SITES * parts**2 @ np.log(parts))


def _runs(state: jopes.MPS, budget: int, method: str, quick: bool) -> dict[str, list[float]]:
    estimate = partial(jopes.magic, state, order=1, budget=budget, method=method)
    keys = costs.keys(quick, _KEYS)
    timed(partial(estimate, keys[0]))  # which compiles
    seconds, results = zip(*(timed(partial(estimate, key)) for key in keys), strict=True)
    return {
        "values": [float(result.value) for result in results],
        "stderrs": [float(result.stderr) for result in results],
        "seconds": list(seconds),
    }


def _explored(state: jopes.MPS, budget: int) -> dict[str, float]:
    """`magic` does not count its contractions, so count those of the paper's ten rounds."""
    options = {"batch_size": budget // 10, "max_rounds": 10}
    result = jopes.explore(jopes.pauli(state), jax.random.key(0), **options)
    saved = _SITES * budget / result.history.contractions[-1]
    return {"coverage": result.coverage, "speed-up in contractions": float(saved)}


def _angle(angle: float, budgets: list[int], quick: bool) -> dict[str, Any]:
    state = jopes.examples.product([1, np.exp(1j * angle)], _SITES)
    runs = {
        name: [_runs(state, budget, method, quick) for budget in budgets]
        for name, method in _METHODS.items()
    }
    return {"exact": exact(angle), "explored": [_explored(state, n) for n in budgets], **runs}


def run(quick: bool) -> dict[str, Any]:
    budgets = [1000] if quick else [100, 300, 1000, 3000, 10_000, 30_000, 100_000]
    angles = {name: _angle(angle, budgets, quick) for name, angle in _ANGLES.items()}
    return {"budgets": budgets, "angles": angles}


def _root_mean_square(runs: figures.Runs) -> np.ndarray:
    return np.sqrt(np.mean(runs**2, axis=1))


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    budgets = numbers["budgets"]
    for (top, bottom), (angle, own) in zip(rows.T, numbers["angles"].items(), strict=True):
        for name in _METHODS:
            values, stderrs, seconds = (
                np.array([runs[column] for runs in own[name]])
                for column in ("values", "stderrs", "seconds")
            )
            errors, style = abs(values - own["exact"]), figures.method(name)
            figures.band(top, budgets, errors, _root_mean_square(errors), **style)
            figures.band(bottom, budgets, seconds, **style)
            claimed = style | {"label": "its own error bar"}
            top.plot(budgets, _root_mean_square(stderrs), ":", **claimed)
        top.set(title=f"phase {angle}, magic {own['exact']:.4f}", ylim=(_FLOOR, 1))
        top.set(ylabel="error of the magic in nats")
        bottom.set(ylabel=curves.LABELS["seconds"])
    for ax in rows.flat:
        ax.set(xlabel="draws", xscale="log", yscale="log")
    for ax in rows[1]:
        curves.plain_numbers(ax)
    figures.legends(rows[0, -1])
    return figure
