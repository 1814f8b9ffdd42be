"""Short chains with wide bonds, whose draws share every prefix through a table of them all."""

import itertools
import math
import operator

import numpy as np

from jopes._numerics import einsum
from jopes.distributions.base import Distribution
from jopes.distributions.chain import Canonical, ChainDistribution, purification_sizes
from jopes.distributions.dense import row_norms, table_sweep
from jopes.distributions.sweep import Sweep

# Narrower chains are cheap as they are, and share their programs with chains of every length.
_LEAST_BOND = 65
# Under jit, each site of a table is a contraction of its own.
_MOST_SITES = 32
# A table of up to so many times the entries of its tensors takes less time than their gauge.
_GROWTH = 4


def tabled(distribution: Distribution) -> Distribution:
    """The same distribution, as a table if it is such a chain."""
    if type(distribution) is ChainDistribution and _suits_a_table(distribution):
        return TabledChain(distribution.state, distribution.measurement)
    return distribution


def _suits_a_table(chain: ChainDistribution) -> bool:
    shapes = chain.state.shapes[: max(chain.sites) + 1]
    if len(shapes) > _MOST_SITES or max(shape[-1] for shape in shapes) < _LEAST_BOND:
        return False
    # The values of each site, with those of whatever is traced out there.
    options = [
        math.prod((*measured, *shape[2:-1]))
        for measured, shape in zip(chain.measurement.shapes, shapes, strict=False)
    ]
    prefixes = itertools.accumulate(options, operator.mul)
    widest = max(count * shape[-1] for count, shape in zip(prefixes, shapes, strict=True))
    return widest <= _GROWTH * sum(map(math.prod, shapes))


class TabledChain(ChainDistribution):
    """Its sweep is that of a dense state: a look-up a site."""

    @property
    def lane_entries(self) -> int:
        return max(self.dims)

    def gauge(self, gauged_state: Canonical | None) -> Sweep:
        blocks, log_norm = self._canonical(gauged_state)
        padded = (block[row] for block in blocks for row in range(len(block)))
        shapes = self.state.shapes[: max(self.sites) + 1]
        purifications = purification_sizes(self.state)
        amplitudes = np.ones((1, 1, 1), blocks[0].dtype)  # (prefix, traced out, bond)
        for site, (shape, tensor) in enumerate(zip(shapes, padded, strict=False)):
            (values, hidden), (left, *_, right) = self.measurement.shapes[site], shape
            tensor = tensor[:left, :values, : hidden * purifications[site], :right]
            longer = einsum("xhl,lvkr->xvhkr", amplitudes, tensor)
            amplitudes = longer.reshape(len(amplitudes) * values, -1, right)
        norms = row_norms(amplitudes.reshape(len(amplitudes), -1))
        return table_sweep(norms, self.step_dims, True, log_norm)
