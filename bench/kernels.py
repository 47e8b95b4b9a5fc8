"""The sweep and the GIG sampler, against a Normal draw, CHOLMOD and SciPy."""

import importlib.util
import itertools
import json
import os
import subprocess
import sys

import numpy as np
from common import in_turns, renal_fit, table, timed
from scipy import stats

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.shard import Engine, chain_of
from ngme_core import sample_gig
from ngme_core.banded import Run
from ngme_core.codes import Floats
from ngme_core.lanes import BUILDS

SWEEPS = 25  # in one call, as in a large fit


def renal_chain(subjects: int, engine: Engine, data=None):
    """A chain at the true parameters, a function that sweeps it, and its number of nodes."""
    data = ngme.datasets.simulate_renal(subjects) if data is None else data
    fit = renal_fit(data, fixed=ngme.datasets.RENAL_TRUTH)
    estimate = fit._state.estimate
    rows = rows_of(fit._state.table(), fit._state.design)
    chain = chain_of(rows, estimate.model, estimate.units, engine, estimate.centred(rows), rows.X, rows.D)
    theta: Floats = np.concatenate([np.zeros(rows.X.shape[1]), estimate.theta])[None]
    nodes = len(estimate.model.mesh(rows, estimate.units).row)
    keys = itertools.count()
    return chain, lambda sweeps: chain.sweep(estimate.model.families, theta, Run(sweeps, key=next(keys))), nodes


def this_build() -> list[float]:
    """Nanoseconds for a node of a sweep and for a Normal draw."""
    _, sweep, nodes = renal_chain(3000, Engine(threads=1))
    rng = np.random.default_rng(0)
    normals = np.empty(1_000_000)
    seconds = in_turns([lambda: sweep(SWEEPS), lambda: rng.standard_normal(out=normals)], 100)
    return (1e9 * seconds / [SWEEPS * nodes, len(normals)]).tolist()


def gig_draws() -> tuple[float, float]:
    """Nanoseconds for a draw of ours, and for one of SciPy's at the best of three parameter sets."""
    rng = np.random.default_rng(0)
    size = 500_000
    a, b = 10 ** rng.uniform(-2, 1, (2, size))
    theirs = [lambda w=w: stats.geninvgauss.rvs(-1, w, size=size, random_state=rng) for w in (0.1, 1, 10)]
    times = 1e9 * in_turns([lambda: sample_gig(-1, a, b, rng), *theirs], 15) / size
    return times[0], times[1:].min()


def on_threads(chain, sweep, rounds: int) -> np.ndarray:
    """The seconds of a sweep on one thread and on two."""

    def on(threads: int) -> None:
        chain.threads = threads
        sweep(SWEEPS)

    return in_turns([lambda: on(1), lambda: on(2)], rounds) / SWEEPS


def report() -> str:
    rows = []
    measured = {}
    for build in BUILDS:
        output = subprocess.check_output([sys.executable, __file__], env=os.environ | {"NGME_BUILD": build})
        measured[build] = sweep, normal = json.loads(output)
        rows.append([f"NIG sweep with scores, a node, {build}", sweep, "one NumPy Normal draw", normal])
    sweep = measured[BUILDS[0]][0]
    general = None
    if importlib.util.find_spec("sksparse"):
        _, other, nodes = renal_chain(3000, Engine("cholmod"))
        general = 1e9 * timed(lambda: other(5), 2)[0] / (5 * nodes)
    rows.append(["the fastest of those", sweep, "the CHOLMOD solver", general])
    gig, scipy = gig_draws()
    rows.append(["GIG(−1) draw, all parameters different", gig, "`geninvgauss`, its best one set", scipy])
    cells = [
        [work, f"{ours:.3g}", peer, *([f"{theirs:.0f}", f"{ours / theirs:.3g}"] if theirs else ["skipped", ""])]
        for work, ours, peer, theirs in rows
    ]
    chain, sweep_all, _ = renal_chain(22_910, Engine())
    one, two = on_threads(chain, sweep_all, 75)
    header = ["work on one core", "ns", "beside", "ns", "ratio"]
    threads = f"Two threads sweep the whole cohort {one / two:.2f} times as fast as one."
    return f"{table(header, cells)}\n\n{threads}"


if __name__ == "__main__":
    print(json.dumps(this_build()))
