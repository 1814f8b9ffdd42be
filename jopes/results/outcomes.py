"""Outcomes with their exact probabilities."""

import collections
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopes._checks import is_traced
from jopes._writing import PathLike
from jopes.results import export

_SHOWN_ROWS = 5
_SHOWN_CHARACTERS = 64


def format_probability(log_prob: float) -> str:
    """Six digits, also below the range of a float."""
    if not -np.inf < log_prob < -700:
        return f"{np.exp(float(log_prob)):.6g}"
    exponent, fraction = divmod(float(log_prob) / np.log(10), 1)
    return f"{10**fraction:.6g}e{exponent:.0f}"


class Outcomes(eqx.Module):
    outcomes: Int[Array | np.ndarray, "count sites"]
    log_probs: Float[Array | np.ndarray, " count"]
    # The number of values in each column.
    dims: tuple[int, ...] = eqx.field(static=True)

    @property
    def probs(self) -> Float[Array | np.ndarray, " count"]:
        if isinstance(self.log_probs, np.ndarray):
            return np.exp(self.log_probs.astype(np.float64))
        return jnp.exp(self.log_probs)

    def __len__(self) -> int:
        return len(self.log_probs)

    def _labels(self, qiskit_order: bool) -> list[str]:
        if self.log_probs.ndim != 1:
            raise ValueError("this result has a batch axis; index it first with jax.tree.map")
        return export.labels(self.outcomes, self.dims, qiskit_order)

    def columns(self) -> dict[str, np.ndarray]:
        """What each row has beside its outcome and probability."""
        return {}

    def summary(self) -> dict[str, Any]:
        """What the result says as a whole."""
        return {}

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        """The probability of each outcome. Site 0 is leftmost, or rightmost with `qiskit_order`."""
        return dict(zip(self._labels(qiskit_order), self.probs.tolist(), strict=True))

    def to_csv(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        rows = self.outcomes, self.log_probs, self.dims, self.columns()
        export.write_csv(path, *rows, qiskit_order=qiskit_order)

    def to_json(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        rows = self.outcomes, self.log_probs, self.dims, self.columns()
        export.write_json(path, *rows, self.summary(), qiskit_order=qiskit_order)

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or self.log_probs.ndim != 1:
            return f"{name}(outcomes of shape {self.outcomes.shape})"
        facts = [f"{len(self)} outcomes of {len(self.dims)} sites"]
        for key, value in self.summary().items():
            if key.startswith("log_"):
                facts.append(f"{key[4:]}={format_probability(value)}")
            else:
                facts.append(f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={value}")
        lines = [f"{name}({', '.join(facts)})"]
        for row, label in enumerate(export.labels(self.outcomes[:_SHOWN_ROWS], self.dims)):
            if len(label) > _SHOWN_CHARACTERS:
                label = f"{label[: _SHOWN_CHARACTERS // 2]}...{label[-_SHOWN_CHARACTERS // 2 :]}"
            extra = "".join(f"  {key}={column[row]}" for key, column in self.columns().items())
            lines.append(f"  {label}  p={format_probability(float(self.log_probs[row]))}{extra}")
        return "\n".join(lines + ["  ..."] * (len(self) > _SHOWN_ROWS))


class Samples(Outcomes):
    """One row for each shot, in the order drawn."""

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        """How often each outcome was drawn, most frequent first."""
        return dict(collections.Counter(self._labels(qiskit_order)).most_common())


class Resamples(Samples):
    """Shots from known outcomes alone. Their law is off by `unexplored` in total variation."""

    log_unexplored: float

    @property
    def unexplored(self) -> float:
        return math.exp(self.log_unexplored)

    def summary(self) -> dict[str, Any]:
        return {"log_unexplored": self.log_unexplored}


class Counts(Outcomes):
    """The distinct outcomes of many shots, most frequent first."""

    counts: Int[np.ndarray, " count"]

    def columns(self) -> dict[str, np.ndarray]:
        return {"count": self.counts}

    def summary(self) -> dict[str, Any]:
        return {"shots": int(self.counts.sum())}

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        """How often each outcome was drawn."""
        return dict(zip(self._labels(qiskit_order), self.counts.tolist(), strict=True))


class Ranking(Outcomes):
    """The likeliest outcomes found. No other has a probability above `bound`."""

    # Whether no outcome that is left out could belong in the list.
    certified: bool
    log_bound: float
    # Why the list is not certified, and what to do.
    remedy: str = eqx.field(static=True, default="")

    @property
    def bound(self) -> float:
        return float(np.exp(self.log_bound))

    def summary(self) -> dict[str, Any]:
        return {"certified": self.certified, "log_bound": self.log_bound}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.remedy}".rstrip()
