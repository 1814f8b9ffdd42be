"""How much negative probability the clipping takes out, worked out on the host with the gauge."""

import numpy as np
from jaxtyping import Float

from jopes._numerics import resize
from jopes.distributions.mpo.segment import MPOSegment
from jopes.distributions.scan import CanonicalForm

# The most prefixes that are followed from one site to the next.
_PREFIXES = 512


def clipped_mass(form: CanonicalForm) -> float:
    """The sum of the negative probabilities of the prefixes whose own prefixes are all positive.

    Exact while no site has more than `_PREFIXES` prefixes before it, and else an estimate.
    """
    segments = [segment for segment in form.segments if isinstance(segment, MPOSegment)]
    rng = np.random.default_rng(0)
    # The masses add up to 1. The clipping makes the prefixes that are left hold `1 + clipped`.
    envs, masses, clipped = segments[0].start[None], np.ones(1), 0.0
    for segment in segments:
        envs = resize(envs, (len(envs), segment.block.shape[1]))
        for site, remainder in zip(segment.block, segment.remainders, strict=True):
            branches = (envs @ site.reshape(len(site), -1)).reshape(-1, len(site))
            weights = (branches @ remainder).reshape(len(envs), -1).astype(float)
            wholes = weights @ np.ones(weights.shape[1])
            conditionals = weights / np.where(wholes > 0, wholes, np.inf)[:, None]
            masses = (conditionals * masses[:, None]).ravel()
            clipped -= (1 + clipped) * float(np.minimum(masses, 0).sum())
            masses = _thinned(np.maximum(masses, 0), rng)
            if not len(kept := np.flatnonzero(masses)) or clipped == np.inf:
                return clipped
            envs, masses = branches[kept], masses[kept] / masses.sum()
            envs = envs / (abs(envs) @ np.ones(len(site), envs.dtype))[:, None]
    return clipped


def _thinned(
    masses: Float[np.ndarray, " prefixes"], rng: np.random.Generator
) -> Float[np.ndarray, " prefixes"]:
    """Masses of the same expectation, of which at most `_PREFIXES` are not zero."""
    if np.count_nonzero(masses) <= _PREFIXES:
        return masses
    # The root favours unlikely prefixes, which is where the negative probabilities mostly are.
    roots = np.sqrt(masses)
    chances = np.minimum(_PREFIXES * roots / roots.sum(), 1)
    taken = np.diff(np.floor(chances.cumsum() + rng.random()), prepend=0) > 0
    return np.divide(masses, chances, out=np.zeros_like(masses), where=taken)
