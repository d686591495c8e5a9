import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcptd.model import distance
from distcptd.model.distribution import Distribution
from distcptd.model.levels import log_softmax
from distcptd.model.mode import most_probable


def random_distribution(seed, rank, n_levels, n_rows=20, spread=1.5):
    rng, n_levels = np.random.default_rng(seed), np.array(n_levels)
    log_p = log_softmax(rng.normal(0, spread, (n_rows, rank, n_levels.sum())), n_levels)
    return Distribution(np.log(rng.dirichlet(np.ones(rank), n_rows)), log_p, n_levels)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 999),
    st.integers(1, 8),
    st.lists(st.integers(1, 4), min_size=1, max_size=7),
    st.integers(1, 12),
)
def test_the_top_outcomes_are_those_that_enumeration_finds(seed, rank, n_levels, k):
    distribution = random_distribution(seed, rank, n_levels)
    modes, flat = most_probable(distribution, k), distribution.joint()
    expected = np.argsort(-flat, axis=1)[:, :k]
    assert modes.exact.all()
    assert (np.ravel_multi_index(tuple(modes.codes.transpose(2, 0, 1)), n_levels) == expected).all()
    np.testing.assert_allclose(modes.probability, np.take_along_axis(flat, expected, axis=1))


@pytest.mark.parametrize("spread", [0, 0.5, 2])
def test_fifty_responses_need_few_steps_even_if_all_outcomes_tie(spread):
    distribution = random_distribution(0, 5, [3] * 50, spread=spread)
    assert most_probable(distribution, 3, budget=100_000).exact.all()


def test_a_search_that_runs_out_says_so_and_still_returns_real_outcomes():
    distribution = random_distribution(0, 30, [3] * 30, spread=0.2)
    modes = most_probable(distribution, 4, budget=10)
    assert not modes.exact.any()
    for k in range(4):
        np.testing.assert_allclose(
            np.log(modes.probability[:, k]), distribution.log_likelihood(modes.codes[:, k])
        )


def test_distances_from_draws_agree_with_exact_ones(monkeypatch):
    p, q = (random_distribution(seed, 2, [2, 3, 2], 200, spread=0.7) for seed in (0, 1))
    exact = distance.kl_and_hellinger(p, q, None)
    monkeypatch.setattr(distance, "MOST_ENUMERATED", 1)
    drawn = distance.kl_and_hellinger(p, q, np.random.default_rng(0))
    np.testing.assert_allclose(drawn.mean(axis=0), exact.mean(axis=0), rtol=0.02)
