"""The likeliest outcomes, found without randomness and with a proof that none is missing."""

from jopes.samplers.search.questions import above, cover, top_k

__all__ = ["above", "cover", "top_k"]
