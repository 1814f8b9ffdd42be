"""Local measurements on a density operator."""

from jopes.distributions.mpo.distribution import MPODistribution

__all__ = ["MPODistribution"]
