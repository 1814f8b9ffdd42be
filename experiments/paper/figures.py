"""One look for all figures. A hollow marker is extrapolated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.paper.costs import Cost, Costs

COLOURS = {"OPES": "C0", "standard": "C1"}
SPEED_UPS = {"seconds": "speed-up in time", "contractions": "speed-up in contractions"}


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.8 * columns, 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def _points(
    ax: Axes, x: Sequence[float], y: Sequence[float], costs: list[Cost], **style: Any
) -> None:
    (line,) = ax.plot(x, y, "o-", markersize=4, **style)
    hollow = np.array([cost["extrapolated"] for cost in costs])
    look = {"color": line.get_color(), "markerfacecolor": "white", "markersize": 6}
    ax.plot(np.array(x)[hollow], np.array(y)[hollow], "o", **look)
    ax.set_yscale("log")


def both(ax: Axes, x: Sequence[float], costs: Costs, measure: str) -> None:
    """One measure of cost for each sampler."""
    for name, own in costs.items():
        _points(ax, x, [cost[measure] for cost in own], own, color=COLOURS[name], label=name)
    ax.set(xscale="log", ylabel=measure)


def speed_up(ax: Axes, x: Sequence[float], costs: Costs, measure: str, **style: Any) -> None:
    """The standard sampler's cost over that of OPES."""
    pairs = zip(costs["standard"], costs["OPES"], strict=True)
    _points(ax, x, [a[measure] / b[measure] for a, b in pairs], costs["standard"], **style)
    ax.axhline(1, color="grey", linewidth=0.5)
    ax.set_ylabel(SPEED_UPS[measure])
    if np.ptp(np.log10(ax.get_ylim())) < 3:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def legends(*axes: Axes) -> None:
    for ax in axes:
        ax.legend(frameon=False, fontsize="small")
