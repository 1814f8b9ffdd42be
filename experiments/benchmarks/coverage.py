"""The time to bring the unexplored mass down to ε."""

from functools import partial

import jopes
from experiments import standard
from experiments.benchmarks import baseline, checks, peers, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import Goal, Tensors, key
from experiments.runtime import best, timed

# A slow rival is stopped once the highest target is safely met, or after so many seconds.
_MARGIN, _LEAST_SECONDS, _MOST_SECONDS = 1.2, 3, 200


def _limit(seconds: float, target: float) -> float:
    return min(max(_MARGIN * target * seconds, _LEAST_SECONDS), _MOST_SECONDS)


def _against(name: str, ours: float, theirs: float, done: bool, targets: tuple[float, ...]) -> Row:
    detail = f"{number(theirs)} s" if done else f"stopped short of ε after {number(theirs)} s"
    return Row(f"Time of {name} over ours", theirs / ours, "×", detail, targets, (), not done)


def _baseline(goal: Goal, tensors: Tensors, seconds: float) -> Row:
    draws = [baseline.sampler(tensors, size) for size in (1024, 8192)]
    shots = draws[0](key())
    checks.law(baseline.NAME, goal.state, shots.outcomes)
    runs = [standard.cover(draw, key(), goal.epsilon, _limit(seconds, 1))[-1] for draw in draws]
    run = min(runs, key=lambda run: (run.unexplored > goal.epsilon, run.seconds))
    return _against(baseline.NAME, seconds, run.seconds, run.unexplored <= goal.epsilon, (1,))


def _qtealeaves(goal: Goal, tensors: Tensors, seconds: float, targets: tuple[float, ...]) -> Row:
    # It is fastest with one superiteration that just reaches ε: repeated numbers cost it almost
    # nothing, its cache serves all of them, and it need not search its gaps. So we find that size
    # for it, which its user could not. The last site comes free, as in OPES.
    paths = jopes.measure(goal.state, sites=range(goal.state.num_sites - 1))
    first = standard.cover(standard.sampler(paths, 1024), key(), goal.epsilon)[-1].shots
    psi, limit = peers.qtealeaves_chain(tensors), _limit(seconds, max(targets))
    run = partial(peers.qtealeaves_cover, psi, goal.epsilon, first, limit)
    theirs, known = timed(run)
    if known is not None and theirs < 2:
        theirs = min(theirs, timed(run)[0], timed(run)[0])
    answer = peers.read_intervals(
        known or peers.qtealeaves_chain(tensors).meas_unbiased_probabilities(20)
    )
    checks.probabilities("qtealeaves", goal.state, *answer)
    row = _against("qtealeaves' OPES", seconds, theirs, known is not None, targets)
    return row._replace(detail=f"{row.detail}, with {first:,} numbers in its first superiteration")


def _rows(settings: Settings, goal: Goal, targets: tuple[float, ...]) -> list[Row]:
    seconds, result = best(partial(jopes.explore, goal.state, key(), epsilon=goal.epsilon))
    checks.exploration(goal.state, result)
    checks.require(result.unexplored <= goal.epsilon, "explore stops short of ε")
    draws = result.history.draws
    detail = f"{len(result):,} outcomes from {draws[-1]:,} draws in {len(draws)} rounds"
    rows = [Row(f"{goal.label}, χ = {max(goal.state.bond_dims)}", 1e3 * seconds, "ms", detail)]
    if settings.peers:
        tensors = workloads.right_canonical(goal.state)
        rows += [_baseline(goal, tensors, seconds), _qtealeaves(goal, tensors, seconds, targets)]
    return rows


def gaussian(settings: Settings) -> list[Row]:
    return _rows(settings, workloads.gaussian(settings), (100,))


def ising_chain(settings: Settings, sites: int) -> list[Row]:
    return _rows(settings, workloads.ising_chain(settings, sites), (1000,))
