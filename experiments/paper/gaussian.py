"""Gaussian states on 10 qubits, covered from ε = 1e-2 down to 1e-12."""

from typing import Any

from matplotlib.figure import Figure

import jopes
from experiments import figures
from experiments.paper import costs, curves


def run(quick: bool) -> dict[str, Any]:
    variances = [0.01] if quick else [0.001, 0.003, 0.01, 0.1]
    epsilons = [1e-2, 1e-4, 1e-12] if quick else [1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]
    states = {
        f"variance {variance}": jopes.examples.gaussian(10, variance) for variance in variances
    }
    return {
        "epsilons": epsilons,
        "costs": {name: costs.coverage(state, epsilons, quick) for name, state in states.items()},
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, axes = figures.panels(1, 3)
    epsilons, shown = numbers["epsilons"], "variance 0.01"
    curves.both(axes[0], epsilons, numbers["costs"][shown], "seconds")
    axes[0].set_title(f"Gaussian of {shown}")
    for ax, measure in zip(axes[1:], curves.SPEED_UPS, strict=True):
        for (name, own), shade in zip(numbers["costs"].items(), figures.SHADES, strict=False):
            curves.speed_up(ax, epsilons, own, measure, label=name, color=shade)
        ax.set_title("four Gaussians")
    curves.towards_less_unexplored(*axes)
    figures.legends(*axes[:2])
    return figure
