"""Sample tensor network states in JAX without repeating an outcome."""

from jopes import examples
from jopes.states.chain import LPTN, MPS
from jopes.states.dense import Dense
from jopes.states.tree import TTN, TTO

__version__ = "0.1.0"
