"""What Dask adds to an iteration, on a cluster of local processes."""

import importlib.util

import numpy as np
from common import renal_fit, timed
from kernels import SWEEPS as CALL
from kernels import renal_chain

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.cohort import Cohort
from ngme.engine.distributed import DaskSource
from ngme.engine.shard import Engine
from ngme.engine.sources import LocalSource
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run

PATIENTS = 10_000_000
CORES = 64
SWEEPS = 1000
ITERATIONS = 100


def report() -> str:
    if not importlib.util.find_spec("distributed"):
        return "Skipped: Dask is not installed."
    from distributed import Client, LocalCluster

    # With so few subjects, an iteration is nearly all overhead.
    fit = renal_fit(ngme.datasets.simulate_renal(200), fixed=ngme.datasets.RENAL_TRUTH)
    model = fit._state.estimate.model
    encoder = fit._state.design

    def iteration(source) -> float:
        rows = source.tables.derive(rows_of, encoder)
        _, units, basis = check_and_scale(rows, model, {})
        coords = Coordinates(model, units, basis, {})
        cohort = Cohort.of(rows, coords, Engine(threads=1), seed=0)
        z = coords.encode(np.zeros(coords.size), ngme.datasets.RENAL_TRUTH)
        return float(np.median([timed(lambda: cohort.measure(coords, z, Run(1)))[0] for _ in range(50)]))

    local = iteration(LocalSource(fit._state.table()))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        overhead = iteration(DaskSource(client, fit._state.table(), "id", encoder.columns, [])) - local
    _, sweep, _ = renal_chain(5000, Engine(threads=1))
    each = 1.3 * timed(lambda: sweep(CALL), 3)[0] / (CALL * 5000)
    work = SWEEPS * each * PATIENTS / CORES
    talk = ITERATIONS * overhead * CORES / 2
    return (
        f"Measured: with 2 workers, an iteration takes {1000 * overhead:.0f} ms longer than the {1000 * local:.0f} ms "
        f"of its local overhead.\n\n**An estimate, not a measurement:** {PATIENTS:,} such patients on {CORES} workers "
        f"of one core would take about {(work + talk) / 60:.0f} minutes,\nonce the rows are loaded. That is {SWEEPS:,} "
        f"sweeps at the speed measured here, plus 30% for the Hessians ({work:.0f} s), and\n{ITERATIONS} iterations "
        f"whose overhead is assumed to grow in proportion to the workers ({talk:.0f} s)."
    )
