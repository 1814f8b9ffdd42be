"""Where each public name comes from. The package imports this at the first use of one."""

# ruff: noqa: F401

import jopes.examples as examples
import jopes.plot as plot
from jopes.distributions.log_prob import log_prob
from jopes.distributions.measure import pauli
from jopes.estimators.entropy import entropy, magic
from jopes.estimators.expectation import expectation
from jopes.io.convert import as_state
from jopes.io.files import load, save
from jopes.io.measure import measure
from jopes.samplers.counts import counts
from jopes.samplers.explore import explore
from jopes.samplers.explorer import Explorer
from jopes.samplers.search import above, top_k
from jopes.samplers.shots import locate, sample
from jopes.samplers.status import Status
from jopes.states.chain import LPTN, MPS
from jopes.states.dense import Dense
from jopes.states.tree import TTN, TTO
