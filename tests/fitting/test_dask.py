import os
import signal

import cases
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ngme
from ngme.inference.progress import Tracker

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
    fit, local = ngme.fit(formula, tmp_path / "rows", client=client), ngme.fit(formula, data)
    pd.testing.assert_series_equal(fit.params, local.params, atol=1e-5)
    assert fit.summary().facts == local.summary().facts
    for given, own in ((None, None), (dd.read_parquet(tmp_path / "rows"), data)):
        lazy = fit.predict(given, client=client)
        assert isinstance(lazy, dd.DataFrame)
        pd.testing.assert_frame_equal(lazy.compute().sort_index(), local.predict(own).sort_index(), atol=1e-5)
    with pytest.raises(ngme.NgmeError, match="did you mean 'age'"):
        ngme.fit("albumin ~ agee + (1 | id)", tmp_path / "rows", client=client)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_worker_killed_in_mid_fit(client, monkeypatch, lazy):
    client.wait_for_workers(2)
    victims, record, seen = list(client.run(os.getpid).values()), Tracker.record, []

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
