"""Outcomes with their exact probabilities."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, namespace
from jopes._writing import PathLike
from jopes.results import export
from jopes.results.status import Status
from jopes.runtime.compiling import is_traced
from jopes.states.base import warn

UNDERFLOW = (
    "A part of the state may underflow on the way to these outcomes, and hold others below the "
    "bound; double precision has a wider range."
)

_SHOWN_ROWS = 5
_SHOWN_CHARACTERS = 64

APPROXIMATE = (
    "Probabilities, coverage and certificates are those of a distribution near the state's; "
    "jopes.accuracy tells how near."
)


def format_probability(log_prob: float) -> str:
    """Six digits, also below the range of a float."""
    if not -np.inf < log_prob < -700:
        return f"{np.exp(float(log_prob)):.6g}"
    exponent, fraction = divmod(float(log_prob) / np.log(10), 1)
    digits = f"{10**fraction:.6g}"
    if digits == "10":  # rounded up to the next power
        digits, exponent = "1", exponent + 1
    return f"{digits}e{exponent:.0f}"


def _plain(number: Float[AnyArray, "*batch"]) -> Any:
    """A Python float, unless the number is traced or one of a batch."""
    return number if is_traced(number) or number.ndim else float(number)


def probability_of(log: Any) -> Any:
    """The exponential of a result's field, which is an array once it has been through `jit`."""
    return jnp.exp(log) if is_traced(log) else _plain(np.exp(np.asarray(log, float)))


class Outcomes:
    """What every result can do. Shots are no equinox module, which would read their `log_probs`."""

    outcomes: Int[Array | np.ndarray, "count sites"]
    log_probs: Float[Array | np.ndarray, " count"]
    # The number of values in each column.
    dims: tuple[int, ...]
    # Whether all that the result says is of a nearby distribution, as for a truncated PEPS.
    approximate: bool

    @property
    def probs(self) -> Float[Array | np.ndarray, " count"]:
        if isinstance(self.log_probs, np.ndarray):
            return np.exp(self.log_probs.astype(np.float64))
        return jnp.exp(self.log_probs)

    def __len__(self) -> int:
        return len(self.outcomes)

    def _first_log_probs(self, count: int) -> Float[Array | np.ndarray, " count"]:
        return self.log_probs[:count]

    def _is_traced(self) -> bool:
        return is_traced(self)

    def _check_no_batch(self) -> None:
        if self.outcomes.ndim != 2:
            raise ValueError("this result has a batch axis; index it first with jax.tree.map")

    def _labels(self, qiskit_order: bool) -> list[str]:
        self._check_no_batch()
        return export.labels(self.outcomes, self.dims, qiskit_order)

    def _columns(self) -> dict[str, np.ndarray]:
        """What each row has beside its outcome and probability."""
        return {}

    def _facts(self) -> dict[str, Any]:
        return {}

    def _summary(self) -> dict[str, Any]:
        """What the result says as a whole."""
        facts = {key: np.asarray(value).item() for key, value in self._facts().items()}
        return facts | ({"approximate": True} if self.approximate else {})

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        """The probability of each outcome. Site 0 is leftmost, or rightmost with `qiskit_order`."""
        return dict(zip(self._labels(qiskit_order), self.probs.tolist(), strict=True))

    def to_csv(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        self._check_no_batch()
        rows = self.outcomes, self.log_probs, self.dims, self._columns()
        export.write_csv(path, *rows, qiskit_order=qiskit_order)

    def to_json(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        self._check_no_batch()
        rows = self.outcomes, self.log_probs, self.dims, self._columns()
        export.write_json(path, *rows, self._summary(), qiskit_order=qiskit_order)

    def __repr__(self) -> str:
        name = type(self).__name__
        if self._is_traced() or self.outcomes.ndim != 2:
            return f"{name}(outcomes of shape {self.outcomes.shape})"
        facts = [f"{len(self)} outcomes of {len(self.dims)} sites"]
        for key, value in self._summary().items():
            if key.startswith("log_"):
                facts.append(f"{key[4:]}={format_probability(value)}")
            else:
                facts.append(f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={value}")
        lines = [f"{name}({', '.join(facts)})"]
        logs = np.asarray(self._first_log_probs(_SHOWN_ROWS))
        for row, label in enumerate(export.labels(self.outcomes[:_SHOWN_ROWS], self.dims)):
            if len(label) > _SHOWN_CHARACTERS:
                label = f"{label[: _SHOWN_CHARACTERS // 2]}...{label[-_SHOWN_CHARACTERS // 2 :]}"
            extra = "".join(f"  {key}={column[row]}" for key, column in self._columns().items())
            lines.append(f"  {label}  p={format_probability(float(logs[row]))}{extra}")
        lines += ["  ..."] * (len(self) > _SHOWN_ROWS)
        return "\n".join(lines + [APPROXIMATE] * self.approximate)


class Listing(Outcomes, eqx.Module):
    """A result that is whole when it is made."""

    outcomes: Int[Array | np.ndarray, "count sites"]
    log_probs: Float[Array | np.ndarray, " count"]
    dims: tuple[int, ...] = eqx.field(static=True)
    approximate: bool = eqx.field(static=True, default=False, kw_only=True)


class Counts(Listing):
    """The distinct outcomes of many shots, most frequent first."""

    counts: Int[np.ndarray, " count"]

    def _columns(self) -> dict[str, np.ndarray]:
        return {"count": self.counts}

    def _facts(self) -> dict[str, Any]:
        return {"shots": int(self.counts.sum())}

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        """How often each outcome was drawn."""
        return dict(zip(self._labels(qiskit_order), self.counts.tolist(), strict=True))


class Ranking(Listing):
    """The likeliest outcomes found. No other has a probability above `bound`."""

    # Whether no outcome that is left out could belong in the list. If the result is
    # `approximate`, that is by the probabilities of the nearby distribution.
    certified: bool
    log_bound: float
    # Why the list is not certified, and what to do.
    remedy: str = eqx.field(static=True, default="")

    @property
    def bound(self) -> float:
        return probability_of(self.log_bound)

    def _facts(self) -> dict[str, Any]:
        return {"certified": self.certified, "log_bound": self.log_bound}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.remedy}".rstrip()


class PaddedRanking(Listing):
    """A ranking of fixed size, likeliest first. Rows not in use have zeros, and -inf as logs."""

    mask: Bool[Array, "*batch count"]
    # The logs of the heaviest prefix or outcome that was dropped, of the heaviest below the cutoff,
    # of what an underflow may hide, and of the least probability that belongs in the list.
    _log_dropped: Float[Array, "*batch"]
    _log_hidden: Float[Array, "*batch"]
    _log_lost: Float[Array, "*batch"]
    _log_floor: Float[Array, "*batch"]

    @property
    def log_bound(self) -> Float[Array, "*batch"]:
        return jnp.maximum(jnp.maximum(self._log_dropped, self._log_hidden), self._log_lost)

    @property
    def bound(self) -> Float[Array, "*batch"]:
        return jnp.exp(self.log_bound)

    @property
    def certified(self) -> Bool[Array, "*batch"]:
        return self.log_bound <= self._log_floor

    @property
    def remedy(self) -> str:
        """Why the list is not certified, and what to do."""
        if is_traced(self) or self.outcomes.ndim != 2:
            raise TypeError("remedy is text; inside jit or for a batch, read certified")
        dropped, hidden, floor = map(float, (self._log_dropped, self._log_hidden, self._log_floor))
        if math.isnan(floor):
            return Status.INVALID.message
        if dropped > floor:
            return "Outcomes that did not fit could belong in the list; raise the capacity."
        if hidden > floor:
            return remedy_for_cutoff(hidden)
        return "" if self.certified else UNDERFLOW

    def _in_use(self) -> Ranking:
        self._check_no_batch()
        outcomes, logs = (
            np.asarray(x)[np.asarray(self.mask)] for x in (self.outcomes, self.log_probs)
        )
        facts = not self.remedy, float(self.log_bound), self.remedy
        return Ranking(outcomes, logs, self.dims, *facts, approximate=self.approximate)

    def to_dict(self, *, qiskit_order: bool = False) -> dict[str, Any]:
        return self._in_use().to_dict(qiskit_order=qiskit_order)

    def to_csv(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        self._in_use().to_csv(path, qiskit_order=qiskit_order)

    def to_json(self, path: PathLike, *, qiskit_order: bool = False) -> None:
        self._in_use().to_json(path, qiskit_order=qiskit_order)

    def __repr__(self) -> str:
        if is_traced(self) or self.outcomes.ndim != 2:
            return super().__repr__()
        return f"Padded{self._in_use()!r}"


class Covered(Outcomes):
    """Distinct outcomes, with an account of all the others."""

    # The log of their probability, accurate however small it is.
    log_unexplored: float

    @property
    def coverage(self) -> float:
        """The sum of the listed probabilities."""
        whole = namespace(self.log_probs).minimum(self.probs.sum(axis=-1), 1.0)
        return _plain(whole)

    @property
    def unexplored(self) -> float:
        return probability_of(self.log_unexplored)

    def _account(self, status: Status) -> dict[str, Any]:
        masses = {"coverage": self.coverage, "log_unexplored": self.log_unexplored}
        return masses | {"status": str(status)}


class Cover(Ranking, Covered):
    """The likeliest outcomes, down to an unexplored mass. If `certified`, no fewer would do."""

    log_unexplored: float = eqx.field(kw_only=True)
    status: Status = eqx.field(static=True, kw_only=True)

    def _facts(self) -> dict[str, Any]:
        return self._account(self.status) | super()._facts()


def remedy_for_cutoff(log_hidden: float) -> str:
    return (
        f"Outcomes of up to {format_probability(log_hidden)} may lie below the cutoff; a smaller "
        "one lists them, along with any ghosts of round-off."
    )


def warn_of_cutoff(log_hidden: float, epsilon: float | None, dtype: np.dtype) -> None:
    warn(
        f"the cutoff hides a probability of {format_probability(log_hidden)}, more than "
        f"epsilon={epsilon}; cutoff=0 keeps all that {dtype} can hold, ghosts included"
    )
