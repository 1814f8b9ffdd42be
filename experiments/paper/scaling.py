"""Cost against ε for the uniform distribution and for p_i ~ 1.01^-i, on 10 qubits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import figures
from experiments.paper import costs, curves

_SITES = 10
_STATES = {"uniform": (1.0, 3), "decaying": (1.01, 6)}


def run(quick: bool) -> dict[str, Any]:
    numbers = {}
    for name, (base, decades) in _STATES.items():
        epsilons = np.logspace(-0.5, -decades, 3 if quick else 2 * decades)
        if base == 1:
            # A draw of OPES lists both values of the last qubit.
            theory = {"theory: -1024 ln ε": -(2**_SITES) * np.log(epsilons)}
            theory["theory: 512 (1 - ε)"] = 2 ** (_SITES - 1) * (1 - epsilons)
        else:
            theory = {"theory: 1 / (ε ln 1.01)": 1 / (epsilons * np.log(base))}
            theory["theory: -ln ε / (2 ln 1.01)"] = -np.log(epsilons) / (2 * np.log(base))
        numbers[name] = {
            "epsilons": epsilons.tolist(),
            "theory": {label: draws.tolist() for label, draws in theory.items()},
            "costs": costs.coverage(jopes.examples.decaying(_SITES, base), epsilons, quick, 2),
        }
    return numbers


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    for axes, (name, own) in zip(rows, numbers.items(), strict=True):
        for ax, measure in zip(axes, curves.LABELS, strict=True):
            curves.both(ax, own["epsilons"], own["costs"], measure)
            ax.set_title(f"{name} distribution")
        curves.towards_less_unexplored(*axes)
        for (label, draws), style in zip(own["theory"].items(), ("k--", "k:"), strict=True):
            axes[0].plot(own["epsilons"], draws, style, linewidth=1, label=label)
        axes[0].set_ylim(top=6 * axes[0].get_ylim()[1])  # room for the legend
        figures.legends(axes[0])
    return figure
