"""`jopes demo`: OPES beside the standard sampler, on a state with a long tail."""

from argparse import Namespace

import jax
import numpy as np

import jopes
from jopes.cli import report, targets
from jopes.cli.commands import INTERRUPTED
from jopes.results.outcomes import format_probability

_SITES = 16
_BASE = 1.01
_EPSILON = 1e-20
_SHOTS = 100_000


def run(arguments: Namespace) -> int:
    targets.check(arguments)
    state = jopes.examples.decaying(_SITES, _BASE)
    explore_key, sample_key = jax.random.split(jax.random.key(arguments.seed))
    print(f"A state of {_SITES} qubits, whose outcome number i has a probability ~ {_BASE}^-i.")
    print(f"Exploring it until at most {_EPSILON:g} of the probability is left.\n", flush=True)
    result = jopes.explore(state, explore_key, epsilon=_EPSILON, batch_size=64, progress=True)
    report.draw(result, arguments.plot)
    report.print_rows(result, 5)
    print(f"# ... {len(result):,} outcomes, unexplored {format_probability(result.log_unexplored)}")
    if result.status is jopes.Status.INTERRUPTED:
        return INTERRUPTED

    draws = int(result.history.draws[-1])
    lines = [("OPES", draws, result.history.contractions[-1], len(result), result.unexplored)]
    shots = jopes.sample(state, sample_key, _SHOTS)
    # The shot at which each outcome is first seen.
    numbers = np.asarray(shots.outcomes) @ 2 ** np.arange(_SITES)
    firsts = np.unique(numbers, return_index=True)[1]
    for count in (draws, _SHOTS):
        seen = np.exp(np.asarray(shots.log_probs)[firsts[firsts < count]])
        lines.append(("standard", count, count * _SITES, len(seen), 1 - seen.sum()))
    print(f"\n{'sampler':<9}{'draws':>12}{'contractions':>15}{'outcomes':>11}{'unexplored':>13}")
    for line in lines:
        print("{:<9}{:>12,}{:>15,}{:>11,}{:>13.2e}".format(*line))
    print(
        f"\nThe standard sampler would take {1 / result.unexplored:.0e} shots on average to draw "
        "one outcome that OPES has not listed.\nTry a state of your own: jopes explore FILE"
    )
    return 0
