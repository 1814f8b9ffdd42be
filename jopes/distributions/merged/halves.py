"""A pure chain as two halves, each gauged to be read from its outer end to the middle bond."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jopes.distributions.merged.chain import Tensor, merge, padded_bond
from jopes.distributions.merged.form import Merged
from jopes.distributions.sweep import Sweep

# Lesser Schmidt values are round-off, and could not be divided by.
_LEAST_SCHMIDT = 1e-15


class Halves(NamedTuple):
    """Each ends in the Schmidt basis, with the root of each Schmidt value on either side.

    So the dot product of a vector of each half is an amplitude. The turn to that basis is a last
    stage without steps, which makes no vector shorter.
    """

    both: tuple[Merged, Merged]
    schmidt: Float[np.ndarray, " bond"]
    # The type of the vectors, whose complex entries a flood holds as pairs of real ones.
    dtype: np.dtype
    device: Any


def halve(sweep: Sweep, sites: Sequence[Tensor], device: Any) -> Halves:
    """From the right-canonical `sites` of `sweep`, whose last bond is 1."""
    middle, mirrored, factor = len(sites) // 2, [], np.ones((1, 1))
    for index, site in enumerate(sites):
        if index == middle:
            u, schmidt, vh = np.linalg.svd(factor, full_matrices=False)
        site = np.tensordot(factor, site, 1)
        isometry, factor = np.linalg.qr(site.reshape(-1, site.shape[2]))
        mirrored.append(np.ascontiguousarray(isometry.reshape(*site.shape[:2], -1).T))
    schmidt = schmidt[schmidt > _LEAST_SCHMIDT]

    def half(own: Sequence[Tensor], basis: np.ndarray) -> Merged:
        turn = basis[:, None, : len(schmidt)].conj() / np.sqrt(schmidt)[None, None]
        return merge(sweep, own, device, padded_bond(sites), turn)

    both = half(sites[:middle], vh.T), half(mirrored[middle:][::-1], u)
    return Halves(both, schmidt, u.dtype, device)
