"""Read a grey picture back from its FRQI state: 600 × 600 pixels on 20 qubits."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from matplotlib.figure import Figure
from PIL import Image, ImageOps

import jopes
from experiments import figures, standard
from experiments.figures import OPES, SHOTS
from experiments.paper import costs, curves, logo

Grey = Float[np.ndarray, " pixels"]
# The error of the picture and each measure of cost, after each round or batch of one key.
Curve = dict[str, list[float]]

_UNKNOWN = 0.5
_SHOTS_A_PIXEL = 12
_KEYS = 5
_FREQUENCIES = "the same, from frequencies alone"


def _pixels(outcomes: Int[np.ndarray, "count sites"]) -> Int[np.ndarray, " count"]:
    return outcomes[:, :-1] @ 2 ** np.arange(outcomes.shape[1] - 1)[::-1]


def paint(grey: Grey, outcomes: Int[np.ndarray, "count sites"], probs: np.ndarray) -> Grey:
    """Either value of the last qubit gives its pixel's level, through its exact probability."""
    angle = np.arcsin(np.sqrt(np.minimum(probs * len(grey), 1))) / (np.pi / 2)
    grey[_pixels(outcomes)] = np.where(outcomes[:, -1], angle, 1 - angle)
    return grey


def _error(grey: Grey, truth: Grey) -> float:
    return float(np.mean((grey - truth) ** 2))


def _opes(state: jopes.MPS, truth: Grey, size: int, key: PRNGKeyArray) -> tuple[Curve, list[Grey]]:
    """The cost and the picture after each round."""
    explore = partial(jopes.explore, state, key, batch_size=size)
    result, counts, stages = None, [], []
    while result is None or result.status is not jopes.Status.EXHAUSTED:
        result = explore(max_rounds=1, resume=result)
        counts.append(len(result))
        stages.append(paint(np.full_like(truth, _UNKNOWN), result.outcomes, result.probs))
    # The stages have compiled it all. The clock comes from one run without their pauses.
    history = explore(epsilon=0).history
    curve = {
        measure: np.interp(counts, history.outcomes, getattr(history, measure)).tolist()
        for measure in curves.LABELS
    }
    return curve | {"error": [_error(grey, truth) for grey in stages]}, stages


def _shots(state: jopes.MPS, truth: Grey, size: int, key: PRNGKeyArray) -> tuple[Curve, Curve]:
    """The picture from the shots' exact probabilities, and from their frequencies alone."""
    grey, counts = np.full_like(truth, _UNKNOWN), np.zeros((len(truth), 2))
    totals, exact_errors, counted_errors = [], [], []
    for outcomes, new, probs, total in standard.batches(standard.sampler(state, size), key):
        np.add.at(counts, (_pixels(outcomes), outcomes[:, -1]), 1)
        angles = np.arctan2(np.sqrt(counts[:, 1]), np.sqrt(counts[:, 0])) / (np.pi / 2)
        exact_errors.append(_error(paint(grey, outcomes[new], probs), truth))
        counted_errors.append(_error(np.where(counts.any(axis=1), angles, _UNKNOWN), truth))
        totals.append(total)
        if total.shots >= _SHOTS_A_PIXEL * len(truth):
            break
    shots, seconds, _ = map(list, zip(*totals, strict=True))
    cost = {
        "draws": shots,
        "contractions": [n * state.num_sites for n in shots],
        "seconds": seconds,
    }
    return cost | {"error": exact_errors}, cost | {"error": counted_errors}


def run(quick: bool, path: Path | None = None) -> dict[str, Any]:
    side, size = (24, 128) if quick else (600, 32768)
    picture = ImageOps.fit(Image.open(path).convert("L"), (side, side)) if path else logo.draw(side)
    truth, state = np.asarray(picture).ravel() / 255, jopes.examples.frqi(np.asarray(picture))
    by_method: dict[str, list[Curve]] = {OPES: [], SHOTS: [], _FREQUENCIES: []}
    for key in costs.keys(quick, _KEYS):
        explored, stages = _opes(state, truth, size, key)
        found = explored, *_shots(state, truth, size, key)
        for runs, curve in zip(by_method.values(), found, strict=True):
            runs.append(curve)
    shown = [stages[len(stages) * k // 6] for k in (1, 3)] + stages[-1:]
    strip = np.hstack([grey.reshape(side, side) for grey in shown])
    return {
        "state": repr(state),
        "curves": by_method,
        "pictures": {"source": picture, "stages": Image.fromarray(np.uint8(np.rint(255 * strip)))},
    }


def cost_to_reach(errors: np.ndarray, runs: list[Curve], measure: str) -> figures.Runs:
    """Between two rounds, or two batches of shots, the error is taken to fall evenly."""
    return np.transpose([np.interp(-errors, -np.array(run["error"]), run[measure]) for run in runs])


def draw(numbers: dict[str, Any]) -> Figure:
    figure, axes = figures.panels(1, 2)
    styles = {OPES: figures.method(OPES), SHOTS: figures.method(SHOTS)}
    styles[_FREQUENCIES] = styles[SHOTS] | {"label": _FREQUENCIES, "linestyle": "--"}
    for ax, measure in zip(axes, ("seconds", "contractions"), strict=True):
        for name, runs in numbers["curves"].items():
            first = min(run["error"][0] for run in runs)
            last = max(1e-5, *(run["error"][-1] for run in runs))
            errors = np.geomspace(first, last, 25)
            figures.band(
                ax, errors, cost_to_reach(errors, runs, measure), marker="", **styles[name]
            )
        ax.set(xlabel="mean square error of the pixels", ylabel=curves.LABELS[measure])
        ax.set(xscale="log", yscale="log")
        ax.invert_xaxis()
    figures.legends(axes[0])
    return figure
