import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jopes
from jopes.results.outcomes import Listing
from jopes.results.samples import Samples

STATE = jopes.Dense(np.array([0.8, 0.4, 0.4, 0.2j]))


@pytest.fixture
def ax():
    return Figure().subplots()


def explored(**limits):
    return jopes.explore(STATE, jax.random.key(0), **limits)


def test_probabilities_rank_the_distinct_shots(ax):
    shots = Samples(np.array([[1], [0], [1]]), np.log([0.25, 0.75, 0.25]), (2,))
    (line,) = jopes.plot.probabilities(shots, ax).lines
    np.testing.assert_allclose(line.get_xydata(), [[1, 0.75], [2, 0.25]])
    assert ax.get_yscale() == "log"


def test_probabilities_below_the_range_of_a_float_are_drawn(ax):
    result = Listing(np.array([[0], [1]]), np.log(10) * np.array([0, -1000]), (2,))
    (line,) = jopes.plot.probabilities(result, ax).lines
    np.testing.assert_allclose(line.get_ydata(), [0, -1000])
    assert ax.yaxis.get_major_formatter()(-1000, 0) == "$10^{-1000}$"


def test_the_explored_area_is_where_the_intervals_are(ax):
    result = explored(max_outcomes=2)
    share, edges, _ = jopes.plot.intervals(result, ax).patches[1].get_data()
    middles = (edges[1:] + edges[:-1]) / 2
    inside = sum((left < middles) & (middles < right) for left, right in result.intervals())
    assert 0 < result.coverage < 1
    np.testing.assert_allclose(share, inside, atol=1e-9)


def test_convergence_shows_the_history_and_the_standard_samplers_mean(ax):
    result = explored(epsilon=0)
    opes, standard, end = jopes.plot.convergence(result, ax).lines
    assert opes.get_ydata()[0] == 1 and end.get_xdata()[0] == result.history.draws[-1]
    np.testing.assert_array_equal(opes.get_xdata()[1:], result.history.draws)
    probs = np.array([0.64, 0.16, 0.16, 0.04])
    expected = [probs @ (1 - probs) ** shots for shots in standard.get_xdata()]
    np.testing.assert_allclose(standard.get_ydata(), expected)


def test_an_exploration_without_outcomes_can_be_drawn(tmp_path):
    figure = jopes.plot.overview(explored(max_rounds=0), Figure())
    figure.savefig(tmp_path / "a.svg")
    assert len(figure.axes) == 3


def test_errors_name_the_cause(ax, monkeypatch):
    with pytest.raises(TypeError, match="result of explore"):
        jopes.plot.intervals(STATE, ax)
    with pytest.raises(ValueError, match="work must be"):
        jopes.plot.convergence(explored(), ax, work="time")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jopes.plot.probabilities(explored())
