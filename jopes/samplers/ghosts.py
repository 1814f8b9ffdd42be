"""Keep the ghosts of round-off out of listings, and out of the way of certificates.

A *ghost* is an impossible outcome to which round-off has given a tiny probability. It shows when
the last digits of the tensors are perturbed: a real probability stays, and that of a ghost jumps.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jopes._numerics import AnyArray, log_total, namespace
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form
from jopes.distributions.perturbation import perturbed, withstands
from jopes.distributions.scan import CanonicalForm
from jopes.runtime.memo import remembered
from jopes.runtime.placement import fetch_rows
from jopes.samplers.following import retrace
from jopes.samplers.walk import Paths, Prefixes, lanes_for, walk

# The perturbation, in units of the last place, and the most that it may move a real outcome's log.
_UNITS, _NATS = 1, 0.1
# With more outcomes than this, real ones are as small as ghosts in single precision.
_MOST_IN_SINGLE = 2**20


def _perturbed_forms(distribution: Distribution, seed: int) -> list[CanonicalForm]:
    def gauge() -> list[CanonicalForm]:
        return [eager_form(copy) for copy in perturbed(distribution, _UNITS, seed)]

    return remembered(("perturbed", seed), distribution, gauge)


def are_suspect(
    leaves: Float[AnyArray, "paths last"], least: Float[AnyArray, " paths"], log_cutoff: Any
) -> Bool[AnyArray, "paths last"]:
    """A ghost is tiny, and also unlikely at some one step, unlike the outcomes of a flat chain."""
    xp = namespace(leaves)
    is_rare_way = least[:, None] < xp.exp(log_cutoff / 2)
    is_rare_ending = leaves < log_total(leaves)[:, None] + log_cutoff / 2
    return (leaves > -np.inf) & (leaves < log_cutoff) & (is_rare_way | is_rare_ending)


class GhostFilter:
    """After an unlikely value round-off is magnified, and a ghost can pass the default cutoff."""

    def __init__(self, distribution: Distribution, form: CanonicalForm):
        # The leaves of a pure distribution come from amplitudes, even on a tree.
        cutoff = form.fine_cutoff if distribution.pure else form.cutoff
        self._distribution, self.log_cutoff = distribution, math.log(cutoff)

    @staticmethod
    def of(
        distribution: Distribution, form: CanonicalForm, cutoff: float | None
    ) -> "GhostFilter | None":
        """None for a cutoff of the caller's, or where real outcomes would keep it busy."""
        too_coarse = form.dtype.itemsize < 8 and math.prod(form.dims) > _MOST_IN_SINGLE
        return None if cutoff is not None or too_coarse else GhostFilter(distribution, form)

    def _perturbed_leaves(self, prefixes: Prefixes, lanes: int, seed: int) -> list[np.ndarray]:
        copies = _perturbed_forms(self._distribution, seed)
        return [walk(copy.with_cutoff(0), prefixes, None, lanes).leaves for copy in copies]

    def __call__(self, paths: Paths, lanes: int) -> Paths:
        """`paths`, with the leaves that round-off made counted as hidden."""
        leaves = paths.leaves
        distinct = np.where(paths.first[:, None], leaves, -np.inf)
        if not (ghosts := self.ghosts(paths.values, distinct, paths.least, lanes)).any():
            return paths
        hidden = np.logaddexp(paths.hidden, log_total(np.where(ghosts, leaves, -np.inf)))
        return paths._replace(leaves=np.where(ghosts, -np.inf, leaves), hidden=hidden)

    def ghosts(
        self,
        values: Int[AnyArray, "paths steps"],
        leaves: Float[np.ndarray, "paths last"],
        least: Float[AnyArray, " lanes"],
        lanes: int | None = None,
    ) -> Bool[np.ndarray, "paths last"]:
        """Which leaves round-off made. `least` is the least conditional on the way to each."""
        if not ((leaves < self.log_cutoff) & (leaves > -np.inf)).any():
            return np.zeros(leaves.shape, bool)
        suspects = are_suspect(leaves, fetch_rows(least, np.arange(len(leaves))), self.log_cutoff)
        rows = np.flatnonzero(suspects.any(axis=1))
        lanes = lanes or lanes_for(self._distribution.lanes, len(rows))
        for first in range(0, len(rows), lanes):
            batch = rows[first : first + lanes]
            prefixes = Prefixes(
                fetch_rows(values, batch), np.full(len(batch), values.shape[1] - 1, np.int32)
            )
            versions = [leaves[batch], *self._perturbed_leaves(prefixes, lanes, 0)]
            # One ghost in some thousands comes out alike each time, though never to many digits.
            narrowly = withstands(versions, _NATS) & ~withstands(versions, _NATS / 100)
            if (suspects[batch] & narrowly).any():
                versions += self._perturbed_leaves(prefixes, lanes, 1)
            suspects[batch] &= ~withstands(versions, _NATS)
        return suspects


def hides_ghosts(
    distribution: Distribution, cutoff: float | None, path: Int[np.ndarray, " steps"]
) -> bool:
    """Whether the most that the cutoff hides beside `path` is what round-off leaves of zero."""
    form = eager_form(distribution, cutoff)
    if not form.from_amplitudes:
        return False  # the round-off of density matrices can cover outcomes that are real
    (logs,), (cut,) = retrace(form, path[None], 1)
    cell = np.where(cut, logs, -np.inf).argmax()
    copies = [retrace(copy, path[None], 1).logs for copy in _perturbed_forms(distribution, 0)]
    return not (cut.any() and withstands([version.flat[cell] for version in (logs, *copies)]))
