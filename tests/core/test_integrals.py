"""The quadrature's tables, its scores and its Hessian."""

import discrete_oracles as oracles
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ngme_core.banded import Run
from ngme_core.codes import Families, Noise, Observed, layout_of
from ngme_core.integrals import Discrete, PlainRows
from ngme_core.integrated import IntegratedChain


def one_row(noise, y, sigma, mu, nu, **observed):
    """The log-likelihood of a row with no effects, which only looks up the tables."""
    rows = PlainRows(np.array([y]), np.empty((1, 0)), np.empty((1, 0)), Observed(**observed))
    chain = IntegratedChain(rows, np.array([0, 1]), layout_of(0, 0))
    families = Families(noises=(Noise(noise),), censored=True)
    return chain.posteriors(families, np.array([0, np.log(sigma), mu, np.log(nu)])).logliks[0]


@given(st.sampled_from(["normal", "t", "nig", "cauchy"]), st.floats(-6, 6), st.floats(-1, 1), st.floats(-1, 3))
def test_the_tables_have_scipys_densities_and_probabilities(noise, y, mu, log_nu):
    mu *= noise == "nig"
    shape = (1.3, mu, np.exp(log_nu))
    law = oracles.law(noise, *shape)
    side = np.ones(1)
    assert one_row(noise, y, *shape) == pytest.approx(law.logpdf(y), abs=1e-6)
    assert np.exp(one_row(noise, y, *shape, side=-side)) == pytest.approx(law.cdf(y), rel=1e-5, abs=1e-7)
    between = law.cdf(y + 0.3) - law.cdf(y - 0.3)
    assert np.exp(one_row(noise, y, *shape, side=side, half=0.3 * side)) == pytest.approx(between, rel=1e-5, abs=1e-7)


def problem(q, effects, noise, seed=0):
    """Twelve subjects of four rows, which are exact, censored or intervals unless the noise is a discrete law."""
    rng = np.random.default_rng(seed)
    n = 48
    X = rng.normal(size=(n, 2))
    D = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])[:, :q]
    side = rng.integers(-1, 2, n).astype(float)
    half = (side > 0) * rng.integers(0, 2, n) * 0.6
    discrete = None
    if noise in ("normal", "t", "nig"):
        observed = Observed(S=rng.normal(size=(n, 1)), log_scale=0.1 * rng.normal(size=n), side=side, half=half)
    elif noise in ("logit", "probit"):
        observed = Observed(side=np.where(side, side, 1), half=half, half_slopes=0.1 * (half > 0)[:, None] * X)
        discrete = Discrete(noise)
    else:
        observed = Observed()
        discrete = Discrete(noise, np.column_stack([np.zeros(n), rng.poisson(3, n)]))
    layout = layout_of(2 + observed.width, q)
    theta = 0.3 * rng.normal(size=layout.size)
    theta[layout.root] += np.eye(q).ravel()
    theta[[layout.effects_nu, layout.noises[0].log_nu]] += 1.2
    is_free = np.ones(layout.size, bool)
    is_free[layout.skew] = effects == "nig"
    is_free[layout.noises[0].mu] = noise == "nig"
    families = Families(effects, noises=(Noise("normal" if discrete else noise),), censored=True)
    chain = IntegratedChain(PlainRows(rng.normal(size=n), X, D, observed, discrete), np.arange(0, n + 1, 4), layout)
    return chain, families, theta * is_free, np.flatnonzero(is_free)


@pytest.mark.parametrize("noise", ["normal", "t", "nig", "logit", "probit", "poisson", "negbin"])
@pytest.mark.parametrize(("q", "effects"), [(0, "normal"), (1, "t"), (2, "nig"), (3, "normal")])
def test_the_score_and_the_hessian_are_the_likelihoods_derivatives(q, effects, noise):
    chain, families, theta, free = problem(q, effects, noise)
    direction = np.zeros(len(theta))
    direction[free] = np.random.default_rng(1).normal(size=len(free))
    step = 0.003
    below, here, above = (chain.posteriors(families, theta + k * step * direction, 1).logliks for k in (-1, 0, 1))
    swept = chain.sweep(families, np.array([theta, theta + 1e-5 * direction]), Run(probe_every=1, refinements=1))
    np.testing.assert_allclose(swept.logliks, here, atol=1e-12)
    np.testing.assert_allclose(swept.scores @ direction, (above - below) / (2 * step), atol=0.003, rtol=0.002)
    assert swept.change[0] @ direction / 1e-5 == pytest.approx((above + below - 2 * here).sum() / step**2, rel=0.02)


def test_a_far_peak_is_found():
    """Two rows that are 3,000 of the noise's scales apart, under a wide prior: each is the outlier half of the time."""
    rows = PlainRows(np.array([-15.0, 15.0]), np.empty((2, 0)), np.ones((2, 1)), Observed())
    chain = IntegratedChain(rows, np.array([0, 2]), layout_of(0, 1))
    theta = np.array([20, 0, 0, np.log(0.01), 0, np.log(4)])
    loglik, _, effects = chain.posteriors(Families(noises=(Noise("t"),)), theta, refinements=0)
    one_peak = oracles.law("normal", 20).logpdf(15) + oracles.law("t", 0.01, nu=4).logpdf(30)
    assert loglik[0] == pytest.approx(np.log(2) + one_peak, abs=1e-4)
    assert effects[0, 0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("bad", [0.0, 1e300, -1e300, 800.0, -800.0])
def test_no_finite_parameter_crashes_the_kernels(bad):
    for noise in ("nig", "negbin", "probit"):
        chain, families, theta, free = problem(2, "nig", noise)
        for place in free:
            changed = theta.copy()
            changed[place] = bad
            assert chain.sweep(families, changed[None], Run()).logliks.shape == (12,)
