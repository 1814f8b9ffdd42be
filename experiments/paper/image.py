"""Read a grey picture back from its FRQI state: 600 × 600 pixels on 20 qubits."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from PIL import Image, ImageOps

import jopes
from experiments import standard
from experiments.paper import figures, logo

Grey = Float[np.ndarray, " pixels"]

_UNKNOWN = 0.5
_SHOTS_A_PIXEL = 20


def _pixels(outcomes: Int[np.ndarray, "count sites"]) -> Int[np.ndarray, " count"]:
    return outcomes[:, :-1] @ 2 ** np.arange(outcomes.shape[1] - 1)[::-1]


def paint(grey: Grey, outcomes: Int[np.ndarray, "count sites"], probs: np.ndarray) -> Grey:
    """Either value of the last qubit gives its pixel's level, through its exact probability."""
    angle = np.arcsin(np.sqrt(np.minimum(probs * len(grey), 1))) / (np.pi / 2)
    grey[_pixels(outcomes)] = np.where(outcomes[:, -1], angle, 1 - angle)
    return grey


def _point(grey: Grey, truth: Grey, draws: int, contractions: int, seconds: float) -> dict:
    values = draws, contractions, seconds, np.mean((grey - truth) ** 2)
    return dict(zip(("draws", "contractions", "seconds", "error"), map(float, values), strict=True))


def _opes(state: jopes.MPS, truth: Grey, size: int) -> tuple[Any, list[dict], list[Grey]]:
    """The whole listing, and the cost and the picture after each superiteration."""
    explore = partial(jopes.explore, state, jax.random.key(0), batch_size=size)
    result, counts, stages = None, [], []
    while result is None or result.status is not jopes.Status.EXHAUSTED:
        result = explore(max_rounds=1, resume=result)
        counts.append(len(result))
        stages.append(paint(np.full_like(truth, _UNKNOWN), result.outcomes, result.probs))
    # The stages have compiled it all. The clock comes from one run without their pauses.
    history = explore(epsilon=0).history
    costs = history.draws, history.contractions, history.seconds
    points = [
        _point(grey, truth, *(np.interp(count, history.outcomes, cost) for cost in costs))
        for count, grey in zip(counts, stages, strict=True)
    ]
    return result, points, stages


def _standard(
    draw: standard.Draw, truth: Grey, done: Callable[[standard.Progress], bool]
) -> dict[str, list[dict]]:
    """The picture from the shots' exact probabilities, and from their frequencies alone."""
    grey, counts = np.full_like(truth, _UNKNOWN), np.zeros((len(truth), 2))
    curves: dict[str, list[dict]] = {"standard": [], "frequencies only": []}
    for outcomes, new, probs, total in standard.batches(draw, jax.random.key(0)):
        np.add.at(counts, (_pixels(outcomes), outcomes[:, -1]), 1)
        angles = np.arctan2(*np.sqrt(counts.T[::-1])) / (np.pi / 2)
        pictures = paint(grey, outcomes[new], probs), np.where(counts.any(1), angles, _UNKNOWN)
        cost = total.shots, total.shots * outcomes.shape[1], total.seconds
        for curve, picture in zip(curves.values(), pictures, strict=True):
            curve.append(_point(picture, truth, *cost))
        if done(total):
            break
    return curves


def run(quick: bool, path: Path | None = None) -> dict[str, Any]:
    side, size, limit = (24, 128, 0.005) if quick else (600, 32768, 40)
    picture = ImageOps.fit(Image.open(path).convert("L"), (side, side)) if path else logo.draw(side)
    truth, state = np.asarray(picture).ravel() / 255, jopes.examples.frqi(np.asarray(picture))
    listing, points, stages = _opes(state, truth, size)
    measured = _standard(standard.sampler(state, size), truth, lambda now: now.seconds >= limit)
    # Shots from the whole listing have the same law, and are charged the network's time for each.
    replay = partial(listing.sample, shots=len(truth) // 2)
    further = _standard(replay, truth, lambda now: now.shots >= _SHOTS_A_PIXEL * len(truth))
    last = measured["standard"][-1]
    for point in itertools.chain(*further.values()):
        point["seconds"] = point["draws"] * last["seconds"] / last["draws"]
    shown = [stages[len(stages) * k // 6] for k in (1, 3)] + stages[-1:]
    strip = np.hstack([grey.reshape(side, side) for grey in shown])
    return {
        "state": repr(state),
        "measured": {"OPES": points, **measured},
        "extrapolated": further,
        "pictures": {"source": picture, "stages": Image.fromarray(np.uint8(np.rint(255 * strip)))},
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, axes = figures.panels(1, 2)
    for ax, measure in zip(axes, ("seconds", "contractions"), strict=True):
        for k, (name, curve) in enumerate(numbers["measured"].items()):
            further = numbers["extrapolated"].get(name, [])
            for points, style, label in [(curve, ".-", name), (further, "--", None)]:
                x, y = ([point[column] for point in points] for column in (measure, "error"))
                ax.loglog(x, y, style, color=f"C{k}", label=label)
        ax.set(xlabel=measure, ylabel="mean square error", ylim=(1e-6, 1))
    axes[0].set_title("dashed: extrapolated")
    figures.legends(axes[0])
    return figure
