"""Local measurements on an MPS or an LPTN."""

# Released pickles look for the class here.
from jopes.distributions.chain.distribution import ChainDistribution

__all__ = ["ChainDistribution"]
