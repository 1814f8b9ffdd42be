"""Gaussian states on 10 qubits, covered from ε = 1e-2 down to 1e-12."""

from typing import Any

from matplotlib.figure import Figure

import jopes
from experiments.paper import costs, figures


def run(quick: bool) -> dict[str, Any]:
    variances = [0.01] if quick else [0.001, 0.003, 0.01, 0.1]
    epsilons = [1e-2, 1e-4, 1e-12] if quick else [1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]
    states = {f"σ² = {variance}": jopes.examples.gaussian(10, variance) for variance in variances}
    return {
        "epsilons": epsilons,
        "costs": {name: costs.coverage(state, epsilons, quick) for name, state in states.items()},
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, axes = figures.panels(1, 3)
    epsilons = numbers["epsilons"]
    figures.both(axes[0], epsilons, numbers["costs"]["σ² = 0.01"], "seconds")
    axes[0].set_title("σ² = 0.01")
    for ax, measure in zip(axes[1:], figures.SPEED_UPS, strict=True):
        for name, own in numbers["costs"].items():
            figures.speed_up(ax, epsilons, own, measure, label=name)
        ax.set_title("hollow: extrapolated")
    for ax in axes:
        ax.set(xlabel="ε", xscale="log")
        ax.invert_xaxis()
    figures.legends(*axes[:2])
    return figure
