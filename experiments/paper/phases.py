"""The Ising chain as a tree: fixed numbers of samples, fixed coverage, and finite temperature."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import ising
from experiments.paper import costs, figures

_BOND = 16
_COVERAGES = (0.3, 0.5)


def _thermal(sites: int, g: float, temperature: float, counts: list[int]) -> dict[str, Any]:
    tree = ising.thermal_tree(sites, g, temperature, _BOND)
    # The tree's bonds cut the hotter states short, so say by how much.
    outcomes = np.array(list(itertools.product((0, 1), repeat=sites)), np.int8)
    chain = ising.thermal_chain(sites, g, temperature)
    ours, theirs = (np.exp(jopes.log_prob(state, outcomes)) for state in (tree, chain))
    return {
        "state": repr(tree),
        "total variation from the LPTN": float(abs(ours - theirs).sum() / 2),
        "costs": costs.fixed_draws(tree, counts),
    }


def run(quick: bool) -> dict[str, Any]:
    large, small, counts = (8, 8, [256]) if quick else (64, 16, [10, 100, 1000, 10_000])
    fields = [1] if quick else [0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]
    baths = [(1, 1.1)] if quick else list(itertools.product((0.5, 1), (1.1, 0.49, 0.01)))
    epsilons = [1 - coverage for coverage in _COVERAGES]
    return {
        "sites": [large, small, small],
        "counts": counts,
        "fields": fields,
        "samples": {
            f"g = {g}": costs.fixed_draws(ising.tree(large, g, _BOND), counts)
            for g in (fields if quick else (0.5, 1, 1.5))
        },
        "coverage": [costs.coverage(ising.tree(small, g, _BOND), epsilons, quick) for g in fields],
        "thermal": {
            f"g = {g}, T = {t}": _thermal(small, g, t, counts[1:3] or counts) for g, t in baths
        },
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 3)
    counts, titles = numbers["counts"], ("ground state", "ground state", "thermal state")
    for (left, middle, right), measure in zip(rows, figures.SPEED_UPS, strict=True):
        for name, own in numbers["samples"].items():
            figures.speed_up(left, counts, own, measure, label=name)
        for k, coverage in enumerate(_COVERAGES):
            own = {name: [c[name][k] for c in numbers["coverage"]] for name in figures.COLOURS}
            figures.speed_up(middle, numbers["fields"], own, measure, label=f"to {coverage:.0%}")
        for name, own in numbers["thermal"].items():
            drawn = [cost["draws"] for cost in own["costs"]["standard"]]
            figures.speed_up(right, drawn, own["costs"], measure, label=name)
        for ax in (left, right):
            ax.set(xlabel="samples", xscale="log")
        middle.set_xlabel("g")
    for ax, title, sites in zip(rows[0], titles, numbers["sites"], strict=True):
        ax.set_title(f"{title}, {sites} sites")
    rows[1, 2].set_ylim(top=10 * rows[1, 2].get_ylim()[1])  # room for the legend
    figures.legends(*rows[1])
    return figure
