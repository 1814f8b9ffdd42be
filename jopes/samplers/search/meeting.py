"""A pass that meets in the middle of a pure chain, so that outcomes share their ends as well.

Neither half of an outcome is less likely than the whole, so each half is searched alone. An
amplitude is then the dot product of two vectors, whose norms bound it. Only pairs that may pass are
tried. This is for waiting less on a CPU, since the host pairs the vectors.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jopes._checks import most_bytes
from jopes._numerics import abs2, log_of
from jopes.distributions.canonical import Halves
from jopes.runtime import blas
from jopes.runtime.threads import side_by_side
from jopes.samplers.search.found import Found, LeftOut, Overflow
from jopes.samplers.search.parts import Arrived, Search, run

# Amplitudes are good to about 1e-15 here, and not in proportion to their size. What is left out is
# 1 less what is found, and as accurate.
_LEAST_THRESHOLD, LOG_LEAST_LEFT_OUT = 1e-10, math.log(1e-5)
# A pass gives up beyond so many multiplications, in units of the bond's square, for each pair that
# it may keep: the search from one end would take fewer.
_WORK_FOR_A_PAIR = 4
# Pairs so far below the threshold are listed too, while they are at most so many for each half.
# They tell the next pass where the answer ends.
_DEPTHS, _SPARE_PAIRS = (64, 16, 4, 2), 16
# The most pairs in one matrix product, which then stays in the cache.
_PAIRS_AT_ONCE = 2**17


class _Half(NamedTuple):
    """Outcomes of one half. A row of `vectors`, times its scale, is one for `_Pairs`."""

    values: Int[np.ndarray, "count steps"]
    vectors: Inexact[np.ndarray, "count bond"]
    scales: Float[np.ndarray, " count"]
    # Its squared norm, with the root of each Schmidt value taken out.
    weights: Float[np.ndarray, " count"]


class _Pairs(NamedTuple):
    left_rows: Int[np.ndarray, " count"]
    right_rows: Int[np.ndarray, " count"]
    probs: Float[np.ndarray, " count"]


def is_accurate(dtype: np.dtype, log_threshold: float, log_epsilon: float) -> bool:
    in_range = log_threshold > math.log(_LEAST_THRESHOLD) and log_epsilon > LOG_LEAST_LEFT_OUT
    return in_range and dtype.itemsize > 4


def meet(
    halves: Halves, lanes: int, log_threshold: float, most: int, look_ahead: bool = True
) -> Found | None:
    """None if this way has too much to hold or to try. Beyond `most` outcomes it overflows."""
    threshold, bond = math.exp(log_threshold), len(halves.schmidt)

    def keep(part: Arrived) -> _Half:
        vectors = np.asarray(part.environments)[: part.live].view(halves.dtype)[:, :bond]
        probs = np.ldexp(*(np.asarray(x)[: part.live] for x in part.frontier.probs))
        squares = abs2(vectors)
        scales = probs / squares.sum(axis=1)
        return _Half(
            part.values, vectors, np.sqrt(scales), scales * (squares @ (1 / halves.schmidt))
        )

    held = min(most, most_bytes() // (8 * bond * halves.dtype.itemsize))
    searches = [
        Search(form, lanes, log_threshold, held, keep, lists_leaves=False)
        for form in (halves.left, halves.right)
    ]
    with blas.threads_for(0):  # its threads would go on spinning beside ours
        try:
            run(*searches)
            left_parts, right_parts = (search.kept for search in searches)
            width = max(search.width for search in searches)
            if not (left_parts and right_parts):
                return Found.of(np.zeros(0), np.asarray, LeftOut(0.0, log_threshold), width)
            left, right, least = _within_reach(
                halves, left_parts, right_parts, threshold, most, _DEPTHS if look_ahead else ()
            )
        except Overflow:
            return None
        pairs = _pair(left, right, least, threshold, most)

    def decode(places: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some steps"]:
        first = left.values.take(pairs.left_rows.take(places), axis=0)
        second = backwards.take(pairs.right_rows.take(places), axis=0)
        return np.concatenate([first, second], axis=1, dtype=np.result_type(first, second))

    backwards = right.values[:, ::-1].copy()
    left_out = LeftOut(log_of(max(1 - pairs.probs.sum(), 0.0)), log_threshold)
    width = max(width, int((pairs.probs > threshold).sum()))
    return Found.of(np.log(pairs.probs), decode, left_out, width)._replace(looks_ahead=look_ahead)


def _within_reach(
    halves: Halves,
    left: list[_Half],
    right: list[_Half],
    threshold: float,
    most: int,
    depths: tuple[int, ...],
) -> tuple[_Half, _Half, float]:
    """Those of each half that may pass, heaviest first, and the least probability to list."""
    bond = len(halves.schmidt)
    of_left, of_right = (
        np.sort(np.concatenate([x.weights for x in parts])) for parts in (left, right)
    )

    def tries(least: float) -> int:
        return int((len(of_right) - of_right.searchsorted(least / of_left)).sum())

    if tries(threshold) > _WORK_FOR_A_PAIR * most * bond:
        raise Overflow
    cheap = (len(of_left) + len(of_right)) * _SPARE_PAIRS
    least = next((threshold / x for x in depths if tries(threshold / x) <= cheap), threshold)
    roots = np.sqrt(halves.schmidt)
    return (
        _heavier(left, least / of_right[-1], roots),
        _heavier(right, least / of_left[-1], roots),
        least,
    )


def _heavier(parts: list[_Half], weight: float, roots: Float[np.ndarray, " bond"]) -> _Half:
    chosen = [_Half(*(x[part.weights > weight] for x in part)) for part in parts]
    joined = _Half(*map(np.concatenate, zip(*chosen, strict=True)))
    heaviest_first = np.argsort(-joined.weights)
    values, vectors, scales, weights = (x.take(heaviest_first, axis=0) for x in joined)
    return _Half(values, vectors * scales[:, None] / roots[None], scales, weights)


def _pair(left: _Half, right: _Half, least: float, threshold: float, most: int) -> _Pairs:
    """Those likelier than `least`. It overflows beyond `most` that are above `threshold`."""
    # With how many of the right half each of the left may pass. That falls from row to row.
    reach = (-right.weights).searchsorted(-least / left.weights)
    blocks, first = [], 0
    while first < len(reach) and reach[first]:
        # Rows go together while their reach is similar, and narrow products are slow.
        similar = int((-reach).searchsorted(-0.7 * reach[first], side="right")) - first
        rows = min(max(similar, 16), max(_PAIRS_AT_ONCE // reach[first], 64))
        step = _PAIRS_AT_ONCE // rows
        blocks += [
            (slice(first, first + rows), slice(column, min(column + step, reach[first])))
            for column in range(0, reach[first], step)
        ]
        first += rows

    def pair(rows: slice, columns: slice) -> _Pairs:
        probs = abs2(left.vectors[rows] @ right.vectors[columns].T)
        passed = np.flatnonzero(probs > least)
        row, column = np.divmod(passed, probs.shape[1])
        return _Pairs(row + rows.start, column + columns.start, probs.take(passed))

    found, count = [_Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
    for pairs in side_by_side(pair, blocks, len(blocks)):
        found.append(pairs)
        if (count := count + (pairs.probs > threshold).sum()) > most:
            raise Overflow
    return _Pairs(*map(np.concatenate, zip(*found, strict=True)))
