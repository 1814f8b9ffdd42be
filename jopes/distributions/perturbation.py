"""Tell a tiny probability from what round-off leaves of zero.

Size cannot tell, as 2**-1000 may be right. But round-off does not survive a slight perturbation.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from jopes._numerics import AnyArray
from jopes.distributions.base import Distribution

_COPIES = 3


def perturbed(distribution: Distribution, units: int = 64, seed: int = 0) -> list[Distribution]:
    """Copies on the host, whose numbers are off by about so many units in their last place."""
    rng = np.random.default_rng(seed)

    def perturbation(leaf: AnyArray) -> np.ndarray:
        array = np.asarray(leaf)
        if np.iscomplexobj(array):
            return perturbation(array.real) + 1j * perturbation(array.imag)
        info = np.finfo(array.dtype)
        # Every number keeps its power of two, so that the copies are scaled like the original.
        mantissa, exponent = np.frexp(abs(array))
        noise = units * info.eps * rng.standard_normal(array.shape).astype(array.dtype)
        mantissa = np.clip(mantissa * (1 + noise), 0.5, 1 - info.epsneg)
        return np.sign(array) * np.ldexp(mantissa, exponent)

    return [jax.tree.map(perturbation, distribution) for _ in range(_COPIES)]


def withstands(
    logs: Sequence[Float[AnyArray, "*shape"]], nats: float = 1.0
) -> Bool[np.ndarray, "*shape"]:
    """Whether the logs of a probability, from a distribution and its copies, agree to `nats`."""
    with np.errstate(invalid="ignore"):
        return np.ptp(logs, axis=0) < nats
