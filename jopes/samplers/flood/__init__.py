"""Follow all prefixes of a merged distribution that pass a test, each of them once.

It serves the likely outcomes only, as it leaves the cutoff and far tails to the walk.
"""
