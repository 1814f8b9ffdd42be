"""The README's picture: shots of an Ising ground state repeat themselves, and OPES does not."""

from pathlib import Path

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import jopes
from experiments import figures, ising, runtime
from experiments.figures import OPES, SHOTS

Outcomes = Int[np.ndarray, "count sites"]
Curve = Float[np.ndarray, " points"]

_ROWS, _KEYS, _MOST_DRAWS = 20, 16, 10**6
_FIRST_BATCH, _LATER_BATCH = 16, 256


def is_new(outcomes: Outcomes) -> Bool[np.ndarray, " count"]:
    """Which rows show an outcome for the first time."""
    numbers = outcomes @ 2 ** np.arange(outcomes.shape[1])
    return np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])


def left_by_shots(state: jopes.MPS, key: PRNGKeyArray, draws: Int[np.ndarray, " points"]) -> Curve:
    shots = jopes.sample(state, key, int(draws[-1]))
    found = np.where(is_new(np.asarray(shots.outcomes)), shots.probs, 0)
    return 1 - found.cumsum()[draws - 1]


def left_by_opes(state: jopes.MPS, key: PRNGKeyArray, draws: Int[np.ndarray, " points"]) -> Curve:
    """Zero once every outcome is listed."""
    start = jopes.explore(state, key, max_rounds=32, batch_size=_FIRST_BATCH)
    history = jopes.explore(state, key, epsilon=0, batch_size=_LATER_BATCH, resume=start).history
    return np.interp(draws, history.draws, np.exp(history.log_unexplored), right=0)


def _draw_outcomes(ax: Axes, outcomes: Outcomes, probs: np.ndarray, method: str) -> None:
    """A row for each outcome, with a dark square for each spin that is down. Repeats are grey."""
    new = is_new(outcomes)
    inks = np.where(new[:, None], to_rgb(figures.COLOURS[method]), 0.72)[:, None]
    cells = np.where(outcomes[..., None], inks, 1 - (1 - inks) / 5)
    ax.pcolormesh(cells, edgecolors="white", linewidth=0.6)
    for row, (prob, first) in enumerate(zip(probs, new, strict=True)):
        text, colour = (f"{100 * prob:.2g} %", "black") if first else ("repeat", "grey")
        ax.text(outcomes.shape[1] + 0.4, row + 0.55, text, va="center", size=8, color=colour)
    ax.set(xlim=(0, outcomes.shape[1] + 4), ylim=(len(outcomes), 0), xticks=[], yticks=[])
    ax.set(frame_on=False, xlabel=f"{new.sum()} different outcomes in {len(new)} rows")


def draw(state: jopes.MPS, keys: int, most_draws: int) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(3, 3, 4))
    key = jax.random.key(0)
    shots = jopes.sample(state, key, _ROWS)
    _draw_outcomes(left, np.asarray(shots.outcomes), np.asarray(shots.probs), SHOTS)
    left.set_title("Independent shots repeat")
    listed = jopes.explore(state, key, max_outcomes=_ROWS, batch_size=1)
    _draw_outcomes(middle, listed.outcomes, listed.probs, OPES)
    middle.set_title("OPES draws only what is new")

    draws = np.geomspace(_FIRST_BATCH, most_draws, 120).round().astype(int)
    for method, left_over in ((SHOTS, left_by_shots), (OPES, left_by_opes)):
        runs = np.transpose([left_over(state, own, draws) for own in jax.random.split(key, keys)])
        figures.band(right, draws, runs, marker="", **figures.method(method))
    right.set(xscale="log", yscale="log", ylim=(1e-9, 1.5), title="So it reaches the tail sooner")
    right.set(xlabel="draws", ylabel="probability left unexplored")
    right.legend(frameon=False, loc="lower left")
    return figure


def main(sites: int = 16, g: float = 0.5, folder: Path = runtime.OUTPUT) -> None:
    figures.save(draw(ising.even_chain(sites, g, 32), _KEYS, _MOST_DRAWS), folder / "repeats.svg")


if __name__ == "__main__":
    runtime.configure()
    main()
