"""The time to bring the unexplored mass down to ε."""

from functools import partial

import jopes
from experiments import standard
from experiments.benchmarks import baseline, checks, peers, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import Goal, Tensors, key
from experiments.runtime import best, timed

# A slow rival is stopped after so many seconds.
_PLAIN_LIMIT, _PEER_LIMIT = 10, 200


def _against(name: str, ours: float, theirs: float, done: bool) -> Row:
    detail = f"{number(theirs)} s" if done else f"stopped short of ε after {number(theirs)} s"
    return Row(f"Time of {name} over ours", theirs / ours, "×", detail, lower_bound=not done)


def _baseline(goal: Goal, tensors: Tensors, seconds: float) -> Row:
    draws = [baseline.sampler(tensors, size) for size in (1024, 8192)]
    shots = draws[0](key())
    checks.law(baseline.NAME, goal.state, shots.outcomes)
    runs = [standard.cover(draw, key(), goal.epsilon, _PLAIN_LIMIT)[-1] for draw in draws]
    run = min(runs, key=lambda run: (run.unexplored > goal.epsilon, run.seconds))
    return _against(baseline.NAME, seconds, run.seconds, run.unexplored <= goal.epsilon)


def _qtealeaves(goal: Goal, tensors: Tensors) -> tuple[float, bool]:
    """The seconds that its OPES takes, and whether it reached ε in them."""
    # It is fastest with one superiteration that just reaches ε: repeated numbers cost it almost
    # nothing, its cache serves all of them, and it need not search its gaps. So we find that size
    # for it, which its user could not. The last site comes free, as in OPES.
    paths = jopes.measure(goal.state, sites=range(goal.state.num_sites - 1))
    first = standard.cover(standard.sampler(paths, 1024), key(), goal.epsilon)[-1].shots
    psi = peers.qtealeaves_chain(tensors)
    run = partial(peers.qtealeaves_cover, psi, goal.epsilon, first, _PEER_LIMIT)
    seconds, known = timed(run)
    if known is not None and seconds < 2:
        seconds = min(seconds, timed(run)[0], timed(run)[0])
    answer = peers.read_intervals(
        known or peers.qtealeaves_chain(tensors).meas_unbiased_probabilities(20)
    )
    checks.probabilities("qtealeaves", goal.state, *answer)
    return seconds, known is not None


def _rows(settings: Settings, goal: Goal) -> list[Row]:
    seconds, result = best(partial(jopes.explore, goal.state, key(), epsilon=goal.epsilon))
    checks.exploration(goal.state, result)
    checks.require(result.unexplored <= goal.epsilon, "explore stops short of ε")
    draws = result.history.draws
    detail = f"{len(result):,} outcomes from {draws[-1]:,} draws in {len(draws)} rounds"
    rows = [Row(f"{goal.label}, χ = {max(goal.state.bond_dims)}", 1e3 * seconds, "ms", detail)]
    if settings.peers:
        tensors = workloads.right_canonical(goal.state)
        rows.append(_baseline(goal, tensors, seconds))
        rows.append(_against("qtealeaves' OPES", seconds, *_qtealeaves(goal, tensors)))
    return rows


def gaussian(settings: Settings) -> list[Row]:
    return _rows(settings, workloads.gaussian(settings))


def ising_chain(settings: Settings, sites: int) -> list[Row]:
    return _rows(settings, workloads.ising_chain(settings, sites))
