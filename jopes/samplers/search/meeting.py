"""A pass that meets in the middle of a chain, so that outcomes share their ends as well.

Neither half of an outcome is less likely than the whole, so each half is pruned alone. An amplitude
is then the dot product of two vectors, whose norms bound it. Only pairs that may pass are tried.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, abs2, einsum, resize
from jopes.distributions.merged.form import Merged
from jopes.distributions.merged.halves import Halves
from jopes.runtime.compiling import kernel
from jopes.runtime.placement import put
from jopes.runtime.threads import side_by_side
from jopes.samplers.flood.flood import Flood, Front, Overflow, run
from jopes.samplers.search.found import Found, LeftOut
from jopes.samplers.search.pruning import Passed

# Vectors come in groups, and a call pairs so many groups of one half with one each of the other.
_GROUP, _PAIRINGS = 16, 256
# A pass gives up if it would try more than this many pairs for each that it may keep.
_TRIES_FOR_A_PAIR = 16
# Amplitudes are good to about 1e-15 here, and not in proportion to their size as in one pass.
LEAST_THRESHOLD, _LEAST_LEFT_OUT = 1e-10, 1e-6


class _Side(NamedTuple):
    """The outcomes of a half that were not pruned, with the longest vectors first."""

    values: Int[np.ndarray, "count steps"]
    vectors: Inexact[np.ndarray, "groups group bond"]
    # The largest squared norm in each group.
    weights: Float[np.ndarray, " groups"]


class _Pairs(NamedTuple):
    left_rows: Int[np.ndarray, " count"]
    right_rows: Int[np.ndarray, " count"]
    probs: Float[np.ndarray, " count"]
    # The mass of those that were tried and not kept.
    too_light: float


def meet(halves: Halves, threshold: float, most: int) -> tuple[Found, int] | None:
    """As `prune`. None if this way has too much to hold, or too few digits for what is left out."""
    floods = [Flood(half, Passed.of, floor=threshold, limit=most) for half in halves.both]
    try:
        passed = list(map(Passed.joined, run(*floods)))
        if not all(len(own.probs) for own in passed):
            return None
        left, right = (_side(*own, halves.dtype) for own in zip(halves.both, passed, strict=True))
        # With how many groups of the right half each one of the left may pass.
        reach = (-right.weights).searchsorted(-threshold / left.weights)
        # Pairs just below the threshold cost nothing, and may tell where the next one must be.
        pairs = _pair(left, right, reach, threshold / 2, 2 * most, halves.device)
    except Overflow:
        return None
    untried, (left_gram, right_gram) = _out_of_reach(left, right, reach)
    # Outcomes whose halves were both pruned are in the sums of both.
    whole_gram = resize(np.diag(halves.schmidt), left_gram.shape)
    twice = _mass(whole_gram - left_gram, whole_gram - right_gram)
    rest = sum(own.pruned for own in passed) - twice + pairs.too_light + untried
    if rest < _LEAST_LEFT_OUT:
        return None
    backwards = right.values[:, ::-1].copy()

    def spell(places: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some steps"]:
        first = left.values.take(pairs.left_rows.take(places), axis=0)
        second = backwards.take(pairs.right_rows.take(places), axis=0)
        return np.concatenate([first, second], axis=1)

    found = Found.of(np.log(pairs.probs), spell, LeftOut(math.log(rest), math.log(threshold)))
    return found, max(found.count_above(math.log(threshold)), *(flood.width for flood in floods))


def _side(half: Merged, passed: Passed, dtype: np.dtype) -> _Side:
    front, weights = Front.joined(passed.fronts), passed.probs
    order, vectors = np.argsort(-weights), front.vectors.view(dtype)
    values = half.spell(front.first.take(order), front.later.take(order, axis=0))
    groups = np.zeros((-(-len(order) // _GROUP), _GROUP, vectors.shape[1]), vectors.dtype)
    vectors.take(order, axis=0, out=groups.reshape(-1, vectors.shape[1])[: len(order)], mode="clip")
    return _Side(values, groups, weights.take(order[::_GROUP]))


def _pair(
    left: _Side,
    right: _Side,
    reach: Int[np.ndarray, " groups"],
    least: float,
    most: int,
    device: Any,
) -> _Pairs:
    """The pairs within `reach` that are likelier than `least`. Beyond `most` it overflows."""
    if reach.sum() * _GROUP**2 > _TRIES_FOR_A_PAIR * most:
        raise Overflow
    # The two groups of each pairing.
    of_left = np.arange(len(reach)).repeat(reach)
    of_right = np.arange(len(of_left)) - (reach.cumsum() - reach).repeat(reach)

    def pair(first: int) -> _Pairs:
        on_left, on_right = (groups[first : first + _PAIRINGS] for groups in (of_left, of_right))
        vectors = (
            left.vectors.take(resize(on_left, [_PAIRINGS]), axis=0),
            right.vectors.take(resize(on_right, [_PAIRINGS]), axis=0),
        )
        blocks = _probs(*(vectors if device is None else put(vectors, device)))
        probs = np.asarray(blocks)[: len(on_left)].flatten()
        passed = np.flatnonzero(probs > least)
        pairing, row, column = np.unravel_index(passed, blocks.shape)
        rows = on_left.take(pairing) * _GROUP + row, on_right.take(pairing) * _GROUP + column
        kept, probs[passed] = probs.take(passed), 0
        return _Pairs(*rows, kept, probs.sum())

    firsts, found, count = range(0, max(len(of_left), 1), _PAIRINGS), [], 0
    for pairs in side_by_side(pair, zip(firsts), len(firsts)):
        found.append(pairs)
        if (count := count + len(pairs.probs)) > most:
            raise Overflow
    left_rows, right_rows, probs, too_light = zip(*found, strict=True)
    rows = np.concatenate(left_rows), np.concatenate(right_rows)
    return _Pairs(*rows, np.concatenate(probs), sum(too_light))


@kernel(steered=True, whole_loops=True)
def _probs(left: AnyArray, right: AnyArray) -> Float[Array, "pairings group group"]:
    return abs2(einsum("pib,pjb->pij", left, right))


def _out_of_reach(
    left: _Side, right: _Side, reach: Int[np.ndarray, " groups"]
) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
    """The mass of the pairs that were not tried, and the density matrix of all of each side."""
    # The reach falls along the left side. Over each stretch of equal reach, the same right groups
    # lie beyond it: those of the stretch before, and some more.
    edges = [0, *(np.flatnonzero(np.diff(reach)) + 1), len(reach)]
    all_left = beyond = _gram(left.vectors[:0])
    mass, stop = 0.0, len(right.vectors)
    for first, last in itertools.pairwise(edges):
        beyond = beyond + _gram(right.vectors[reach[first] : stop])
        stop = reach[first]
        own = _gram(left.vectors[first:last])
        mass, all_left = mass + _mass(own, beyond), all_left + own
    return mass, (all_left, beyond + _gram(right.vectors[:stop]))


def _gram(groups: Inexact[np.ndarray, "groups group bond"]) -> Inexact[np.ndarray, "bond bond"]:
    """The density matrix on the middle bond that stands for all these halves."""
    bond = groups.shape[2]
    gram = np.zeros((bond, bond), groups.dtype)
    # In pieces too small for BLAS to start threads, which would go on spinning beside ours.
    for first in range(0, len(groups), _GROUP):
        vectors = groups[first : first + _GROUP].reshape(-1, bond)
        gram += vectors.T @ vectors.conj()
    return gram


def _mass(left: Inexact[np.ndarray, "bond bond"], right: Inexact[np.ndarray, "bond bond"]) -> float:
    """The probability of all pairs between the halves that two density matrices stand for."""
    return float((left * right).sum().real)
