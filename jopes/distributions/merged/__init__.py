"""The merged forms of a distribution, for those that have one. Not under `jit`."""

import math

import numpy as np

from jopes.distributions.base import Distribution
from jopes.distributions.chain_runs import VectorRun
from jopes.distributions.dense import TableRun
from jopes.distributions.gauging import whole_sweep
from jopes.distributions.merged import chain
from jopes.distributions.merged.form import Merged
from jopes.distributions.merged.halves import Halves, halve
from jopes.distributions.tree.distribution import CoherentSweep
from jopes.runtime.memo import remembered
from jopes.runtime.placement import device_of

# The most outcomes of a distribution that is all head, and the most with their vectors.
_MOST_OUTCOMES, _MOST_ENTRIES = 2**18, 2**22
# A chain of fewer stages is not halved.
_STAGES_TO_HALVE = 8


def merged_of(distribution: Distribution) -> Merged | None:
    """For a small table or tree, or a pure chain that is short or has small bonds."""
    return remembered("merged", distribution, lambda: _merged(distribution))


def halves_of(distribution: Distribution) -> Halves | None:
    """For a long merged chain in double precision, if no site follows the last one reported."""
    return remembered("halves", distribution, lambda: _halves(distribution))


def _merged(distribution: Distribution) -> Merged | None:
    sweep = whole_sweep(distribution)
    run, outcomes = sweep.runs[-1], math.prod(sweep.dims)
    if sweep.underflow:  # a weight of zero would then prove nothing
        return None
    if isinstance(run, TableRun) and outcomes <= _MOST_OUTCOMES:
        weights = np.square(run.norms[-outcomes:], dtype=float)
        return Merged((sweep.dims,), weights / weights.sum(), None, float(sweep.cutoff))
    if isinstance(sweep, CoherentSweep) and outcomes <= _MOST_OUTCOMES:
        probs = sweep.all_probabilities()
        if probs is None:
            return None
        return Merged((sweep.dims,), probs, None, float(sweep.fine_cutoff))
    if not isinstance(run, VectorRun):
        return None
    if outcomes <= _MOST_OUTCOMES:
        sites = chain.sites_of(sweep)
        if outcomes * sites[-1].shape[2] <= _MOST_ENTRIES:
            return chain.all_head(sweep, sites)
    if not chain.suits(sweep):
        return None
    sites = chain.sites_of(sweep)
    return chain.merge(sweep, sites, device_of(distribution), chain.padded_bond(sites))


def _halves(distribution: Distribution) -> Halves | None:
    merged, sweep = merged_of(distribution), whole_sweep(distribution)
    if merged is None or len(merged.stages) < _STAGES_TO_HALVE or sweep.dtype.itemsize < 8:
        return None
    sites = chain.sites_of(sweep)
    return halve(sweep, sites, device_of(distribution)) if sites[-1].shape[2] == 1 else None
