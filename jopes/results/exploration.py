"""The result of `explore`: what it lists, and what it needs to go on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, UInt8

from jopes._checks import check_count, check_fits, check_key, key_before_shots
from jopes.distributions.base import to_steps
from jopes.distributions.scan import outcome_dtype
from jopes.results.outcomes import Covered, Listing
from jopes.results.prefix_tree import PrefixTree, Unexplored, list_leaves
from jopes.results.samples import Resamples
from jopes.results.status import Status
from jopes.runtime.compiling import check_eager, check_runs_now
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
    _prefix_tree: PrefixTree
    # How the mass beside the prefix tree's paths divides. A saved file may not tell that.
    _rest: Unexplored | None
    # Where each listed outcome is among the prefix tree's leaves.
    _places: Int[np.ndarray, " count"]
    # Of the distribution as it was explored, whose arrays the caller may since have changed.
    _fingerprint: UInt8[np.ndarray, " digest"]
    _order: tuple[int, ...] = eqx.field(static=True)
    _cutoff: float | None = eqx.field(static=True)
    # Whether it has been in a file, and so may meet a state that was computed again.
    _was_saved: bool = eqx.field(static=True)

    def __init__(
        self,
        prefix_tree: PrefixTree,
        rest: Unexplored | None,
        history: History,
        status: Status,
        *,
        dims: tuple[int, ...],
        order: tuple[int, ...],
        cutoff: float | None,
        fingerprint: bytes,
        was_saved: bool,
        limit: int | None,
        approximate: bool,
    ):
        logs = prefix_tree.leaves.ravel()
        ranked = np.argsort(-logs)[: np.isfinite(logs).sum()]
        # Outcomes past the limit count as unexplored here, and come back on resuming.
        self._places = ranked[:limit]
        surplus = logs[ranked[len(self._places) :]].astype(float)
        beside = history.log_unexplored.min(initial=0) if rest is None else rest.log_total
        self.log_unexplored = float(np.logaddexp.reduce(surplus, initial=beside))
        self.outcomes, self.log_probs = list_leaves(
            prefix_tree.values, prefix_tree.leaves, self._places, order
        )
        self.dims, self.status, self.history, self.approximate = dims, status, history, approximate
        self._prefix_tree, self._rest, self._order, self._cutoff = prefix_tree, rest, order, cutoff
        self._fingerprint, self._was_saved = np.frombuffer(fingerprint, np.uint8).copy(), was_saved

    def _on_host(self, action: str) -> "Exploration":
        """With NumPy arrays, as it has unless it went through `jit` or `device_put`."""
        check_eager(action, self, "the exploration outside it")
        self._check_no_batch()
        return jax.tree.map(np.asarray, self)

    def intervals(self) -> Float[np.ndarray, "count 2"]:
        """The left and right end of each outcome's interval in [0, 1], as `locate` has them.

        The ends have an absolute accuracy only; `probs` has the exact widths.
        """
        on_host = self._on_host("intervals")
        values, gaps, leaves = on_host._prefix_tree
        order = np.lexsort(values.T[::-1])
        # From left to right, [0, 1] holds the gaps before a path and then its leaves.
        before = _gaps_before(values, gaps, order)
        widths = np.column_stack([before, np.exp(leaves[order].astype(float))])
        ends = np.minimum(widths.cumsum(), 1).reshape(widths.shape)[np.argsort(order)]
        return np.column_stack([ends[:, :-1].ravel(), ends[:, 1:].ravel()])[on_host._places]

    @key_before_shots
    def sample(self, key: PRNGKeyArray, shots: int) -> Resamples:
        """Draw shots from the listed outcomes alone, without the network."""
        check_runs_now("Exploration.sample", (self, key), "jopes.sample")
        shots = check_count("shots", shots, 0)
        check_fits(f"{shots} shots", shots * (len(self.dims) + 24))
        if not len(self):
            raise ValueError("this exploration lists no outcome to draw; resume it first")
        on_host = self._on_host("sample")
        weights = np.exp(on_host.log_probs.astype(float) - on_host.log_probs[0])
        rows = host_generator(check_key(key)).choice(len(self), shots, p=weights / weights.sum())
        drawn = on_host.outcomes[rows], on_host.log_probs[rows], self.dims
        return Resamples(*drawn, float(self.log_unexplored), approximate=self.approximate)

    def _facts(self) -> dict[str, Any]:
        return self._account(self.status)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.status.message}"

    def _to_archive(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        on_host = self._on_host("save")
        meta = {
            "status": str(self.status),
            "dims": list(self.dims),
            "order": list(self._order),
            "cutoff": self._cutoff,
            "fingerprint": on_host._fingerprint.tobytes().hex(),
            "listed": len(self),
        }
        if self.approximate:
            meta["approximate"] = True
        history = {f"history_{name}": array for name, array in on_host.history._asdict().items()}
        arrays = {**on_host._prefix_tree._asdict(), **history}
        if on_host._rest is not None:
            arrays["unexplored"] = np.array(on_host._rest, float)
        return meta, arrays

    @staticmethod
    def _from_archive(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Exploration":
        try:
            prefix_tree = PrefixTree(*(arrays[name] for name in PrefixTree._fields))
            history = History(*(arrays[f"history_{name}"] for name in History._fields))
            dims, order = tuple(map(int, meta["dims"])), tuple(map(int, meta["order"]))
            cutoff = None if meta["cutoff"] is None else float(meta["cutoff"])
            _check_saved(prefix_tree, history, dims, order)
            fingerprint = bytes.fromhex(meta["fingerprint"])
            limit = check_count("listed", meta["listed"], 0)
            status = Status(meta["status"])
            rest = None
            if "unexplored" in arrays:
                _check_logs(arrays["unexplored"])
                rest = Unexplored(*arrays["unexplored"].tolist())
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"the saved exploration is damaged: {cause}") from None
        return Exploration(
            prefix_tree,
            rest,
            history,
            status,
            dims=dims,
            order=order,
            cutoff=cutoff,
            fingerprint=fingerprint,
            was_saved=True,
            limit=limit,
            approximate=bool(meta.get("approximate")),
        )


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
    prefix_tree: PrefixTree, history: History, dims: tuple[int, ...], order: tuple[int, ...]
) -> None:
    if not dims or sorted(order) != list(range(len(dims))):
        raise ValueError("order is no permutation of the sites")
    sizes, rows = to_steps(order, np.array(dims)), len(prefix_tree.values)
    shapes = [(rows, len(dims)), (rows, len(dims) * (max(2, *dims) - 1)), (rows, sizes[-1])]
    if [array.shape for array in prefix_tree] != shapes or len({x.shape for x in history}) != 1:
        raise ValueError("its arrays do not match in shape")
    values = prefix_tree.values
    if values.dtype != outcome_dtype(dims) or ((values < 0) | (values >= sizes)).any():
        raise ValueError("values holds something that is no outcome")
    for logs in (prefix_tree.gaps, prefix_tree.leaves, history.log_unexplored):
        _check_logs(logs)


def _check_logs(logs: np.ndarray) -> None:
    if logs.dtype.kind != "f" or not (logs < 1e-3).all():
        raise ValueError("it holds something that is no log probability")
