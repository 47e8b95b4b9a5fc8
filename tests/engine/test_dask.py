import os
import signal

import cases
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import ngme
from ngme.engine.cohort import Cohort
from ngme.inference.progress import Tracker
from ngme_core.schedule import TEMPERED_COST

FORMULA = "log(bili) ~ years + sex + (1 | id)"


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def agrees(fit):
    local = cases.bilirubin_fit("normal", "t")
    assert fit.converged
    assert (np.abs(fit.params - local.params) < 4 * np.hypot(fit.mcse, local.mcse)).all()
    np.testing.assert_allclose(fit.bse, local.bse, rtol=0.1)


def test_workers_temper_their_stuck_subjects(client, monkeypatch):
    """A third of the subjects end with two gross errors, which a jump can also explain."""
    rng = np.random.default_rng(0)
    t = np.array([0, 2, 4, 6, 7.3, 7.5, 7.5])
    data = pd.DataFrame({"id": np.repeat(np.arange(90), 7), "t": np.tile(t, 90), "y": rng.normal(0, 0.1, 630)})
    data.loc[(data["id"] % 3 == 0) & (data["t"] == 7.5), "y"] -= 2.6
    held = {"effects.sd[Intercept]": 0.25, "noise.nu": 3.5, "process.sigma": 0.06, "process.mu": 0, "process.nu": 0.28}
    options = {"process": ngme.RandomWalk("t", "nig"), "noise": "t", "fixed": held}
    local = ngme.fit("y ~ (1 | id)", data, **options)

    reallocate = Cohort.reallocate
    latest = {}

    def noting_the_effort(cohort, *arguments):
        reallocate(cohort, *arguments)
        latest["tempered"] = cohort._shards.map(lambda shard: int(shard._allocation.effort.tempered.sum()))
        latest["cost"] = cohort.sweep_cost  # as the workers' chains report it

    monkeypatch.setattr(Cohort, "reallocate", noting_the_effort)
    fit = ngme.fit("y ~ (1 | id)", data, **options, client=client)
    assert len(latest["tempered"]) == 2
    assert min(latest["tempered"]) > 0
    tempered_share = sum(latest["tempered"]) / 90
    assert latest["cost"] >= 1 + (TEMPERED_COST - 1) * tempered_share - 1e-9
    assert fit.converged
    assert (np.abs(fit.params - local.params) <= 4 * np.hypot(fit.mcse, local.mcse)).all()


def test_several_outcomes_of_which_a_worker_lacks_one(client):
    data = cases.markers().sort_values("id")
    data["chol"] = data["chol"].where(data["id"] < 100)
    formulas = {"bili": "log(bili) ~ t + (1 | id)", "chol": "log(chol) ~ t + (1 | id)"}
    options = {"process": {"bili": ngme.Exponential("t")}}
    local = ngme.fit(formulas, data, **options)
    fit = ngme.fit(formulas, dd.from_pandas(data, npartitions=2), client=client, **options)
    np.testing.assert_allclose(fit.params, local.params, rtol=1e-4)
    predicted = fit.predict(data, "nowcast", outcome="chol", client=client)
    np.testing.assert_allclose(predicted, local.predict(data, "nowcast", outcome="chol"), atol=1e-4)


def test_competing_causes_from_start_stop_rows(client):
    data = cases.markers()
    is_last = ~data["id"].duplicated(keep="last")
    stop = data["t"].shift(-1).mask(is_last, data["end"])
    periods = data.assign(start=data["t"], stop=stop, status=data["status"] * is_last).drop(columns=["t", "y"])
    options = {"entry": "start", "end": "stop", "data": periods}
    causes = {
        "death": ngme.Event("status == 2 ~ edema", strata="sex", **options),
        "transplant": ngme.Event("status == 1 ~ age", **options),
    }
    visits = data[["id", "t", "y"]]
    local = ngme.fit("y ~ t + (t | id)", visits, event=causes)
    fit = ngme.fit("y ~ t + (t | id)", dd.from_pandas(visits, npartitions=3), event=causes, client=client)
    assert (np.abs(fit.params - local.params) < 4 * np.hypot(fit.mcse, local.mcse) + 0.01 * fit.bse).all()
    risks = fit.predict_event(visits, 2, cause="death", event_data=periods, client=client)
    assert np.abs(risks - local.predict_event(horizon=2, cause="death")).mean(skipna=False).item() < 0.005


def test_a_joint_model(client):
    data = cases.pbc()
    formula = "log(bili) ~ years + (years | id)"
    subjects = data.groupby("id", as_index=False)[["status", "futime", "sex"]].first()
    event = ngme.Event("status == 2 ~ sex", end="futime / 365.25", data=subjects)
    lazy = dd.from_pandas(data[["id", "years", "bili"]], npartitions=3)
    fit = ngme.fit(formula, lazy, event=event, client=client)
    local = ngme.fit(formula, data, event=event)
    assert (np.abs(fit.params - local.params) < 4 * np.hypot(fit.mcse, local.mcse) + 0.01 * fit.bse).all()
    assert fit.llf == pytest.approx(local.llf, abs=0.3)
    risks = fit.predict_event(data, 2, client=client)
    assert np.abs(risks - local.predict_event(data, 2)).mean(skipna=False).item() < 0.005


def test_a_pandas_frame(client):
    data = cases.pbc().sample(frac=1, random_state=0)
    agrees(ngme.fit(FORMULA, data, process=ngme.IntegratedRandomWalk("years"), noise="t", client=client))
    fit = cases.bilirubin_fit("normal", "normal")
    pd.testing.assert_frame_equal(fit.predict(data, "nowcast", client=client), fit.predict(data, "nowcast"))


def test_a_parquet_folder_gets_one_design_for_all_shards(client, tmp_path):
    data = (
        cases.pbc()
        .sample(frac=1, random_state=0)
        .assign(site=lambda frame: np.where(frame["id"] == 5, "rare", "usual"))
    )
    dd.from_pandas(data, npartitions=5, sort=False).to_parquet(tmp_path / "rows")
    formula = "log(chol) ~ bs(years, df=4) + center(age) + site + C(stage) + (1 | id)"
    fit = ngme.fit(formula, tmp_path / "rows", client=client)
    local = ngme.fit(formula, data)
    pd.testing.assert_series_equal(fit.params, local.params, atol=1e-5)
    assert fit.summary().facts == local.summary().facts
    for given, own in ((None, None), (dd.read_parquet(tmp_path / "rows"), data)):
        lazy = fit.predict(given, client=client)
        assert isinstance(lazy, dd.DataFrame)
        pd.testing.assert_frame_equal(lazy.compute(), local.predict(own), atol=1e-5)
    with pytest.raises(ngme.NgmeError, match="did you mean 'age'"):
        ngme.fit("albumin ~ agee + (1 | id)", tmp_path / "rows", client=client)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_worker_killed_in_mid_fit(client, monkeypatch, lazy):
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())
    record = Tracker.record
    seen = []

    def record_then_kill(self, phase, *arguments):
        record(self, phase, *arguments)
        seen.append(phase)
        if phase == "average" and seen.count(phase) == 12:
            os.kill(victims.pop(), signal.SIGKILL)

    data = dd.from_pandas(cases.pbc(), npartitions=3) if lazy else cases.pbc()
    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "record", record_then_kill)
        fit = ngme.fit(FORMULA, data, process=ngme.IntegratedRandomWalk("years"), noise="t", client=client)
    assert len(victims) == 1
    agrees(fit)
    local = cases.bilirubin_fit("normal", "t")
    assert abs(fit.llf - local.llf) < 4 * np.hypot(fit.llf_se, local.llf_se) + 0.05


@pytest.mark.parametrize("partitions", [2, 7])
def test_levels_and_ids_do_not_depend_on_the_partitions(client, partitions):
    data = cases.small_cohort().assign(arm=lambda d: np.array(list("cba"))[d.id // 21])
    spelled = data.assign(id=np.where(data.t > 2, "\u00a0é", "e\u0301") + data.id.astype(str))
    lazy = dd.from_pandas(spelled, npartitions=partitions).astype({"arm": "category", "id": "category"})
    fit = ngme.fit("y ~ t + arm + (1 | id)", lazy, client=client)
    local = ngme.fit("y ~ t + arm + (1 | id)", spelled)
    pd.testing.assert_series_equal(fit.params, local.params, rtol=1e-5)
    pd.testing.assert_frame_equal(fit.random_effects, local.random_effects, atol=1e-5)
    pd.testing.assert_series_equal(fit.resid, local.resid, atol=1e-5)
    assert ngme.compare(ngme.fit("y ~ t + (1 | id)", data), fit)["test"].iloc[1] == "chi2(2)"


def test_a_folder_is_read_as_it_is_locally(client, tmp_path):
    data = cases.small_cohort()
    for year, rows in data.groupby("t"):
        (tmp_path / f"year={year:.0f}").mkdir()
        ids = pa.array([None, *(10**17 + rows.id[1:])] if year else 10**17 + rows.id)
        pq.write_table(pa.table({"id": ids, "y": rows.y}), tmp_path / f"year={year:.0f}" / "rows.parquet")
    fit, local = (ngme.fit("y ~ year + (1 | id)", tmp_path, client=own) for own in (client, None))
    pd.testing.assert_series_equal(fit.params, local.params, rtol=1e-5)
    assert fit.summary().facts["Rows"] == "296 in 60 subjects (id); 4 dropped for missing values"


def test_predictions_come_back_in_their_rows_places(client):
    data = cases.small_cohort().sample(frac=1, random_state=0).assign(t=lambda d: d.t.mask(d.id > 1 + 58 * (d.id > 30)))
    fit = ngme.fit("y ~ t + (1 | id)", cases.small_cohort(), process=ngme.RandomWalk("t"))
    for rows in (data, data.assign(t=data.t.where(data.id == 1))):  # then a shard has nothing to predict
        parts = [rows[start : start + 100].reset_index(drop=True) for start in (0, 100, 200)]
        lazy = fit.predict(dd.from_map(pd.DataFrame.copy, parts), "nowcast", below="age / 5", client=client)
        whole = pd.concat(parts)
        assert lazy.map_partitions(len).compute().tolist() == [100] * 3
        right = pd.concat([whole[["id", "t"]], fit.predict(whole, "nowcast", below="age / 5")], axis=1)
        pd.testing.assert_frame_equal(lazy.compute(), right)


def test_sums_scales_and_censoring(client):
    rows = cases.pbc()
    data = rows.assign(bili=rows.bili.astype(str).mask(rows.bili < 0.6, "<0.6"), n=1 + rows.id % 3)
    model = {"process": [ngme.IntegratedRandomWalk("years"), ngme.RandomWalk("years")], "weights": "n"}
    fit, local = (
        ngme.fit(FORMULA, source, noise_scale="~ sex", client=own, **model)
        for source, own in ((dd.from_pandas(data, npartitions=3), client), (data, None))
    )
    assert fit.summary().facts["Censored"] == local.summary().facts["Censored"]
    assert (np.abs(fit.params - local.params) < 4 * np.hypot(fit.mcse, local.mcse) + 1e-3 * local.bse).all()
    assert abs(fit.llf - local.llf) < 4 * np.hypot(fit.llf_se, local.llf_se)


def test_reml_clusters_and_marginal_means(client):
    data = cases.pbc().assign(site=lambda rows: rows.id % 9)
    fit, local = (
        ngme.fit("log(bili) ~ years * sex + age + (years | id)", source, reml=True, cluster="site", client=own)
        for source, own in ((dd.from_pandas(data, npartitions=3), client), (data, None))
    )
    assert fit.llf == pytest.approx(local.llf)
    for kind in ("observed", "robust"):
        pd.testing.assert_frame_equal(*(own.marginal_means("sex", kind=kind).table for own in (fit, local)), rtol=1e-3)


@pytest.mark.parametrize("first_is_whole", [False, True])
def test_a_parquet_folder_with_a_readme_and_files_of_other_types(client, d, first_is_whole):
    d.loc[150:, "t"] += 0.5
    os.mkdir("parts")
    d[:150].astype({"t": int if first_is_whole else float}).to_parquet("parts/0.parquet", index=False)
    d[150:].to_parquet("parts/1.parquet", index=False)
    with open("parts/README.txt", "w") as file:
        file.write("Export of May")
    found = ngme.fit("y ~ t + arm + (1 | id)", os.path.abspath("parts"), client=client)
    assert found.llf == pytest.approx(ngme.fit("y ~ t + arm + (1 | id)", d).llf)


def test_blanks_and_small_sample_errors_over_shards(client, d):
    d = d.assign(age=d["age"].mask(d["y"] > 15), site=d["id"] % 7)
    with pytest.warns(ngme.NgmeWarning, match="blank 'age'") as caught:
        fits = [ngme.fit("y ~ t + age + (1 | id)", d, cluster="site", client=where) for where in (client, None)]
    assert str(caught[0].message) == str(caught[1].message)
    pd.testing.assert_frame_equal(*(fit.summary("small-sample").table for fit in fits), rtol=1e-4)


def test_sites_and_visits_on_workers(client):
    data = cases.multicentre(movers=0.2, tails=3).assign(id=lambda frame: frame["id"] % 8)
    lazy = dd.from_pandas(data, npartitions=3)
    formula = "y ~ t + w + (1 | site/id) + (1 | nurse)"
    fit, local = ngme.fit(formula, lazy, client=client, reml=True), ngme.fit(formula, data, reml=True)
    np.testing.assert_allclose(
        fit.summary("kenward-roger").table["se"], local.summary("kenward-roger").table["se"], rtol=1e-3
    )
    np.testing.assert_allclose(fit.random_effects_of("site"), local.random_effects_of("site"), atol=1e-4)
    np.testing.assert_allclose(fit.predict(lazy, client=client).compute(), local.predict(data), atol=1e-4)

    fit, local = ngme.fit(formula, data, client=client, noise="t"), ngme.fit(formula, data, noise="t")
    assert ((fit.params - local.params) / local.bse).abs().max() < 0.4

    trial = cases.pbc_visits()
    options = {"groups": "id", "repeated": ngme.Repeated("visit", by="arm"), "reml": True}
    fit = ngme.fit("y ~ arm * C(visit)", dd.from_pandas(trial, npartitions=3), client=client, **options)
    np.testing.assert_allclose(
        fit.anova("kenward-roger"), ngme.fit("y ~ arm * C(visit)", trial, **options).anova("kenward-roger"), rtol=1e-4
    )


def test_grades_and_counts_on_workers(client):
    data = cases.pbc()
    lazy = dd.from_pandas(data, npartitions=3)
    for formula, response in [("stage ~ years + (1 | id)", "ordinal"), ("platelet ~ years + (1 | id)", "negbin")]:
        fit, local = (
            ngme.fit(formula, lazy, client=client, response=response),
            ngme.fit(formula, data, response=response),
        )
        assert fit.llf == pytest.approx(local.llf, abs=1e-4)
        assert ((fit.params - local.params) / local.bse).abs().max() < 0.01
        found = fit.predict(lazy, target="response", client=client).compute()
        np.testing.assert_allclose(found["mean"], local.predict(data, target="response")["mean"], rtol=1e-3)
    with pytest.raises(ngme.NgmeError, match="separation: 'late'"):
        ngme.fit(
            "hepato ~ late + (1 | id)",
            lazy.assign(late=lazy.hepato * (lazy.years > 9)),
            client=client,
            response="binary",
        )
