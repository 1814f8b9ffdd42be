"""Keep the ghosts of round-off out of listings, and out of the way of certificates."""

import functools
import math

import numpy as np
from jaxtyping import Int

from jopes._numerics import log_total
from jopes.distributions.base import Distribution
from jopes.distributions.gauging import steered_sweep
from jopes.distributions.shaking import shaken, withstands
from jopes.distributions.sweep import Sweep
from jopes.samplers.retrace import retrace
from jopes.samplers.walk import IDLE, Paths, Prefixes, walk

# The shake, in units of the last place. An outcome is listed if it moves by less than a tenth.
_UNITS, _NATS = 1, 0.1
_MOST_IN_SINGLE = 2**20


class GhostFilter:
    """After an unlikely value round-off is magnified, and a ghost can pass the default cutoff."""

    def __init__(self, distribution: Distribution, sweep: Sweep):
        # The leaves of a coherent distribution come from amplitudes, even on a tree.
        cutoff = sweep.fine_cutoff if distribution.coherent else sweep.cutoff
        self._distribution, self._log_cutoff = distribution, math.log(cutoff)

    @staticmethod
    def of(distribution: Distribution, sweep: Sweep, cutoff: float | None) -> "GhostFilter | None":
        """None for a cutoff of the caller's, or where real outcomes would keep it busy."""
        too_coarse = sweep.dtype.itemsize < 8 and math.prod(sweep.dims) > _MOST_IN_SINGLE
        return None if cutoff is not None or too_coarse else GhostFilter(distribution, sweep)

    @functools.cached_property
    def _copies(self) -> list[Sweep]:
        return [steered_sweep(copy, 0) for copy in shaken(self._distribution, _UNITS)]

    def __call__(self, paths: Paths, lanes: int) -> Paths:
        """`paths`, with the leaves that round-off made counted as hidden."""
        leaves = paths.leaves
        suspects = paths.first[:, None] & (leaves < self._log_cutoff) & (leaves > -np.inf)
        if suspects.any():
            # A ghost is also unlikely at some one step, unlike the outcomes of a long, flat chain.
            with np.errstate(invalid="ignore", divide="ignore"):
                least = np.minimum(
                    np.log(paths.least)[:, None], leaves - log_total(leaves)[:, None]
                )
            suspects &= least < self._log_cutoff / 2
        if not suspects.any():
            return paths
        depths = np.where(suspects.any(axis=1), paths.values.shape[1] - 1, IDLE).astype(np.int32)
        prefixes = Prefixes(paths.values, depths)
        again = [walk(copy, prefixes, None, lanes).leaves for copy in self._copies]
        ghosts = suspects & ~withstands([leaves, *again], _NATS)
        hidden = np.logaddexp(paths.hidden, log_total(np.where(ghosts, leaves, -np.inf)))
        return paths._replace(leaves=np.where(ghosts, -np.inf, leaves), hidden=hidden)


def hides_ghosts(distribution: Distribution, sweep: Sweep, path: Int[np.ndarray, " steps"]) -> bool:
    """Whether the most that the cutoff hides beside `path` is what round-off leaves of zero."""
    if not sweep.from_amplitudes:
        return False  # the round-off of density matrices can cover outcomes that are real
    (logs,), (cut,) = retrace(sweep, path[None], 1)
    cell = np.where(cut, logs, -np.inf).argmax()
    copies = [
        retrace(steered_sweep(copy), path[None], 1).logs for copy in shaken(distribution, _UNITS)
    ]
    return not (cut.any() and withstands([version.flat[cell] for version in (logs, *copies)]))
