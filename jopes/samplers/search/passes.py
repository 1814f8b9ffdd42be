"""A *pass* finds every outcome above a threshold, and accounts for all that it leaves out."""

import functools
import math

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import AnyArray, log_of, log_total
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form
from jopes.distributions.scan import CanonicalForm, values_of
from jopes.runtime.placement import fetch_rows
from jopes.samplers.frontier import leaves_of
from jopes.samplers.ghosts import GhostFilter
from jopes.samplers.search.found import Found, LeftOut, Overflow
from jopes.samplers.search.parts import Arrived, Search, run

Values = Int[AnyArray, "rows steps"]


def over_table(
    probs: Float[np.ndarray, " outcomes"], dims: tuple[int, ...], log_threshold: float, most: int
) -> Found:
    passes = probs > math.exp(log_threshold)
    if len(numbers := np.flatnonzero(passes)) > most:
        raise Overflow
    pruned = probs * ~passes
    left_out = LeftOut(log_of(float(pruned.sum())), log_of(float(pruned.max())))

    def decode(places: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some steps"]:
        return values_of(numbers.take(places), dims)

    return Found.of(np.log(probs.take(numbers)), decode, left_out, len(numbers))


def over_network(
    distribution: Distribution, cutoff: float | None, log_threshold: float, most: int, room: int = 0
) -> Found:
    """With `room` it dives: see `Frontier`."""
    form = eager_form(distribution, cutoff)
    sift = GhostFilter.of(distribution, form, cutoff)
    # Where leaves could be ghosts, only those that the pass was asked for are worth the test.
    least_listed = -math.inf if sift is None or room else min(log_threshold, sift.log_cutoff)
    keep = functools.partial(_listed, form, sift, least_listed)
    search = Search(form, distribution.lanes, log_threshold, most, keep, room=room)
    run(search)
    values, leaves, left_out = zip(*search.kept, strict=True) if search.kept else ((), (), ())
    logs = np.concatenate([np.zeros(0), *leaves], axis=None)
    decode = functools.partial(_outcomes, form, values)
    return Found.of(logs, decode, LeftOut.joined([*search.left_out, *left_out]), search.width)


def _listed(
    form: CanonicalForm, sift: GhostFilter | None, least_listed: float, part: Arrived
) -> tuple[Values, Float[np.ndarray, "rows last"], LeftOut]:
    """A part's paths, their leaves, and those of the leaves that are not listed."""
    values = part.values
    logs, cut = map(np.asarray, leaves_of(form, part.frontier, values))
    pruned = ~cut & (logs <= least_listed)
    if sift is not None:
        cut = cut | sift.ghosts(values, np.where(cut | pruned, -np.inf, logs), part.frontier.least)
    lost, hidden = logs[pruned].astype(float), np.where(cut, logs, -np.inf)
    row = hidden.argmax() // hidden.shape[1]
    left_out = LeftOut(
        float(log_total(lost)),
        float(lost.max(initial=-np.inf)),
        float(log_total(logs[cut].astype(float))),
        float(hidden.max()),
        lambda: np.asarray(values[row]),
    )
    return values, np.where(cut | pruned, -np.inf, logs), left_out


def _outcomes(
    form: CanonicalForm, by_part: tuple[Values, ...], places: Int[np.ndarray, " some"]
) -> Int[np.ndarray, "some steps"]:
    """Off the CPU, only these are fetched."""
    rows, last_values = np.divmod(places, form.dims[-1])
    chosen = fetch_rows(form.xp.concatenate(by_part), rows)
    chosen[:, -1] = last_values
    return chosen
