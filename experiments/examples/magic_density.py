"""The magic for each site of the Ising chain H = -Σ ZZ - g Σ X, across its transition at g = 1."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

import jopes
from experiments import figures, ising, runtime

FIELDS = (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 1, 1.025, 1.05, 1.1, 1.2, 1.4, 1.7, 2)

Curve = Float[np.ndarray, " fields"]


def densities(sites: int, fields: Sequence[float], bond: int) -> tuple[Curve, Curve]:
    """The magic of order 2 for each site, and its standard error."""
    rows = []
    for g, key in zip(fields, jax.random.split(jax.random.key(0), len(fields)), strict=True):
        estimate = jopes.magic(ising.chain(sites, g, bond), key)
        print(f"g = {g}: {estimate}")
        rows.append((estimate.value, estimate.stderr))
    values, stderrs = np.array(rows).T / sites
    return values, stderrs


def draw(sites: int, fields: Sequence[float], values: Curve, stderrs: Curve) -> Figure:
    figure = Figure(figsize=(7.6, 3.2), layout="constrained")
    whole, peak = figure.subplots(1, 2, width_ratios=(3, 2))
    near = abs(np.array(fields) - 1) < 0.06
    style = {"marker": "o", "markersize": 2.5, "linewidth": 0.8, "capsize": 3, "ecolor": "black"}
    style["color"] = figures.COLOURS["beams"]
    whole.errorbar(fields, values, 2 * stderrs, **style)
    whole.set(
        title=f"Ising chain, {sites} sites, ± 2 standard errors",
        ylabel="magic for each site (nats)",
    )
    peak.errorbar(np.array(fields)[near], values[near], 2 * stderrs[near], **style)
    peak.set(title="The peak")
    for ax in (whole, peak):
        ax.axvline(1, color="grey", linewidth=0.5)
        ax.set_xlabel("transverse field g")
    return figure


def main(sites: int = 128, bond: int = 8) -> None:
    runtime.configure()
    path = runtime.OUTPUT / "magic-density.svg"
    figures.save(draw(sites, FIELDS, *densities(sites, FIELDS, bond)), path)
    print(f"The figure is in {path}.")


if __name__ == "__main__":
    main()
