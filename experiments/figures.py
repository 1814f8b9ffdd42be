"""One look for all figures: a colour for each method, bands over keys, and vector graphics."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

OPES, SHOTS = "OPES", "independent shots"
COLOURS = {OPES: "#2a6fb0", SHOTS: "#e07b1a", "beams": "#7b4ea3", "top_k": "#b03a48"}
# A speed-up compares two methods, so its curves have the colour of neither.
SHADES = ("#8cc26b", "#2e9160", "#14504a", "#666666")

Runs = Float[np.ndarray, "points keys"]


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.8 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def spread(runs: Runs) -> Float[np.ndarray, "2 points"]:
    """The ends of a band, which holds the middle 80 % of the keys."""
    return np.percentile(runs, (10, 90), axis=1)


def band(
    ax: Axes,
    x: Sequence[float],
    runs: Runs,
    middle: Float[np.ndarray, " points"] | None = None,
    **style: Any,
) -> Any:
    """The spread of the keys around the line `middle`, which is their mean unless given."""
    middle = np.mean(runs, axis=1) if middle is None else middle
    (line,) = ax.plot(x, middle, **{"marker": "o", "markersize": 3.5, **style})
    ax.fill_between(x, *spread(runs), color=line.get_color(), alpha=0.22, linewidth=0)
    return line


def method(name: str) -> dict[str, str]:
    """The style of a method's curve."""
    return {"color": COLOURS[name], "label": name}


def legends(*axes: Axes) -> None:
    for ax in axes:
        ax.legend(frameon=False, fontsize="small")


def save(figure: Figure, path: Path) -> None:
    """As SVG, with no date and no random names, so that equal figures give equal files."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.hashsalt": "jopes"}):
        figure.savefig(path, format="svg", metadata={"Date": None})
