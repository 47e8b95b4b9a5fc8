"""Seeds, threads, forks, interrupts and instruction sets."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import ngme
from ngme_core.lanes import BUILDS

FIT = """
import ngme
def run():
    walk, control = ngme.IntegratedRandomWalk("day", ngme.NIG(skew=False)), ngme.Control(tolerance=0.2)
    data = ngme.datasets.pbcseq()
    return ngme.fit("log(bili) ~ day + (1 | id)", data, process=walk, noise="t", threads=2, control=control)
"""


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_seed_decides_the_result_and_the_threads_do_not():
    options = {"noise": "nig", "solver": "banded", "control": ngme.Control(tolerance=0.2)}
    one, three, other = (
        ngme.fit(cases.ALBUMIN, cases.pbc(), threads=n, seed=s, **options) for n, s in ((1, 4), (3, 4), (1, 5))
    )
    pd.testing.assert_frame_equal(one.summary().table, three.summary().table, check_exact=True)
    assert one.llf == three.llf
    pd.testing.assert_frame_equal(one.predict(particles=64), three.predict(particles=64), check_exact=True)
    assert ((one.params - other.params).abs() > 0).all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fitting_works_before_and_after_a_fork():
    code = """
import multiprocessing
def params(_):
    return run().params.tolist()
before = params(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(params, [0]) == [before] == [params(0)])
"""
    assert python(FIT + code) == "True\n"


def test_ctrl_c_stops_a_fit():
    code = """
import ngme, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
data, endless = ngme.datasets.pbcseq(), ngme.Control(tolerance=1e-3, max_sweeps=10**9)
try:
    print("ready", flush=True)
    ngme.fit("albumin ~ day + (1 | id)", data, noise="nig", control=endless)
except KeyboardInterrupt:
    print(ngme.fit("albumin ~ day + (1 | id)", data, noise="nig").converged)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "True\n"
        finally:
            child.kill()


def test_every_build_that_runs_here_gives_the_same_answer():
    code = """
import json, ngme_core
fit = run()
rate = fit.predict(kind="nowcast", target="rate", above=0, particles=256)["probability"].mean()
spread = fit.predict(particles=64)["sd"].mean()
print(json.dumps([ngme_core.BUILD, fit.params.tolist(), fit.mcse.tolist(), spread, rate]))
"""
    results = [json.loads(python(FIT + code, NGME_BUILD=build)) for build in BUILDS]
    assert [result[0] for result in results] == BUILDS
    for _, params, mcse, *predictions in results[1:]:
        assert (np.abs(np.subtract(params, results[0][1])) < 4 * np.hypot(mcse, results[0][2])).all()
        np.testing.assert_allclose(predictions, results[0][3:], rtol=0.03)


def test_a_fit_that_runs_out_of_sweeps_says_so():
    with pytest.warns(ngme.ConvergenceWarning, match="max_sweeps"):
        fit = ngme.fit(cases.ALBUMIN, cases.pbc(), noise="nig", control=ngme.Control(max_sweeps=20))
    assert not fit.converged
    assert "max_sweeps" in fit.message
    assert "Not converged" in str(fit.summary())
    assert np.isfinite(fit.params).all()


def test_progress_goes_to_stderr_and_only_when_wanted(capsys):
    for progress in (None, True):
        ngme.fit(cases.ALBUMIN, cases.pbc(), noise="t", progress=progress, control=ngme.Control(tolerance=0.3))
        out, err = capsys.readouterr()
        assert (out, "sweeps" in err) == ("", bool(progress))


def test_fits_that_overlap_give_blas_its_threads_back(monkeypatch):
    def threads():
        return [library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]

    events = [threading.Event() for _ in range(3)]
    check_and_scale = ngme.inference.estimation.check_and_scale

    def staggered(*arguments):
        """The first fit to start is also the first to end."""
        first = not events[0].is_set()
        events[0 if first else 1].set()
        assert events[1 if first else 2].wait(60)
        return check_and_scale(*arguments)

    monkeypatch.setattr(ngme.inference.estimation, "check_and_scale", staggered)
    with ThreadPoolExecutor(2) as pool:
        before = threads()
        first = pool.submit(ngme.fit, cases.ALBUMIN, cases.pbc())
        assert events[0].wait(60)
        assert 1 in threads()
        second = pool.submit(ngme.fit, cases.ALBUMIN, cases.pbc())
        first.result()
        events[2].set()
        second.result()
        assert threads() == before


def test_a_process_knows_its_driver_at_once():
    assert ngme.RandomWalk("t", "nig").driver.name == "nig"
    with pytest.raises(ngme.NgmeError, match="bogus"):
        ngme.RandomWalk("t", "bogus")
