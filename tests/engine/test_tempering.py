"""On a history that is easy to sample, tempering must leave the mean score as it is, in every kind of model."""

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine, Shard, chain_of
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.schedule import Effort

COPIES = 400
HISTORY = {"t": [0, 0.3, 0.5, 1.0, 1.2], "y": [0.3, 0.1, 2.2, 0.9, 1.3], "low": [False, True, False, False, False]}
VALUES = cases.values_for("irw", driver="nig", noise="nig")
SUM = {name.replace("process", "process1"): value for name, value in VALUES.items()}
SUM |= {"process2.sigma": 0.6, "process2.kappa": 2.0, "process2.mu": 0.2, "process2.nu": 0.5}
EVENT = {"event.Intercept": -1.2, "event.value": 0.8, "event.shape": 1.4}
DEATH = ngme.Event("died ~ 1", end="end", baseline="weibull")
MODELS = {
    "censored": ({"left_censored": "low"}, VALUES),
    "sum": ({"process": [cases.process("irw", "nig"), cases.process("exponential", "nig")]}, SUM),
    "one noise V": ({"noise": ngme.NIG(per_subject=True)}, VALUES),
    "symmetric Matérn": ({"process": cases.process("matern", "nig")}, VALUES | {"process.kappa": 1.3}),
    "joint": ({"event": DEATH}, VALUES | EVENT),
    "joint and censored": ({"event": DEATH, "left_censored": "low"}, VALUES | EVENT),
}


@pytest.mark.parametrize("name", MODELS)
def test_tempered_and_plain_chains_have_the_same_mean_score(name):
    options, values = MODELS[name]
    frame = pd.concat([pd.DataFrame(HISTORY).assign(id=i, died=1, end=1.5) for i in range(COPIES)], ignore_index=True)
    options = {"process": cases.process("irw", "nig"), "noise": "nig"} | options
    fit = ngme.fit("y ~ 0 + (1 | id)", frame, **options, fixed=values)
    estimate = fit._state.estimate
    rows = rows_of(fit._state.table(), fit._state.design)
    basis = check_and_scale(LocalPool(rows), estimate.model, {})[2]
    coords = Coordinates(estimate.model, estimate.units, basis, {})
    theta, jacobian = coords.theta_and_jacobian(coords.encode(np.zeros(coords.size), values)[None])

    chain = Shard(rows, estimate.model, estimate.units, basis, Engine()).chain
    scores = []
    for tempered in (False, True):
        chain.set_effort(Effort(np.ones(COPIES, int), np.full(COPIES, tempered)))
        run = Run(400, burn=100, key=tempered, from_jumps=tempered)
        scores.append(chain.another().sweep(estimate.model.families, theta, run).scores @ jacobian.T)
    assert stats.ttest_ind(*scores, equal_var=False).pvalue.min() > 1e-4


def test_tempering_frees_chains_that_both_took_two_gross_errors_for_a_jump():
    """The last two results, of one day, lie 37 noise scales low. As a jump that is far less likely than as outliers."""
    history = pd.DataFrame({"t": [0, 2, 4, 6, 7.3, 7.5, 7.5], "y": [0, 0.1, -0.1, 0.1, 0, -2.6, -2.6]})
    frame = pd.concat([history.assign(id=i) for i in range(100)], ignore_index=True)
    values = {"effects.sd[Intercept]": 0.25, "noise.sigma": 0.07, "noise.nu": 3.5}
    values |= {"process.sigma": 0.06, "process.mu": 0.0, "process.nu": 0.28}
    fit = cases.held_model(frame, "rw", values, driver="nig", noise="t")
    estimate = fit._state.estimate
    rows = rows_of(fit._state.table(), fit._state.design)
    chain = chain_of(rows, estimate.model, estimate.units, Engine(), estimate.centred(rows), rows.X, rows.D)

    def share_of_outliers(run):
        chain.sweep(estimate.model.families, estimate.theta[None], run)
        return (chain.state.by_step.ratios[chain.state.first_step + chain.lengths - 1, -1] > 50).mean()

    assert share_of_outliers(Run(burn=100, from_jumps=True)) < 0.5
    chain.set_effort(Effort(np.ones(100, int), np.ones(100, bool)))
    jump = fit.predict(frame[:7], "nowcast", below=-1.3, particles=2**15)["probability"].iloc[-1]
    assert share_of_outliers(Run(burn=4000, key=1)) == pytest.approx(1 - jump, abs=0.06)
