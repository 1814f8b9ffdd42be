"""The likeliest configurations of the two-dimensional Ising ground state, and their coverage."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import lattices, runtime


def main(size: int = 8, g: float = 1, count: int = 3000, folder: Path = runtime.OUTPUT) -> None:
    distribution = jopes.measure(lattices.ising_lattice(size, 2, g))
    likeliest = jopes.top_k(distribution, count)
    coverage = likeliest.probs.cumsum()
    print(likeliest, jopes.accuracy(distribution, jax.random.key(0)), sep="\n")
    print(f"These {len(likeliest)} configurations hold {coverage[-1]:.3f} of the probability.")

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    jopes.plot.lattice(likeliest, distribution, left)
    right.semilogx(np.arange(1, len(coverage) + 1), coverage)
    right.set(xlabel="likeliest configurations", ylabel="coverage", ylim=(0, 1))
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "ising-lattice.png", dpi=110)


if __name__ == "__main__":
    runtime.configure()
    main()
