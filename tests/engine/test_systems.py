"""Clusters, consoles, signals and memory."""

import math
import ntpath
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from fault_cases import PLAIN, command, refusal

import ngme
from ngme import fit
from ngme_core import predictive


def fitted_on_a_closed_cluster(d, **options):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        return fit(PLAIN, dd.from_pandas(d, npartitions=2), client=client, **options)


def peak_of_refusal(formula):
    """In MB. The 20,000 rows themselves take under one."""
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["x", "y"])
    tracemalloc.start()
    try:
        with pytest.raises(ngme.NgmeError, match="300"):
            fit(formula, data)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def as_on_windows(monkeypatch, *words):
    """Runs the command as click does on Windows, where by default it expands each argument as a path."""
    import click.core

    from ngme.cli import main

    class Windows:
        name = "nt"

        def __getattr__(self, attribute):
            return getattr(os, attribute)

    monkeypatch.setenv("USERPROFILE", r"C:\Users\user")
    monkeypatch.setenv("USERNAME", "user")
    monkeypatch.setattr(os.path, "expanduser", ntpath.expanduser)
    monkeypatch.setattr(click.core, "os", Windows())
    monkeypatch.setattr(sys, "argv", ["ngme", *words])
    with pytest.raises(SystemExit) as end:
        main()
    return end.value.code


# A fit outlives its cluster.


def test_saving_after_the_cluster_has_closed(d):
    model = fitted_on_a_closed_cluster(d)
    model.save("a.ngme")
    assert ngme.load("a.ngme").params.equals(model.params)


# A fit that cannot be saved can be pickled, as the error says.


def test_pickling_a_formula_that_uses_a_module(d):
    model = fit("y ~ sin(2 * math.pi * t / 7) + (1 | id)", d)
    assert math.isclose(pickle.loads(pickle.dumps(model)).predict(d)["mean"][0], model.predict(d)["mean"][0])


# The command works as Windows runs it.


def test_a_tilde_is_not_a_home_folder(d, monkeypatch):
    d.to_csv("a.csv", index=False)
    assert as_on_windows(monkeypatch, "fit", "a.csv", PLAIN, "--noise-scale", "~ arm") == 0


def test_a_summary_piped_in_a_legacy_code_page(d):
    d.assign(arm=d.arm.map({"a": "age<65", "b": "age\u226565"})).to_csv("a.csv", index=False)
    assert command("fit", "a.csv", "y ~ arm + (1 | id)", PYTHONIOENCODING="cp1252").returncode == 0


# What cannot be written, or is too large, is refused.


def test_output_that_cannot_be_written(d):
    d.to_csv("a.csv", index=False)
    fit(PLAIN, d).save("a.ngme")
    line = f"ulimit -f 1; '{sys.executable}' -B -m ngme predict a.ngme a.csv > out.csv"
    done = subprocess.run(["sh", "-c", line], capture_output=True, env=os.environ | {"PYTHONUNBUFFERED": ""})
    assert done.returncode == 2 and b"Traceback" not in done.stderr


def test_a_spline_of_too_many_columns(d):
    assert peak_of_refusal("y ~ bs(x, df=400)") < 20


def test_a_closed_cluster_is_named(d):
    model = fitted_on_a_closed_cluster(d, noise="t", fixed={"noise.nu": 4}, solver="banded")
    assert "not computed" in str(model.summary())
    assert len(model.marginal_means().table) == 1 and len(model.predict(d)) == len(d)
    for ask in (model.predict, lambda: model.llf):
        with pytest.raises(ngme.NgmeError, match="cluster that has closed"):
            ask()


def test_a_pickle_keeps_a_time_that_is_outside_the_formula(d):
    model = fit("y ~ arm + (1 | id)", d)
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.predict(kind="nowcast", time="t"), model.predict(kind="nowcast", time="t"))
    assert "age" not in copy._state.table().names


def test_a_fit_with_intervals_for_levels_is_saved(d):
    d["band"] = pd.cut(d.age, [30, 50, 65, 90])
    model = fit("y ~ band + (1 | id)", d)
    model.save("a.ngme", include_data=True)
    loaded = ngme.load("a.ngme")
    pd.testing.assert_frame_equal(loaded.predict(d), model.predict(d))
    pd.testing.assert_frame_equal(loaded.predict(), model.predict())
    np.testing.assert_allclose(loaded.marginal_means("band").table, model.marginal_means("band").table)


def test_a_read_only_file_stays(d):
    Path("a.ngme").write_text("old")
    Path("a.ngme").chmod(0o444)
    with pytest.raises(ngme.NgmeError, match="read-only"):
        fit(PLAIN, d).save("a.ngme")
    assert Path("a.ngme").read_text() == "old"


def test_a_folder_that_cannot_be_entered(d, monkeypatch):
    def denied(*_, **__):
        raise PermissionError(13, "Permission denied")

    model = fit(PLAIN, d)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", denied)
        messages = [refusal(call) for call in (lambda: ngme.read("x/a.csv"), lambda: model.save("x/a.ngme"))]
    assert messages == ["cannot read x/a.csv: Permission denied", "cannot write x/a.ngme: Permission denied"]


@pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs /dev/stdout")
def test_out_may_be_a_pipe(d):
    d.to_csv("a.csv", index=False)
    fit(PLAIN, d).save("a.ngme")
    assert command("predict", "a.ngme", "a.csv", "--out", "/dev/stdout").stdout.count(b"\n") == 301


@pytest.mark.parametrize("kernel", ["forward", "smooth"])
def test_ctrl_c_stops_a_kernel_within_one_subject(kernel, monkeypatch):
    """The caller gives up just as the kernel has taken the subject. It then leaves the last row unanswered."""
    t = np.arange(20_000.0)
    one = pd.DataFrame({"id": 1, "t": t, "y": np.sin(t)})
    families = {"driver": "nig", "noise": "nig"}
    model = cases.held_model(one, "irw", cases.values_for("irw", **families), **families, threads=1)
    real = getattr(predictive.kernels, kernel)
    unanswered = []

    def interrupted(questions, families, theta, subjects, ticket, *more):
        questions.out[:] = np.nan
        watcher = threading.Thread(target=interrupt_once_taken, args=[ticket])
        watcher.start()
        real(questions, families, theta, subjects, ticket, *more)
        watcher.join()
        unanswered.append(np.isnan(questions.out[-1, 0]))

    def interrupt_once_taken(ticket):
        while not ticket[0]:
            time.sleep(0.001)
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(predictive.kernels, kernel, interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.predict(kind="nowcast" if kernel == "forward" else "smooth", particles=8192, below=0)
    finally:
        signal.signal(signal.SIGINT, before)
    assert unanswered == [True]
