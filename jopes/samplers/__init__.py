"""Ways to draw outcomes. They know distributions, and no network type.

A *step* is one reported site, in the order in which the distribution decides them. A *prefix* is
the values of the first few steps. `walk` completes prefixes to whole outcomes, and `frontier`
extends all that are likelier than a threshold.
"""
