"""The joint likelihood, its score and its predictions, against paths drawn from the prior on a fine grid."""

from dataclasses import replace

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special, stats

import ngme
from ngme.design.assembly import rows_of
from ngme.engine.cohort import Cohort
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine
from ngme.inference.likelihood import log_likelihood
from ngme.inference.louis import louis_information
from ngme.inference.scaling import check_and_scale
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run

TIMES = np.array([0.0, 0.5, 1.0])
Y = np.array([0.3, 0.5, 1.3])
END = 1.5
STEP = 1 / 16
COPIES = 400
EVENT = {"Intercept": 0.2, "t": 0.3, "event.Intercept": -1.2, "event.value": 0.8, "event.shape": 1.4}


class Paths:
    """One subject of "y ~ t + (1 | id)". V is drawn from its prior, and the Normals that it scales are kept."""

    def __init__(self, process, families, values, draws=200_000, until=END):
        rng = np.random.default_rng(0)
        self.process = process
        self.families = families
        self.values = values
        self.edges = np.arange(0, until + STEP / 2, STEP)
        past = -np.cumsum(STEP * 1.4 ** np.arange(11))[::-1] if process == "exponential" else []
        knots = np.concatenate([past, self.edges]) if process else np.zeros(1)
        self.centres = (knots[1:] + knots[:-1]) / 2
        self.h = {"effects": np.ones(1), "process": np.diff(knots), "noise": np.ones(len(Y))}
        self.V = {part: h[None] for part, h in self.h.items()}
        for part, family in families.items():
            prior = oracles.prior(family, values[f"{part}.nu"], self.h[part])
            self.V[part] = prior.rvs((draws, len(self.h[part])), random_state=rng).clip(1e-100)
        self.N = {part: rng.standard_normal((draws, len(h))) for part, h in self.h.items()}

    def signal(self, values, times, slope=False):
        def part(name, sigma, mu):
            V = self.V[name]
            return values.get(mu, 0) * (V - self.h[name]) + values.get(sigma, 0) * np.sqrt(V) * self.N[name]

        G = oracles.impulse(self.process, times[:, None] - self.centres, values.get("process.kappa"), slope)
        W = part("process", "process.sigma", "process.mu") @ G.T
        if slope:
            return values["t"] + W
        return values["Intercept"] + values["t"] * times + part("effects", *EFFECTS) + W

    def log_rows(self, values, rows=slice(None)):
        V = self.V["noise"]
        errors = Y - self.signal(values, TIMES) - values.get("noise.mu", 0) * (V - 1)
        return stats.norm.logpdf(errors, scale=values["noise.sigma"] * np.sqrt(V))[:, rows].sum(axis=1)

    def eta(self, values, times):
        eta = values["event.Intercept"] + values["event.value"] * self.signal(values, times)
        return eta + values["event.rate"] * self.signal(values, times, True) if "event.rate" in values else eta

    def hazard(self, values, until):
        edges = self.edges[self.edges <= until + 1e-9]
        relative = np.exp(self.eta(values, edges).clip(None, 300))
        return (relative[:, 1:] + relative[:, :-1]) / 2 @ np.diff(edges ** values["event.shape"])

    def logs(self, values, died):
        shape = values["event.shape"]
        at_end = np.log(shape * END ** (shape - 1)) + self.eta(values, np.array([END]))[:, 0]
        return self.log_rows(values) + died * at_end - self.hazard(values, END)

    def score(self, name, died, weights):
        def complete(change):
            values = self.values | {name: self.values[name] + change}
            part = name.split(".")[0]
            if name.endswith(".nu"):
                return oracles.prior(self.families[part], values[name], self.h[part]).logpdf(self.V[part]).sum(axis=1)
            return self.logs(values, died)

        return mean_of((complete(1e-5) - complete(-1e-5)) / 2e-5, weights)


EFFECTS = "effects.sd[Intercept]", "effects.mu[Intercept]"


def mean_of(values, weights):
    """With its standard error."""
    values = np.where(weights > 0, values, 0)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def joint_model(process, families, died, links=("value",), copies=1, **options):
    names = {"effects": "normal", "process": "normal", "noise": "normal"} | families
    values = EVENT | cases.values_for(process, *names.values()) | ({"event.rate": 0.5} if "rate" in links else {})
    frame = pd.DataFrame({"id": np.arange(copies).repeat(len(Y)), "t": np.tile(TIMES, copies), "y": np.tile(Y, copies)})
    event = ngme.Event("died ~ 1", end="end", association=list(links), baseline="weibull", time="t")
    model = {"effects": names["effects"], "noise": names["noise"], "event": event}
    model["process"] = cases.process(process, names["process"], max_step=STEP)
    frame = frame.assign(died=died, end=END)
    return ngme.fit("y ~ t + (1 | id)", frame, **model, **options, fixed=values), values, frame


def cohort_of(fit):
    """With every parameter free, and its point."""
    estimate = fit._state.estimate
    rows = LocalPool(rows_of(fit._state.table(), fit._state.design))
    basis = check_and_scale(rows, estimate.model, {})[2]
    coords = Coordinates(estimate.model, estimate.units, basis, {})
    cohort = Cohort.of(rows, coords, Engine(), seed=0)
    return cohort, coords, coords.encode(np.zeros(coords.size), estimate.values)


MODELS = [
    (None, {}, 1, ("value",)),
    (None, {"effects": "nig", "noise": "t"}, 1, ("value",)),
    ("irw", {"process": "nig"}, 1, ("value", "rate")),
    ("irw", {"process": "nig", "noise": "nig"}, 0, ("value",)),
    ("exponential", {"process": "gal", "effects": "t"}, 0, ("value",)),
]


@pytest.mark.parametrize(("process", "families", "died", "links"), MODELS)
def test_likelihood_and_score(process, families, died, links):
    """The grid and the product's nodes may each be 0.005 off in the likelihood, and twice that in a score."""
    fit, values, _ = joint_model(process, families, died, links)
    paths = Paths(process, families, values)
    logs = paths.logs(values, died)
    weights = special.softmax(logs)
    error = np.hypot(np.linalg.norm(weights), fit.llf_se)
    assert fit.llf == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.01 + 4 * error)

    cohort, coords, z = cohort_of(joint_model(process, families, died, links, COPIES)[0])
    score = cohort.measure(coords, z, Run(400, 50)).score / COPIES
    for name, own in zip(fit.params.index, np.linalg.solve(coords.natural_jacobian(z).T, score), strict=True):
        expected, error = paths.score(name, died, weights)
        assert own == pytest.approx(expected, abs=0.02 + 4 * error), name


@pytest.mark.parametrize(
    ("process", "families", "died", "links"), [*MODELS[1:3], ("causal-matern", {}, 1, ("value", "rate"))]
)
def test_the_information_is_the_slope_of_the_score(process, families, died, links):
    cohort, coords, z = cohort_of(joint_model(process, families, died, links, COPIES)[0])
    runs = [cohort.measure(coords, z, Run(400, 50 * (batch == 0), 4), batch=batch) for batch in range(4)]
    louis = louis_information(runs, [400] * 4, cohort.spread([0, 1, 2, 3], 1).outer)[0] / COPIES
    rng = np.random.default_rng(1)
    for direction in rng.standard_normal((2, coords.size)) / np.sqrt(coords.size):
        run = Run(8000, 30)  # the slope for event.rate then has a noise of 0.014
        up, down = (cohort.measure(coords, z + step * direction, run).score for step in (0.15, -0.15))
        np.testing.assert_allclose(louis @ direction, (down - up) / (0.3 * COPIES), atol=0.04, rtol=0.03)


@pytest.mark.parametrize(("process", "families", "died", "links"), MODELS[:4])
def test_predictions(process, families, died, links):
    fit, values, frame = joint_model(process, families, died, links)
    paths = Paths(process, families, values, until=2.0)
    effort = {"particles": 2**14}
    signal = paths.signal(values, TIMES)
    nowcast, forecast = (fit.predict(frame, kind, below=0.6, **effort) for kind in ("nowcast", "forecast"))
    risks = fit.predict_event(frame, [0.5, 1], **effort)
    smooth = fit.predict(frame, below=0.6, **effort)
    unknown = fit.predict(frame.drop(columns=["died", "end"]), below=0.6, **effort)

    def check(found, row, logs):
        weights = special.softmax(logs)
        mean, error = mean_of(signal[:, row], weights)
        assert found["mean"][row] == pytest.approx(mean, abs=0.01 + 4 * error)
        assert found["sd"][row] == pytest.approx(np.sqrt(weights @ (signal[:, row] - mean) ** 2), rel=0.04)
        assert found["probability"][row] == pytest.approx(weights @ (signal[:, row] < 0.6), abs=0.02)
        return weights

    for row, time in enumerate(TIMES):
        so_far = paths.hazard(values, time)
        check(smooth, row, paths.logs(values, died))
        check(unknown, row, paths.log_rows(values) - paths.hazard(values, TIMES[-1]))
        check(forecast, row, paths.log_rows(values, slice(row)) - so_far)
        weights = check(nowcast, row, paths.log_rows(values, slice(row + 1)) - so_far)
        for horizon in (0.5, 1):
            expected = weights @ -np.expm1(so_far - paths.hazard(values, time + horizon))
            assert risks[f"probability_{horizon:g}"][row] == pytest.approx(expected, abs=0.012)


def test_with_no_association_the_likelihood_is_a_sum():
    """Of the plain one and a survival model's, here with late entry, a piecewise baseline and censored responses."""
    data = cases.pbc().assign(end=lambda d: d["futime"] / 365.25, entry=lambda d: (d["id"] % 3) / 30)
    event = ngme.Event("status == 2 ~ age", end="end", entry="entry")
    formula = "np.maximum(log(bili), 0) ~ years + (years | id)"
    censoring = {"left_censored": "bili < 1"}
    fit = ngme.fit(formula, data, event=event, fixed={"event.value": 0}, **censoring)
    own = fit.params.filter(like="event.")
    plain = ngme.fit(formula, data, fixed=fit.params.drop(own.index), **censoring)

    subjects = data.groupby("id").first()
    knots = np.array([0, *fit._state.estimate.model.causes[0].knots[0], np.inf])
    died = (subjects["status"] == 2).to_numpy()
    levels = np.append(0, own.filter(like="baseline"))
    linear = (own["event.Intercept"] + own["event.age"] * subjects["age"]).to_numpy()[:, None] + levels
    exposure = np.diff(knots.clip(*subjects[["entry", "end"]].to_numpy().T[:, :, None]))
    counts = died[:, None] * (np.searchsorted(knots, subjects["end"])[:, None] - 1 == np.arange(len(levels)))
    residuals = counts - exposure * np.exp(linear)
    survival = (counts * linear - exposure * np.exp(linear)).sum()
    assert fit.llf == pytest.approx(plain.llf + survival, abs=4 * fit.llf_se + 1e-4)  # the plain one is exact
    np.testing.assert_allclose(residuals.sum(axis=0), 0, atol=0.05)  # Poisson regression's equations
    assert residuals.sum(axis=1) @ stats.zscore(subjects["age"]) == pytest.approx(0, abs=0.05)


def test_the_noise_scale_and_censoring_have_their_scores():
    """The score, from the tilted chain, against the slope of the likelihood, from the plain one."""
    frame = joint_model(None, {}, 1, copies=COPIES)[2].assign(below=lambda d: d["t"] == 0.5)
    values = EVENT | cases.values_for("rw", noise="nig") | {"noise.scale[t]": 0.4, "noise.mu": 0.2}
    options = {
        "process": cases.process("rw"),
        "noise": ngme.NIG(skew=True),
        "noise_scale": "~ t",
        "left_censored": "below",
    }
    event = ngme.Event("died ~ 1", end="end", baseline="weibull")
    fit = ngme.fit("y ~ t + (1 | id)", frame, event=event, fixed=values, **options)
    cohort, coords, z = cohort_of(fit)
    score = np.linalg.solve(coords.natural_jacobian(z).T, cohort.measure(coords, z, Run(3000, 50)).score)
    step = 0.08 * fit.params.index.isin(["noise.scale[t]", "noise.mu", "process.sigma"])
    up, down = (replace(fit._state.estimate, params=fit._state.estimate.params + sign * step) for sign in (1, -1))
    (high, error), (low, _) = (log_likelihood(fit._state.rows(), own, Engine(), False) for own in (up, down))
    assert 2 * score @ step == pytest.approx(high - low, abs=6 * error, rel=0.02)
