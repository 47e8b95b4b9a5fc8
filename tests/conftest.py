import shutil
import subprocess

import cases
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def d(tmp_path, monkeypatch):
    """A small simulated cohort. The test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return cases.small_cohort()


@pytest.fixture
def run_r():
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    return lambda code: subprocess.run(["Rscript", "-e", code], check=True)


@pytest.fixture
def j(d):
    """The same subjects until death, which a high level hastens, or until time 5. 37 of them die."""
    level = d.groupby("id").y.transform("mean")
    death = (np.random.default_rng(1).exponential(5, 60)[d.id - 1] * np.exp(7 - level / 2) + 0.1).round(2)
    return d.assign(stop=np.minimum(death, 5), died=(death < 5) * 1)[d.t <= death].reset_index(drop=True)


@pytest.fixture
def dated(j):
    start = pd.Timestamp("2015-01-01") + pd.to_timedelta(17 * j.id, "D")
    day, last = (start + pd.to_timedelta((365.25 * j[name]).round(), "D") for name in ("t", "stop"))
    return j.assign(start=start, day=day, last=last)
