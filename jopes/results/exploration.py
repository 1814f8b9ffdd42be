"""The result of `explore`: what it lists, and what it needs to go on."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jopes._checks import check_count, check_eager, check_fits, check_key, key_before_shots
from jopes.distributions.base import Distribution, to_steps
from jopes.distributions.fingerprint import fingerprint
from jopes.distributions.sweep import outcome_dtype
from jopes.results.ledger import LateLedger, Ledger, Unexplored, list_leaves
from jopes.results.outcomes import Covered, Listing
from jopes.results.samples import Resamples
from jopes.results.status import Status
from jopes.runtime.random import host_generator


class History(NamedTuple):
    """Running totals, with one entry after each round."""

    draws: Int[np.ndarray, " rounds"]
    outcomes: Int[np.ndarray, " rounds"]
    # Environments contracted with a site; the standard sampler needs one a site and shot.
    contractions: Int[np.ndarray, " rounds"]
    seconds: Float[np.ndarray, " rounds"]
    coverage: Float[np.ndarray, " rounds"]
    log_unexplored: Float[np.ndarray, " rounds"]


class Exploration(Listing, Covered):
    """Distinct outcomes with their exact probabilities, most likely first."""

    log_unexplored: float
    status: Status = eqx.field(static=True)
    history: History
    _ledger: LateLedger
    # Where each listed outcome is among the ledger's leaves.
    _places: Int[np.ndarray, " count"]
    _order: tuple[int, ...] = eqx.field(static=True)
    _cutoff: float | None = eqx.field(static=True)
    # The distribution explored, or its fingerprint, which is slow to take.
    _source: Distribution | str

    def __init__(
        self,
        ledger: LateLedger,
        history: History,
        status: Status,
        dims: tuple[int, ...],
        order: tuple[int, ...],
        cutoff: float | None,
        source: Distribution | str,
        limit: int | None,
        approximate: bool = False,
    ):
        logs = ledger.leaves.ravel()
        ranked = np.argsort(-logs)[: np.isfinite(logs).sum()]
        # Outcomes past the limit count as unexplored here, and come back on resuming.
        self._places = ranked[:limit]
        surplus = logs[ranked[len(self._places) :]].astype(float)
        self.log_unexplored = float(np.logaddexp.reduce(surplus, initial=ledger.log_unexplored))
        self.outcomes, self.log_probs = list_leaves(
            ledger.values, ledger.leaves, self._places, order
        )
        self.dims, self.status, self.history = dims, status, history
        self._ledger, self._order, self._cutoff, self._source = ledger, order, cutoff, source
        self.approximate = approximate

    def intervals(self) -> Float[np.ndarray, "count 2"]:
        """The left and right end of each outcome's interval in [0, 1], as `locate` has them.

        The ends have an absolute accuracy only; `probs` has the exact widths.
        """
        (values, gaps, leaves), _ = self._ledger.whole()
        order = np.lexsort(values.T[::-1])
        # From left to right, [0, 1] holds the gaps before a path and then its leaves.
        before = _gaps_before(values, gaps, order)
        widths = np.column_stack([before, np.exp(leaves[order].astype(float))])
        ends = np.minimum(widths.cumsum(), 1).reshape(widths.shape)[np.argsort(order)]
        return np.column_stack([ends[:, :-1].ravel(), ends[:, 1:].ravel()])[self._places]

    @key_before_shots
    def sample(self, key: PRNGKeyArray, shots: int) -> Resamples:
        """Draw shots from the listed outcomes alone, without the network."""
        check_eager("Exploration.sample", key, "jopes.sample")
        shots = check_count("shots", shots, 0)
        check_fits(f"{shots} shots", shots * (len(self.dims) + 24))
        if not len(self):
            raise ValueError("this exploration lists no outcome to draw; resume it first")
        weights = np.exp(self.log_probs.astype(float) - self.log_probs[0])
        rows = host_generator(check_key(key)).choice(len(self), shots, p=weights / weights.sum())
        drawn = self.outcomes[rows], self.log_probs[rows]
        return Resamples(*drawn, self.dims, self.log_unexplored, approximate=self.approximate)

    def _facts(self) -> dict[str, Any]:
        return self._account(self.status)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.status.message}"

    def _fingerprint(self) -> str:
        return self._source if isinstance(self._source, str) else fingerprint(self._source)

    def _to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        meta = {
            "status": str(self.status),
            "dims": list(self.dims),
            "order": list(self._order),
            "cutoff": self._cutoff,
            "fingerprint": self._fingerprint(),
            "listed": len(self),
        }
        if self.approximate:
            meta["approximate"] = True
        history = {f"history_{name}": array for name, array in self.history._asdict().items()}
        ledger, rest = self._ledger.whole()
        arrays = {**ledger._asdict(), **history}
        if rest is not None:
            arrays["unexplored"] = np.array(rest)
        return meta, arrays

    @staticmethod
    def _from_archive(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Exploration":
        try:
            ledger = Ledger(*(arrays[name] for name in Ledger._fields))
            history = History(*(arrays[f"history_{name}"] for name in History._fields))
            dims, order = tuple(map(int, meta["dims"])), tuple(map(int, meta["order"]))
            cutoff = None if meta["cutoff"] is None else float(meta["cutoff"])
            _check_saved(ledger, history, dims, order)
            source, limit = str(meta["fingerprint"]), check_count("listed", meta["listed"], 0)
            status = Status(meta["status"])
            rest = None
            if "unexplored" in arrays:
                _check_logs(arrays["unexplored"])
                rest = Unexplored(*arrays["unexplored"].tolist())
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"the saved exploration is damaged: {cause}") from None
        mass = history.log_unexplored.min(initial=0) if rest is None else rest.log_total
        late = LateLedger.of(ledger, rest, mass)
        approximate = bool(meta.get("approximate"))
        return Exploration(late, history, status, dims, order, cutoff, source, limit, approximate)


def _gaps_before(
    values: Int[np.ndarray, "rows steps"],
    gaps: Float[np.ndarray, "rows cells"],
    order: Int[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """The mass in the gaps between each path and the one before it, in the sorted `order`."""
    rows, steps = values.shape
    others = gaps.shape[1] // steps
    width = others + 1
    # `prefix` numbers the distinct prefixes so far, so that `keys` stay sorted.
    before, prefix = np.zeros(rows + 1), np.zeros(rows, np.int64)
    for step in range(steps - 1):
        value = values[order, step].astype(np.int64)
        keys = prefix * width + value
        for other in range(others):
            next_path = np.searchsorted(keys, keys - value + (value + other + 1) % width)
            mass = np.exp(gaps[order, step * others + other].astype(float))
            before += np.bincount(next_path, mass, rows + 1)
        prefix = np.cumsum(np.diff(keys, prepend=keys[:1]) > 0)
    return before[:-1]


def _check_saved(
    ledger: Ledger, history: History, dims: tuple[int, ...], order: tuple[int, ...]
) -> None:
    if not dims or sorted(order) != list(range(len(dims))):
        raise ValueError("order is no permutation of the sites")
    sizes, rows = to_steps(order, np.array(dims)), len(ledger.values)
    shapes = [(rows, len(dims)), (rows, len(dims) * (max(2, *dims) - 1)), (rows, sizes[-1])]
    if [array.shape for array in ledger] != shapes or len({x.shape for x in history}) != 1:
        raise ValueError("its arrays do not match in shape")
    values = ledger.values
    if values.dtype != outcome_dtype(dims) or ((values < 0) | (values >= sizes)).any():
        raise ValueError("values holds something that is no outcome")
    for logs in (ledger.gaps, ledger.leaves, history.log_unexplored):
        _check_logs(logs)


def _check_logs(logs: np.ndarray) -> None:
    if logs.dtype.kind != "f" or not (logs < 1e-3).all():
        raise ValueError("it holds something that is no log probability")
