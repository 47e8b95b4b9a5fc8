"""Larger cohorts, longer and more uneven subjects, and what sub-sampling buys."""

import tempfile
from functools import partial

import numpy as np
import pandas as pd
from common import alone, cohort, renal_fit, table, timed
from kernels import on_threads, renal_chain

import ngme
from ngme.engine.shard import Engine


def fit_file(path: str, seed: int) -> tuple[int, int, float]:
    data = pd.read_pickle(path)
    seconds, fit = timed(lambda: renal_fit(data, seed=seed))
    return fit.nobs, fit._estimate.sweeps, seconds


def larger_cohort() -> str:
    """The number of sweeps varies with the seed, and the machine's speed with the minute, so the sizes take turns."""
    runs = {22_910: [], 229_100: []}
    with tempfile.TemporaryDirectory() as folder:
        for subjects in runs:
            ngme.datasets.simulate_renal(subjects).to_pickle(f"{folder}/{subjects}")
        for seed, subjects in enumerate([22_910, 229_100, 22_910, 22_910] * 3):
            outcome, memory = alone(fit_file, f"{folder}/{subjects}", seed)
            runs[subjects].append([*outcome, memory])
    means = [np.mean(own, axis=0) for own in runs.values()]
    cells = [
        [f"{rows:,.0f}", len(own), f"{sweeps:.0f}", f"{seconds:.1f}", f"{memory:.2f}"]
        for own, (rows, sweeps, seconds, memory) in zip(runs.values(), means, strict=True)
    ]
    ratios = [f"× {ratio:.1f}" for ratio in means[1] / means[0]]
    cells.append([ratios[0], "", *ratios[1:]])
    return table(["rows of the renal fit", "seeds", "mean sweeps", "mean seconds", "peak GB"], cells)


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
        one, two = on_threads(chain, sweep, 51 if len(counts) > 1 else 3)
        gain = f"{one / two:.2f}" if len(counts) > 1 else ""
        cells.append([name, f"{100 * chain.lane_use:.0f}", f"{1e9 * one / nodes:.0f}", gain])
    return table(["design", "lanes in use, %", "ns a node, 1 thread", "gain from 2 threads"], cells)


def subsampling(path: str | None) -> str:
    data, cells = cohort(path), []
    for tolerance in (0.1, 0.25, 0.5):
        cells.append([tolerance])
        for share in (None, 1, 0.2):
            control = ngme.Control(tolerance=tolerance, subsample=share)
            seconds = [timed(partial(renal_fit, data, control=control, seed=seed))[0] for seed in range(2)]
            cells[-1].append(f"{np.mean(seconds):.1f}")
    return table(["Monte Carlo error / SE", "default, s", "all subjects throughout, s", "20% throughout, s"], cells)
