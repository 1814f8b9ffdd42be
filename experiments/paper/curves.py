"""Draw costs and speed-ups. A hollow marker is extrapolated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from experiments import figures
from experiments.figures import OPES, SHOTS
from experiments.paper.costs import Cost, Costs

LABELS = {"draws": "draws", "contractions": "site contractions", "seconds": "time in seconds"}
SPEED_UPS = {"seconds": "speed-up of OPES in time", "contractions": "speed-up in contractions"}


def _runs(costs: list[Cost], measure: str) -> figures.Runs:
    return np.array([cost[measure] for cost in costs], float)


def _mark_extrapolated(ax: Axes, line: Any, costs: list[Cost]) -> None:
    hollow = line.get_xydata()[[cost["extrapolated"] for cost in costs]]
    ax.plot(*hollow.T, "o", color=line.get_color(), markerfacecolor="white", markersize=5)


def plain_numbers(ax: Axes) -> None:
    """On a logarithmic y axis of few decades, powers of ten would be too few labels."""
    if np.ptp(np.log10(ax.get_ylim())) < 3:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set(major_formatter="{x:,g}", minor_formatter=NullFormatter())


def both(ax: Axes, x: Sequence[float], costs: Costs, measure: str) -> None:
    """One measure of cost for each method."""
    for name, own in costs.items():
        line = figures.band(ax, x, _runs(own, measure), **figures.method(name))
        _mark_extrapolated(ax, line, own)
    ax.set(xscale="log", yscale="log", ylabel=LABELS[measure])
    plain_numbers(ax)


def speed_up(ax: Axes, x: Sequence[float], costs: Costs, measure: str, **style: Any) -> None:
    """The mean cost of the shots over that of OPES."""
    shots, opes = _runs(costs[SHOTS], measure), _runs(costs[OPES], measure)
    line = figures.band(ax, x, shots / opes, shots.mean(axis=1) / opes.mean(axis=1), **style)
    _mark_extrapolated(ax, line, costs[SHOTS])
    ax.axhline(1, color="grey", linewidth=0.5)
    ax.set(yscale="log", ylabel=SPEED_UPS[measure])
    plain_numbers(ax)


def towards_less_unexplored(*axes: Axes) -> None:
    """An x axis on which the job grows to the right."""
    for ax in axes:
        ax.set(xlabel="probability left unexplored, ε", xscale="log")
        ax.invert_xaxis()
