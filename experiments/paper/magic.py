"""The magic of order 1 of the product of 10 qubits |0> + exp(iφ) |1>, over 10 runs."""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments.paper import figures
from experiments.runtime import timed

_SITES, _RUNS = 10, 10
_ANGLES = {"π/64": np.pi / 64, "π/8": np.pi / 8, "π/4": np.pi / 4}
_METHODS = {"OPES": "opes", "standard": "plain"}


def exact(angle: float) -> float:
    parts = np.array([np.cos(angle), np.sin(angle)])
    return float(-_SITES * parts**2 @ np.log(parts))


def _runs(state: jopes.MPS, truth: float, budget: int, method: str) -> dict[str, float]:
    estimate = partial(jopes.magic, state, order=1, budget=budget, method=method)
    keys = jax.random.split(jax.random.key(0), _RUNS)
    seconds, results = zip(*(timed(partial(estimate, key)) for key in keys), strict=True)
    values, stderrs = np.array([(result.value, result.stderr) for result in results]).T
    return {
        "mean": values.mean(),
        "error": np.sqrt(np.mean((values - truth) ** 2)),
        "stderr": stderrs.mean(),
        # The first run may compile.
        "seconds": np.median(seconds[1:]),
    }


def _explored(state: jopes.MPS, budget: int) -> dict[str, float]:
    """`magic` does not count its contractions, so count those of the paper's ten rounds."""
    options = {"batch_size": budget // 10, "max_rounds": 10}
    result = jopes.explore(jopes.pauli(state), jax.random.key(0), **options)
    saved = _SITES * budget / result.history.contractions[-1]
    return {"coverage": result.coverage, "speed-up in contractions": float(saved)}


def _angle(angle: float, budgets: list[int]) -> dict[str, Any]:
    state, truth = jopes.examples.product([1, np.exp(1j * angle)], _SITES), exact(angle)
    runs = {name: [_runs(state, truth, n, way) for n in budgets] for name, way in _METHODS.items()}
    for budget, opes, standard in zip(budgets, runs["OPES"], runs["standard"], strict=True):
        opes |= _explored(state, budget)
        opes["speed-up in time"] = standard["seconds"] / opes["seconds"]
    return {"exact": truth, **runs}


def run(quick: bool) -> dict[str, Any]:
    budgets = [1000] if quick else [100, 1000, 10_000, 100_000]
    return {"budgets": budgets, "angles": {k: _angle(x, budgets) for k, x in _ANGLES.items()}}


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    for (top, bottom), (angle, own) in zip(rows.T, numbers["angles"].items(), strict=True):
        for name, colour in figures.COLOURS.items():
            error, stderr, seconds = (
                [runs[column] for runs in own[name]] for column in ("error", "stderr", "seconds")
            )
            top.loglog(numbers["budgets"], error, "o-", color=colour, label=name)
            stderr = np.ma.masked_equal(stderr, 0)  # an exhausted estimate is exact
            top.loglog(numbers["budgets"], stderr, ":", color=colour, label="its own error bar")
            bottom.loglog(numbers["budgets"], seconds, "o-", color=colour)
        top.set(title=f"φ = {angle}, magic {own['exact']:.4f}", ylabel="root mean square error")
        bottom.set(xlabel="draws", ylabel="seconds")
    figures.legends(rows[0, 0])
    return figure
