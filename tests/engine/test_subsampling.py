import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.subsample import GroupedSampler, SimpleSampler

FORMULA = "y ~ t * C(cohort) + (1 | id)"


@pytest.fixture(scope="module")
def fibrosis():
    """Simulated, with the cystic fibrosis study's 476 subjects in its six birth cohorts."""
    frame = cases.visits(476, 14, seed=2)
    rng = np.random.default_rng(2)
    frame = pd.concat([frame, frame.groupby("id").tail(1).assign(t=lambda own: own["t"] + 1)], ignore_index=True)
    frame["cohort"] = rng.permutation(np.repeat(np.arange(6), [7, 42, 109, 105, 141, 72]))[frame["id"]]
    noise = np.sqrt(rng.wald(1, 0.5, len(frame))) * rng.standard_normal(len(frame))
    return frame.assign(y=frame["cohort"] - 0.3 * frame["t"] + rng.standard_normal(476)[frame["id"]] + 0.5 * noise)


@pytest.fixture(scope="module")
def rows(fibrosis):
    fit = ngme.fit(FORMULA, fibrosis)
    return rows_of(fit._state.table(), fit._state.design)


def test_every_grouped_batch_has_full_rank_and_a_simple_one_may_not(rows):
    rng = np.random.default_rng(0)
    grouped = GroupedSampler(rows.X, rows.starts, 0.2)
    simple = SimpleSampler(476, 0.2)
    draws = [[sampler.draw(rng) for _ in range(200)] for sampler in (grouped, simple)]
    ranks = np.array([[np.linalg.matrix_rank(rows.X[weights[rows.subject] > 0]) for weights in own] for own in draws])
    assert grouped.group.max() == 7
    assert (ranks[0] == 12).all()
    assert (ranks[1] < 12).any()
    assert np.mean([np.count_nonzero(weights) for weights in draws[0]]) == pytest.approx(95, abs=1)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_weighted_gradient_is_unbiased(rows, grouped):
    sampler = GroupedSampler(rows.X, rows.starts, 0.2) if grouped else SimpleSampler(476, 0.2)
    rng = np.random.default_rng(1)
    scores = np.add.reduceat(rows.X * rows.y[:, None], rows.starts[:-1])
    gradients = np.array([sampler.draw(rng) @ scores for _ in range(4000)])
    assert (np.abs(gradients.mean(axis=0) - scores.sum(axis=0)) < 4 * gradients.std(axis=0) / np.sqrt(4000)).all()


@given(st.integers(0, 2**32), st.integers(1, 5), st.floats(0.05, 0.95))
def test_groups_have_full_rank_and_the_rest_has_not(seed, columns, share):
    rng = np.random.default_rng(seed)
    X = (rng.random((60, columns)) < 0.2).astype(float)
    sampler = GroupedSampler(X, np.arange(0, 61, 2), share)
    subject = np.arange(60) // 2
    for group in np.unique(sampler.group):
        assert (np.linalg.matrix_rank(X[sampler.group[subject] == group]) == columns) == (group > 0)
    assert sampler.draw(rng).any()


@pytest.mark.parametrize("sampler", ["grouped", "simple"])
def test_a_fifth_of_the_subjects_reaches_the_full_estimates(fibrosis, sampler):
    full = ngme.fit(FORMULA, fibrosis, noise="nig")
    part = ngme.fit(FORMULA, fibrosis, noise="nig", control=ngme.Control(subsample=0.2, sampler=sampler))
    assert part.converged
    assert (np.abs(part.params - full.params) < 4 * np.hypot(part.mcse, full.mcse)).all()
    np.testing.assert_allclose(part.bse, full.bse, rtol=0.15)
