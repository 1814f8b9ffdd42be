"""Check an earlier exploration against the state that is to go on with it."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jopes._numerics import log_total
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form
from jopes.distributions.fingerprint import fingerprint
from jopes.distributions.scan import CanonicalForm, Masses
from jopes.results.exploration import Exploration
from jopes.results.prefix_tree import PrefixTree, Unexplored, other_values
from jopes.samplers.following import retrace
from jopes.samplers.walk import lanes_for

_ANOTHER = "resume is an exploration of another state, measurement or precision"
# What may become of an amplitude when another machine or release simulates a circuit again: Aer
# drops Schmidt values below 1e-8.
_SIMULATION_ERROR = 3e-8


def check_resume(resume: Any, distribution: Distribution, cutoff: float | None) -> Exploration:
    """`resume` on the host, if it fits as far as that shows without the tensors."""
    if not isinstance(resume, Exploration):
        raise TypeError(
            f"resume must be a result of explore, got {type(resume).__name__}; jopes.load reads one"
        )
    saved = resume.dims, resume._order, resume._prefix_tree.leaves.dtype
    if saved != (distribution.dims, distribution.order, distribution.real_dtype):
        raise ValueError(_ANOTHER)
    if cutoff is not None and cutoff != resume._cutoff:
        raise ValueError(f"cutoff={cutoff} differs from that of resume, {resume._cutoff}")
    return resume._on_host("explore")


def starting_point(
    resume: Exploration | None, distribution: Distribution, cutoff: float | None
) -> tuple[PrefixTree, Unexplored]:
    """The prefix tree to go on from, and the mass that it leaves."""
    if resume is None or not len(resume._prefix_tree.values):
        nothing = np.empty((0, 0))
        return PrefixTree(nothing, nothing, nothing), Unexplored()
    prefix_tree, rest = resume._prefix_tree, resume._rest
    if rest is not None and resume._fingerprint.tobytes() == fingerprint(distribution):
        return prefix_tree, Unexplored(*map(float, rest))
    return _weighed_again(resume, prefix_tree, distribution, eager_form(distribution, cutoff))


def _weighed_again(
    resume: Exploration, saved: PrefixTree, distribution: Distribution, form: CanonicalForm
) -> tuple[PrefixTree, Unexplored]:
    """A state that was computed again, on another processor, differs in its last digits.

    Its own probabilities for the saved paths tell it from another state, and make the new prefix
    tree.
    """
    order = np.lexsort(saved.values.T[::-1])
    saved = PrefixTree(*(array[order] for array in saved))
    turns = retrace(form, saved.values, lanes_for(distribution.lanes, len(saved.values)))
    gaps = _as_gaps(turns, saved.values)
    leaves = Masses(*(x[:, -1, : form.dims[-1]] for x in turns))
    # Leaves are also compared among themselves, since on a long chain they are all tiny.
    for old, new, unit in (
        (saved.gaps, gaps.logs, 0.0),
        (saved.leaves, leaves.logs, saved.leaves.max()),
    ):
        known = np.isfinite(old)
        if _distance(old[known], new[known], unit, form) > _tolerance(resume, form):
            raise ValueError(_ANOTHER)

    owned = _owned_gaps(saved.values, form.width)
    # An outcome once listed stays so, and a ghost that was left out does not come in.
    listed = np.isfinite(saved.leaves) | (~leaves.cut & (np.exp(leaves.logs) > form.cutoff))
    hidden = np.concatenate([gaps.logs[owned & gaps.cut], leaves.logs[~listed]])
    prefix_tree = PrefixTree(
        saved.values,
        np.where(owned & ~gaps.cut, gaps.logs, -np.inf),
        np.where(listed, leaves.logs, -np.inf),
    )
    return prefix_tree, Unexplored(
        *(float(log_total(x.ravel())) for x in (prefix_tree.gaps, hidden))
    )


def _as_gaps(turns: Masses, values: Int[np.ndarray, "rows steps"]) -> Masses:
    """The turns that the paths do not take, laid out as the cells of a prefix tree."""
    others = other_values(values, turns.logs.shape[-1])
    return Masses(*(np.take_along_axis(x, others, axis=2).reshape(len(x), -1) for x in turns))


def _owned_gaps(values: Int[np.ndarray, "rows steps"], width: int) -> Bool[np.ndarray, "rows _"]:
    """Which cells of sorted paths are gaps: no path turns there, and no earlier one passes by."""
    rows, steps = values.shape
    owned = np.zeros((rows, steps, width - 1), bool)
    first = np.arange(rows) == 0  # the first path with each prefix
    for step, value in enumerate(values.T[:-1]):
        prefix = first.cumsum() - 1
        taken = np.zeros((prefix[-1] + 1, width), bool)
        taken[prefix, value] = True
        owned[:, step] = first[:, None] & ~taken[prefix[:, None], other_values(value, width)]
        first[1:] |= value[1:] != value[:-1]
    return owned.reshape(rows, -1)


def _distance(
    old: Float[np.ndarray, " count"],
    new: Float[np.ndarray, " count"],
    unit: float,
    form: CanonicalForm,
) -> float:
    """How far two lists of log probabilities differ, on the scale where round-off is even.

    `unit` is the log of the probability that counts as 1.
    """
    power = 0.5 if form.from_amplitudes else 1
    with np.errstate(over="ignore"):
        before, now = (np.exp(power * (logs.astype(float) - unit)) for logs in (old, new))
    return abs(before - now).max(initial=0)


def _tolerance(resume: Exploration, form: CanonicalForm) -> float:
    round_off = 64 * len(form.dims) * float(np.finfo(form.dtype).eps)
    return max(round_off, _SIMULATION_ERROR if resume._was_saved else 1e-11)
