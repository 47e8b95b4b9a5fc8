"""The sweep and the GIG sampler, against a Normal draw, CHOLMOD and SciPy."""

import importlib.util
import itertools
import json
import os
import subprocess
import sys

import numpy as np
from common import renal_fit, table, timed
from scipy import stats

import ngme
from ngme.inference.shard import Engine, chain_of
from ngme_core import sample_gig
from ngme_core._cpu import builds
from ngme_core.banded import Run
from ngme_core.codes import Floats


def renal_chain(subjects: int, engine: Engine, data=None):
    """A chain at the true parameters, a function that sweeps it, and its number of nodes."""
    data = ngme.datasets.simulate_renal(subjects) if data is None else data
    fit = renal_fit(data, fixed=ngme.datasets.RENAL_TRUTH)
    estimate, rows = fit._estimate, fit._encoder.rows(fit._table())
    chain = chain_of(rows, estimate.model, estimate.units, engine, estimate.centred(rows), rows.X, rows.D)
    theta: Floats = np.concatenate([np.zeros(rows.X.shape[1]), estimate.theta])[None]
    nodes = len(estimate.model.process.mesh(rows, estimate.units.span, estimate.units.step).row)
    keys = itertools.count()
    return chain, lambda sweeps: chain.sweep(estimate.model.families, theta, Run(sweeps, key=next(keys))), nodes


def this_build() -> list[float]:
    """Nanoseconds for a node of a sweep, a Normal draw and a GIG draw. They take turns, to share any disturbance."""
    _, sweep, nodes = renal_chain(3000, Engine(threads=1))
    rng, normals = np.random.default_rng(0), np.empty(1_000_000)
    a, b = 10 ** rng.uniform(-2, 1, (2, 1_000_000))
    calls = [lambda: sweep(25), lambda: rng.standard_normal(out=normals), lambda: sample_gig(-1, a, b, rng)]
    seconds = np.min([[timed(call)[0] for call in calls] for _ in range(12)], axis=0)
    return (1e9 * seconds / [25 * nodes, 1e6, 1e6]).tolist()


def report() -> str:
    rows, measured = [], {}
    for build in builds():
        output = subprocess.check_output([sys.executable, __file__], env=os.environ | {"NGME_BUILD": build})
        measured[build] = sweep, normal, _ = json.loads(output)
        target = "" if build == "baseline" else "2"
        rows.append([f"NIG sweep with scores, a node, {build}", sweep, "one NumPy Normal draw", normal, target])
    sweep, _, gig = measured[builds()[0]]
    general = None
    if importlib.util.find_spec("sksparse"):
        _, other, nodes = renal_chain(3000, Engine("cholmod"))
        general = 1e9 * timed(lambda: other(5), 2)[0] / (5 * nodes)
    rows.append(["the fastest of those", sweep, "the CHOLMOD solver", general, "1/10"])
    scipy = min(timed(lambda w=w: stats.geninvgauss.rvs(-1, w, size=500_000), 2)[0] for w in (0.1, 1, 10)) * 2e3
    rows.append(["GIG(−1) draw, all parameters different", gig, "`geninvgauss`, its best one set", scipy, "1/4"])
    cells = [
        [work, f"{ours:.3g}", peer, *([f"{theirs:.0f}", f"{ours / theirs:.3g}"] if theirs else ["skipped", ""]), target]
        for work, ours, peer, theirs, target in rows
    ]
    chain, sweep_all, _ = renal_chain(22_910, Engine())

    def on(threads: int) -> float:
        chain.threads = threads
        return timed(lambda: sweep_all(20))[0]

    one, two = np.min([[on(1), on(2)] for _ in range(6)], axis=0)
    header = ["work on one core", "ns", "beside", "ns", "ratio", "target"]
    threads = f"Two threads sweep the whole cohort {one / two:.2f} times as fast as one (target 1.8)."
    return f"{table(header, cells)}\n\n{threads}"


if __name__ == "__main__":
    print(json.dumps(this_build()))
