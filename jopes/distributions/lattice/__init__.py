"""Local measurements on a PEPS, drawn row by row between two boundaries.

The rows above, projected on their values, are a chain for each prefix. The rows below, with their
values summed over, are one chain for all. Where either is truncated, the conditional probabilities
define a distribution near the true one. The method is that of Vieijra et al., arXiv:2109.07356.
"""

from jopes.distributions.lattice.distribution import LatticeDistribution

__all__ = ["LatticeDistribution"]
