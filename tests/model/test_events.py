import itertools

import numpy as np
import pytest

from distcptd import InputError
from distcptd.model.distribution import Distribution
from distcptd.model.events import Among, Count, Event, count_distribution, count_of
from distcptd.model.levels import log_softmax
from distcptd.model.quantities import OfEvent

N_LEVELS = np.array([2, 3, 2, 4, 2])


def random_formula(rng, depth):
    if not depth or rng.random() < 0.2:
        m = int(rng.integers(5))
        return Among(
            m, frozenset(rng.permutation(N_LEVELS[m])[: rng.integers(1, N_LEVELS[m])].tolist())
        )
    parts = tuple(random_formula(rng, depth - 1) for _ in range(rng.integers(1, 5)))
    count = np.arange(len(parts) + 1)
    kinds = [count == len(parts), count > 0, count == 0, count < len(parts), count % 2 == 1]
    return Count(parts, tuple(kinds[rng.integers(5)].tolist()))


def holds(formula, y):
    if isinstance(formula, Among):
        return y[formula.response] in formula.codes
    return formula.accepted[sum(holds(part, y) for part in formula.parts)]


@pytest.mark.parametrize("seed", range(60))
def test_any_formula_has_the_probability_of_its_outcomes_and_the_right_derivatives(seed):
    rng = np.random.default_rng(seed)
    formula, logits = random_formula(rng, 3), rng.standard_normal((4, 3, N_LEVELS.sum()))
    whole = Distribution(np.log(rng.dirichlet([1] * 3, 4)), log_softmax(logits, N_LEVELS), N_LEVELS)
    event = Event.of("", formula, N_LEVELS)
    named = whole.of(event.responses)
    marks = [holds(formula, y) for y in itertools.product(*map(range, N_LEVELS))]
    np.testing.assert_allclose(event.probability(named), whole.joint() @ marks, atol=1e-14)
    quantity = OfEvent(event, named.n_levels)
    derivatives = quantity.derivatives(np.exp(named.log_p))
    for k, level in enumerate(quantity.places[1]):
        step = 1e-6 * np.eye(named.n_levels.sum())[level]
        up, down = (
            event.within(np.exp(log_softmax(named.log_p + s, named.n_levels)))
            for s in (step, -step)
        )
        np.testing.assert_allclose(derivatives[..., k], (up - down) / 2e-6, atol=1e-8)


def test_a_thousand_rare_labels_keep_all_digits():
    n_levels, p = np.full(1000, 2), np.tile([1 - 1e-12, 1e-12], (1, 1, 1000))
    labels = [Among(m, frozenset([1])) for m in range(1000)]
    either = Event.of("", count_of(labels, np.arange(1001) > 0), n_levels)
    both = Event.of("", count_of(labels[:2], [False, False, True]), n_levels)
    assert either.within(p).item() == pytest.approx(1e-9, rel=1e-8, abs=0)
    assert both.within(p).item() == pytest.approx(1e-24, rel=1e-8, abs=0)
    counts = count_distribution(Distribution(np.zeros((1, 1)), np.log(p), n_levels), p[0, 0] < 0.5)
    np.testing.assert_allclose(counts[0, :3], [1, 1e-9, 499_500e-24], rtol=1e-8)


def test_an_event_that_is_too_tangled_is_refused():
    labels = [Among(m, frozenset([1])) for m in range(150)]
    rng = np.random.default_rng(0)
    triples = [
        Count(tuple(labels[m] for m in rng.permutation(150)[:3]), (0, 0, 0, 1)) for _ in range(150)
    ]
    with pytest.raises(InputError, match="too many of its parts"):
        Event.of("", count_of(triples, np.arange(151) > 0), np.full(150, 2))
