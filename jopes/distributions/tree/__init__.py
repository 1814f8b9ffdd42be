"""Local measurements on a TTN or a TTO.

Any tree is rewritten as a binary one, whose contractions follow schedules of a few kinds of
operation. Compile time then depends on the kinds and not on the size of the tree.
"""

from jopes.distributions.tree.distribution import TreeDistribution

__all__ = ["TreeDistribution"]
