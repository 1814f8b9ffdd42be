"""Sample tensor network states in JAX without repeating an outcome."""

from jopes import examples, plot
from jopes.distributions.log_prob import log_prob
from jopes.distributions.measure import measure, pauli
from jopes.estimators.entropy import entropy, magic
from jopes.estimators.expectation import expectation
from jopes.io.convert import as_state
from jopes.io.files import load, save
from jopes.samplers.counts import counts
from jopes.samplers.explore import explore
from jopes.samplers.explorer import Explorer
from jopes.samplers.search import above, top_k
from jopes.samplers.shots import locate, sample
from jopes.samplers.status import Status
from jopes.states.chain import LPTN, MPS
from jopes.states.dense import Dense
from jopes.states.tree import TTN, TTO

__version__ = "0.1.0"

__all__ = [
    "LPTN",
    "MPS",
    "TTN",
    "TTO",
    "Dense",
    "Explorer",
    "Status",
    "above",
    "as_state",
    "counts",
    "entropy",
    "examples",
    "expectation",
    "explore",
    "load",
    "locate",
    "log_prob",
    "magic",
    "measure",
    "pauli",
    "plot",
    "sample",
    "save",
    "top_k",
]
