"""The likeliest configurations of the two-dimensional Ising ground state, and their coverage."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import figures, lattices, runtime


def main(size: int = 8, g: float = 1, count: int = 3000, folder: Path = runtime.OUTPUT) -> None:
    distribution = jopes.measure(lattices.ising_lattice(size, 2, g))
    likeliest = jopes.top_k(distribution, count)
    coverage = likeliest.probs.cumsum()
    print(likeliest, jopes.accuracy(distribution, jax.random.key(0)), sep="\n")
    print(f"These {len(likeliest)} configurations hold {coverage[-1]:.3f} of the probability.")

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    jopes.plot.lattice(likeliest, distribution, left)
    right.semilogx(np.arange(1, len(coverage) + 1), coverage, color=figures.COLOURS["top_k"])
    right.set(
        xlabel="number of likeliest configurations", ylabel="probability covered", ylim=(0, 1)
    )
    figures.save(figure, folder / "ising-lattice.svg")


if __name__ == "__main__":
    runtime.configure()
    main()
