"""The Ising chain as a tree: fixed numbers of samples, fixed coverage, and finite temperature."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jopes
from experiments import figures, ising
from experiments.paper import costs, curves

_BOND = 16
_COVERAGES = (0.3, 0.5)
_TEMPERATURES = (1.1, 0.49, 0.01)


def _thermal(
    sites: int, g: float, temperature: float, counts: list[int], quick: bool
) -> dict[str, Any]:
    tree = ising.thermal_tree(sites, g, temperature, _BOND)
    # The tree's bonds cut the hotter states short, so say by how much.
    outcomes = np.array(list(itertools.product((0, 1), repeat=sites)), np.int8)
    chain = ising.thermal_chain(sites, g, temperature)
    ours, theirs = (np.exp(jopes.log_prob(state, outcomes)) for state in (tree, chain))
    return {
        "field": g,
        "temperature": temperature,
        "state": repr(tree),
        "total variation from the LPTN": float(abs(ours - theirs).sum() / 2),
        "costs": costs.fixed_draws(tree, counts, quick),
    }


def run(quick: bool) -> dict[str, Any]:
    large, small, counts = (8, 8, [256]) if quick else (64, 16, [10, 100, 1000, 10_000])
    fields = [1] if quick else [0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]
    baths = [(1, 1.1)] if quick else list(itertools.product((0.5, 1), _TEMPERATURES))
    epsilons = [1 - coverage for coverage in _COVERAGES]
    return {
        "sites": [large, small, small],
        "counts": counts,
        "fields": fields,
        "samples": {
            f"field {g}": costs.fixed_draws(ising.tree(large, g, _BOND), counts, quick)
            for g in (fields if quick else (0.5, 1, 1.5))
        },
        "coverage": [costs.coverage(ising.tree(small, g, _BOND), epsilons, quick) for g in fields],
        "thermal": [_thermal(small, g, t, counts, quick) for g, t in baths],
    }


def _draw_samples(ax: Axes, numbers: dict[str, Any], measure: str) -> None:
    for (name, own), shade in zip(numbers["samples"].items(), figures.SHADES, strict=False):
        curves.speed_up(ax, numbers["counts"], own, measure, label=name, color=shade)
    ax.set(xlabel="draws", xscale="log")


def _draw_coverage(ax: Axes, numbers: dict[str, Any], measure: str) -> None:
    by_field = numbers["coverage"]
    for k, coverage in enumerate(_COVERAGES):
        own = {name: [both[name][k] for both in by_field] for name in by_field[0]}
        style = {"label": f"to a coverage of {coverage:.0%}", "color": figures.SHADES[2 * k]}
        curves.speed_up(ax, numbers["fields"], own, measure, **style)
    ax.set_xlabel("transverse field")


def _draw_thermal(ax: Axes, numbers: dict[str, Any], measure: str) -> None:
    for own in numbers["thermal"]:
        style = {
            "label": f"field {own['field']}, temperature {own['temperature']}",
            "color": figures.SHADES[_TEMPERATURES.index(own["temperature"])],
            "linestyle": "--" if own["field"] == 1 else "-",
        }
        curves.speed_up(ax, numbers["counts"], own["costs"], measure, **style)
    ax.set(xlabel="draws", xscale="log")


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    columns = (_draw_samples, _draw_coverage, _draw_thermal)
    for axes, measure in zip(rows, curves.SPEED_UPS, strict=True):
        for ax, draw_panel in zip(axes, columns, strict=True):
            draw_panel(ax, numbers, measure)
    titles = ("ground state", "ground state", "thermal state")
    for ax, title, sites in zip(rows[0], titles, numbers["sites"], strict=True):
        ax.set_title(f"{title}, {sites} sites")
    rows[1, 2].set_ylim(top=10 * rows[1, 2].get_ylim()[1])  # room for the legend
    figures.legends(*rows[1])
    return figure
