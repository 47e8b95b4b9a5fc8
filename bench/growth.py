"""Larger cohorts, longer and more uneven subjects, and what sub-sampling buys."""

import tempfile

import numpy as np
import pandas as pd
from common import alone, cohort, renal_fit, table, timed
from kernels import on_threads, renal_chain

import ngme
from ngme.inference.shard import Engine


def fit_file(path: str) -> tuple[float, int, int]:
    data = pd.read_pickle(path)
    seconds, fit = timed(lambda: renal_fit(data))
    return seconds, fit.nobs, fit._estimate.sweeps


def larger_cohort() -> str:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for subjects in (22_910, 229_100):
            ngme.datasets.simulate_renal(subjects).to_pickle(f"{folder}/rows")
            (seconds, rows, sweeps), memory = alone(fit_file, f"{folder}/rows")
            results.append([rows, sweeps, seconds, memory])
    cells = [[f"{rows:,}", sweeps, f"{seconds:.1f}", f"{memory:.2f}"] for rows, sweeps, seconds, memory in results]
    cells.append([f"× {ratio:.1f}" for ratio in np.divide(results[1], results[0])])
    return table(["rows of the renal fit", "sweeps", "seconds", "peak GB"], cells)


def shapes() -> str:
    rng = np.random.default_rng(0)
    designs = {
        "20,000 subjects of 20 rows": np.full(20_000, 20),
        "20,000 very uneven subjects (log-normal, sd 1.5)": np.ceil(rng.lognormal(2, 1.5, 20_000)).astype(int),
        "20,000 subjects of 20 rows and 2 of 20,000": [20] * 20_000 + [20_000] * 2,
        **{f"one subject of {rows:,} rows": [rows] for rows in (10_000, 30_000, 100_000, 300_000)},
    }
    cells = []
    for name, counts in designs.items():
        data = pd.DataFrame({"id": np.repeat(np.arange(len(counts)), counts), "sex": 0, "bage": 50, "pwl": 0})
        data = data.assign(fu=data.groupby("id").cumcount() / 365.25, egfr=np.exp(rng.normal(4, 0.2, len(data))))
        chain, sweep, nodes = renal_chain(0, Engine(threads=1), data)
        one, two = on_threads(chain, sweep, 11 if len(counts) > 1 else 3)
        gain = f"{one / two:.2f}" if len(counts) > 1 else ""
        cells.append([name, f"{100 * chain.lane_use:.0f}", f"{1e9 * one / nodes:.0f}", gain])
    return table(["design", "lanes in use, %", "ns a node, 1 thread", "gain from 2 threads"], cells)


def subsampling(path: str | None) -> str:
    data, cells = cohort(path), []
    for tolerance in (0.1, 0.5):
        controls = [ngme.Control(tolerance=tolerance, subsample=share, sampler="simple") for share in (None, 1, 0.2)]
        cells.append([tolerance, *(f"{timed(lambda c=c: renal_fit(data, control=c))[0]:.1f}" for c in controls)])
    return table(["Monte Carlo error / SE", "default, s", "all subjects throughout, s", "20% throughout, s"], cells)
