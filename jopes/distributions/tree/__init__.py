"""Local measurements on a TTN or a TTO.

Any tree is rewritten as a binary one, whose contractions run as programs of a few kinds of
operation. Compile time then follows the kinds and not the size of the tree.
"""

from jopes.distributions.tree.distribution import TreeDistribution

__all__ = ["TreeDistribution"]
