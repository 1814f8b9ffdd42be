"""Cost against ε for the uniform distribution and for p_i ~ 1.01^-i, on 10 qubits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments.paper import costs, figures

_SITES = 10
_STATES = {"uniform": (1.0, 3), "decaying": (1.01, 6)}


def run(quick: bool) -> dict[str, Any]:
    numbers = {}
    for name, (base, decades) in _STATES.items():
        epsilons = np.logspace(-0.5, -decades, 3 if quick else 2 * decades)
        if base == 1:
            # A draw of OPES lists both values of the last qubit.
            theory = {"-D ln ε": -(2**_SITES) * np.log(epsilons)}
            theory["D (1 - ε) / 2"] = 2 ** (_SITES - 1) * (1 - epsilons)
        else:
            theory = {"1 / (ε ln 1.01)": 1 / (epsilons * np.log(base))}
            theory["ln(1 / ε) / (2 ln 1.01)"] = -np.log(epsilons) / (2 * np.log(base))
        numbers[name] = {
            "epsilons": epsilons.tolist(),
            "theory": {label: draws.tolist() for label, draws in theory.items()},
            "costs": costs.coverage(jopes.examples.decaying(_SITES, base), epsilons, quick, 15),
        }
    return numbers


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    for axes, (name, own) in zip(rows, numbers.items(), strict=True):
        for ax, measure in zip(axes, ("draws", "contractions", "seconds"), strict=True):
            figures.both(ax, own["epsilons"], own["costs"], measure)
            ax.set(xlabel="ε", title=name)
            ax.invert_xaxis()
        for (label, draws), style in zip(own["theory"].items(), ("k--", "k:"), strict=True):
            axes[0].plot(own["epsilons"], draws, style, linewidth=1, label=label)
        figures.legends(axes[0])
    return figure
