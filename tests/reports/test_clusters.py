"""Robust errors over clusters of subjects."""

import cases
import numpy as np
import pytest
from pytest import approx

import ngme


@pytest.fixture(scope="module")
def data():
    rows = cases.small_cohort().assign(site=lambda own: own.id % 7)
    return rows.assign(y=rows.y + 0.1 * rows.site * rows.t)


def test_the_sandwich_is_that_of_dense_algebra(data, tmp_path):
    ngme.fit("y ~ t + age + (1 | id)", data, cluster="site", reml=True).save(tmp_path / "fit.ngme", include_data=True)
    fit, X = ngme.load(tmp_path / "fit.ngme"), data.assign(one=1)[["one", "t", "age"]].to_numpy()
    sd, sigma = fit.params[3:]
    weighted = np.linalg.solve(np.kron(np.eye(60), sd**2 + sigma**2 * np.eye(5)), X)
    scores = np.eye(7)[data.site].T @ (weighted * (data.y - X @ fit.params[:3]).to_numpy()[:, None])
    influence = scores @ np.linalg.inv(X.T @ weighted)
    np.testing.assert_allclose(fit.cov_params("robust").iloc[:3, :3], influence.T @ influence * 7 / 6, rtol=1e-4)
    assert fit.wald_test("t", "robust").df_denom == 6
    assert "by site" in str(fit.summary("robust")) and "only 7 clusters" in fit.summary("robust").notes[-1]
    assert len(fit.predict(data.drop(columns="site"))) == len(fit.resid) == 300

    arrays = ngme.arrays.fit(data.y, X, data.id, X[:, :1], cluster=data.site, reml=True)
    np.testing.assert_allclose(arrays.robust_cov, fit.cov_params("robust"), rtol=1e-5)
    assert arrays.wald_test([0, 1, 0]).df_denom == approx(fit.wald_test("t").df_denom)


@pytest.mark.parametrize("noise", ["normal", "t"])
def test_a_cluster_for_each_subject_changes_nothing(noise):
    clustered = ngme.fit(cases.ALBUMIN, cases.pbc().assign(site=lambda own: -own.id), noise=noise, cluster="site")
    plain = cases.albumin_fit(noise)
    np.testing.assert_array_equal(clustered.params, plain.params)
    errors = (own.summary("robust").table["se"] for own in (clustered, plain))
    np.testing.assert_allclose(*errors, rtol=1e-4 if noise == "normal" else 0.05)


def test_bad_clusters_are_named(data):
    changes = {
        "subject 3 is in '3', '9'": data.site.mask((data.id == 3) & (data.t == 2), 9),
        "subject 5 has no cluster": data.site.mask(data.id == 5),
        "the same cluster": 1,
    }
    for message, site in changes.items():
        with pytest.raises(ngme.NgmeError, match=message):
            ngme.fit("y ~ t + (1 | id)", data.assign(site=site), cluster="site")
    with pytest.raises(ngme.NgmeError, match="did you mean 'site'"):
        ngme.fit("y ~ t + (1 | id)", data, cluster="sit")
    with pytest.raises(ngme.NgmeError, match="2 clusters are too few"):
        ngme.fit("y ~ C(t) + (1 | id)", data, cluster="arm").anova("robust")
    assert ngme.fit("y ~ t + (1 | id)", data.assign(site=data.site.where(data.t == 0)), cluster="site").nobs == 300
