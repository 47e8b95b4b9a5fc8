"""Several noises and competing causes, against importance sampling from the prior.

The one subject has a random intercept, a skewed process, rows of two noises, and between them the nodes of two causes.
The process is shared, or belongs to one noise. The first cause has two strata, and the second a covariate that changes.
"""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from cases import needs_cholmod
from scipy import special, stats

from ngme_core import predictive
from ngme_core.banded import BandedChain, Run
from ngme_core.codes import KINDS, Ahead, Baselines, Cause, Families, Link, NodeDesign, Nodes, Noise, Observed
from ngme_core.elements import assemble
from ngme_core.mesh import build_mesh, summed
from ngme_core.schedule import Effort

TIME = np.array([0.0, 0.2, 0.3, 0.5, 0.6, 0.8, 0.9, 1.0])
IS_NODE = np.array([0, 1, 0, 0, 1, 0, 0, 1], bool)
Y = np.array([0.3, 0.0, 1.1, -0.4, 0.0, 2.2, 0.9, 0.0])
X = np.array([1.0, 0.5, -1.0, 0.3, 0.7, 0.2, -0.4, 1.0])
SIDE = np.array([0, 0, -1, 0, 0, 0, 1, 0.0])
# Subjects alternate between these, so that the lanes of a block differ in the noise of a step.
NOISE_OF_ROW = np.array([[0, 0, 1, 0, 0, 1, 1, 0], [1, 0, 1, 1, 0, 0, 0, 0]])
NODE_EDGES = np.array([0.0, 0.35, 0.75, 1.0])
KNOT = 0.5  # of the second cause's baseline. The first has a Weibull.
COVARIATE = np.array([0.5, -1.0, 0.8])  # at each node
DRAWS = 100_000
COPIES = 400


def node_design(subjects, struck):
    """Three nodes of each subject, with the links: the first noise's value, and the second's rate."""
    events = np.zeros((3, 2))
    if struck is not None:
        events[-1, struck] = 1
    arrays = NodeDesign(
        low=NODE_EDGES[:-1],
        high=NODE_EDGES[1:],
        events=events,
        offset=np.tile([0.1, -0.2], (3, 1)),
        X=np.stack([X[IS_NODE], np.zeros(3)], axis=1)[:, :, None],
        D=np.tile([[1.0], [0.0]], (3, 1, 1)),
        W=COVARIATE[:, None],
    )
    return NodeDesign(*(np.concatenate([array] * subjects) for array in arrays))


class Case:
    def __init__(self, noises, process="irw", censored=False, event=False, struck=None, owner=None):
        self.owners = (owner,) * bool(process)
        self.process = process
        self.event = event
        self.struck = struck
        self.families = Families("normal", ("nig",) * bool(process), noises, censored, event)
        self.layout = self.mesh(1).layout(1, 1, self.arrays(1)[3])
        self.theta = 0.2 * np.random.default_rng(3).standard_normal(self.layout.size)
        self.theta[self.layout.root] = 0.8
        self.theta[self.layout.skew] = 0
        for noise, at, log_sigma in zip(noises, self.layout.noises, (-0.3, 0.2), strict=True):
            self.theta[[at.log_sigma, at.log_nu]] = log_sigma, 1.0
            self.theta[at.mu] *= noise.family in ("nig", "gal")
        if process and owner is None:
            self.theta[self.layout.processes[0].loadings] = 0.8, -1.3
        if event:
            first = [-0.2, -0.6, 0.7, -0.1, 0.2]  # each stratum's intercept, one alpha, and each stratum's log shape
            second = [-0.3, 0.4, -0.5, 0.4, 0.3]  # the intercept, the covariate's, two alphas, and the log height
            self.theta[self.layout.event] = first + second

    def loadings(self, theta):
        """Of the process, for each noise."""
        if self.owners == (None,):
            return theta[self.layout.processes[0].loadings]
        return np.isin([0, 1], self.owners)

    def mesh(self, subjects, with_beta=True):
        starts = len(TIME) * np.arange(subjects + 1)
        names = [self.process] if self.process else []
        mesh = summed([build_mesh(KINDS[name], np.tile(TIME, subjects), starts, 1.0) for name in names], starts)
        if not self.event:
            return mesh
        is_node = np.append(np.tile(IS_NODE, subjects), False)[mesh.row]
        design = node_design(subjects, self.struck)
        stratum = np.arange(subjects) % 2
        first = Cause(0, (0,), Baselines.of_weibull(2), stratum)
        second = Cause(1, (0, 1), Baselines.piecewise([[KNOT]]), 0 * stratum)
        nodes = Nodes(
            of_step=np.where(is_node, np.cumsum(is_node) - 1, -1),
            design=design if with_beta else design._replace(X=design.X[:, :, :0]),
            links=(Link(noise=0, derivative=0), Link(noise=1, derivative=1)),
            causes=(first, second),
        )
        return replace(mesh, row=np.where(is_node, -1, mesh.row), nodes=nodes)

    def arrays(self, subjects):
        """y, X, D and how the rows were observed. The noise's scale has the one term X."""
        y = np.tile(np.where(IS_NODE, np.nan, Y), subjects)
        x = np.tile(X, subjects)[:, None]
        noise = NOISE_OF_ROW[np.arange(subjects) % 2].ravel()
        observed = Observed(x, np.zeros(len(y)), np.tile(SIDE, subjects), noise, noises=2, owners=self.owners)
        return y, x, np.ones_like(x), observed

    def posterior(self, asked=None):
        """Of two subjects, for beta = gamma = 0."""
        y, _, D, observed = self.arrays(2)
        self.theta[:2] = 0
        model = self.families, self.theta[2:]
        return predictive.Posterior(self.mesh(2, with_beta=False), y, D, observed._replace(S=None), *model, 1, asked)


class Draws:
    """From the prior at the case's parameters. At others, the V keep their values and are weighted anew."""

    def __init__(self, case, subject):
        rng = np.random.default_rng(0)
        self.case = case
        self.noise_of_row = NOISE_OF_ROW[subject]
        self.white = rng.standard_normal(DRAWS)
        self.V = {}
        for part, (family, at, h) in self.priors().items():
            self.V[part] = oracles.prior(family, np.exp(case.theta[at.log_nu]), h).rvs((DRAWS, len(h)), rng)
        self.normals = rng.standard_normal(self.V["process"].shape) if case.process else None

    def priors(self):
        case = self.case
        priors = {}
        if case.process:
            h = case.mesh(1).mass([])
            priors["process"] = "nig", case.layout.processes[0], h[h > 0]
        for j, (noise, at) in enumerate(zip(case.families.noises, case.layout.noises, strict=True)):
            if noise.family != "normal":
                count = 1 if noise.per_subject else np.sum((self.noise_of_row == j) & ~IS_NODE)
                priors[j] = noise.family, at, np.ones(count)
        return priors

    def path(self, theta):
        """U + W and the slope of W, as each noise sees them. Each is (noises, times, draws)."""
        states = np.zeros((len(TIME), DRAWS, 2))
        if self.case.process:
            mesh = build_mesh(KINDS[self.case.process], TIME, np.array([0, len(TIME)]), 1.0)
            T, b, h = mesh.transitions([])
            V = self.V["process"]
            (at,) = self.case.layout.processes
            innovations = iter((theta[at.mu] * (V - h[h > 0]) + np.exp(theta[at.log_sigma]) * V**0.5 * self.normals).T)
            state = np.zeros((DRAWS, 2))
            for step, row in enumerate(mesh.row):
                if h[step] > 0:
                    state = state @ T[step].T + np.outer(next(innovations), b[step])
                if row >= 0:
                    states[row] = state
        loadings = self.case.loadings(theta)[:, None, None]
        return loadings * states[:, :, 0] + theta[self.case.layout.root] * self.white, loadings * states[:, :, 1]

    def log_rows(self, theta, level):
        total = np.zeros(DRAWS)
        for j, at in enumerate(self.case.layout.noises):
            rows = np.flatnonzero((self.noise_of_row == j) & ~IS_NODE)
            all_V = np.broadcast_to(self.V.get(j, 1.0), (DRAWS, len(rows)))
            for row, V in zip(rows, all_V.T, strict=True):
                scale = np.exp(theta[1] * X[row])
                mean = theta[0] * X[row] + level[j, row] + scale * theta[at.mu] * (V - 1)
                sd = scale * np.exp(theta[at.log_sigma]) * np.sqrt(V)
                if self.case.families.censored and SIDE[row]:
                    total += special.log_ndtr(SIDE[row] * (mean - Y[row]) / sd)
                else:
                    total += -0.5 * ((Y[row] - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        return total

    def log_relative_hazards(self, theta, value, rate, covariate):
        """Of a subject in the second stratum."""
        _, first, first_value, _, _, second, gamma, second_value, second_rate, _ = theta[self.case.layout.event]
        of_second = second + gamma * covariate + second_value * value + second_rate * rate
        return np.array([first + first_value * value, of_second])

    def baseline_masses(self, theta, edges):
        """(causes, intervals)."""
        log_shape, log_height = theta[self.case.layout.event][[4, 9]]
        piecewise = np.minimum(edges, KNOT) + np.exp(log_height) * np.maximum(edges - KNOT, 0)
        return np.diff([edges ** np.exp(log_shape), piecewise])

    def log_event(self, theta, level, slope):
        value = 0.1 + theta[0] * X[IS_NODE, None] + level[0, IS_NODE]
        eta = self.log_relative_hazards(theta, value, slope[1, IS_NODE] - 0.2, COVARIATE[:, None])
        total = -np.einsum("cn,cnd->d", self.baseline_masses(theta, NODE_EDGES), np.exp(eta.clip(max=300)))
        if self.case.struck is not None:  # at the time 1, where each log baseline is its one parameter
            total += eta[self.case.struck, -1] + theta[self.case.layout.event][[4, 9]][self.case.struck]
        return total

    def logs(self, theta):
        """log p(y, event | draw)."""
        level, slope = self.path(theta)
        return self.log_rows(theta, level) + (self.log_event(theta, level, slope) if self.case.event else 0)

    def score(self, parameter):
        """Of each draw, with the V and the normals held."""
        step = 1e-5 * (np.arange(self.case.layout.size) == parameter)
        higher = self.case.theta + step
        lower = self.case.theta - step
        for part, (family, at, h) in self.priors().items():
            if step[at.log_nu]:
                logs = [oracles.prior(family, np.exp(t[at.log_nu]), h).logpdf(self.V[part]) for t in (higher, lower)]
                return (logs[0] - logs[1]).sum(axis=1) / 2e-5
        return (self.logs(higher) - self.logs(lower)) / 2e-5

    def mean_of(self, values, weights):
        """With its standard error."""
        values = np.where(weights > 0, values, 0)
        mean = weights @ values
        return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


NIG = Noise("nig")
T = Noise("t")
GAL = Noise("gal")
ONE_T = Noise("t", per_subject=True)
CASES = {
    "two heavy noises": {"noises": (NIG, T)},
    "a process of one noise": {"noises": (NIG, T), "owner": 1},
    "censored": {"noises": (Noise(), GAL), "censored": True},
    "no process": {"noises": (T, T), "process": None},
    "one V summed out": {"noises": (Noise(), ONE_T), "process": None},
    "one V of each noise": {"noises": (Noise("nig", per_subject=True), ONE_T), "process": None},
    "first cause": {"noises": (NIG, ONE_T), "event": True, "struck": 0},
    "second cause": {"noises": (GAL, NIG), "event": True, "struck": 1, "censored": True},
    "no cause, and a process of one noise": {"noises": (T, NIG), "event": True, "owner": 0},
}


@pytest.mark.parametrize("name", CASES)
def test_the_chain_has_the_score(name):
    """With and without tempering. The effects are Normal, so their mu and nu have no score."""
    case = Case(**CASES[name])
    chain = BandedChain(case.mesh(COPIES), *case.arrays(COPIES)[:3], 1, case.arrays(COPIES)[3])
    found = []
    for tempered in (False, True):
        chain.set_effort(Effort(np.ones(COPIES, int), np.full(COPIES, tempered)))
        swept = chain.sweep(case.families, case.theta[None], Run(300, burn=60, key=1))
        found.append(swept.scores[swept.subjects % 2 == 1])

    draws = Draws(case, subject=1)
    weights = special.softmax(draws.logs(case.theta))
    for parameter in np.delete(np.arange(case.layout.size), [case.layout.skew.start, case.layout.effects_nu]):
        expected, error = draws.mean_of(draws.score(parameter), weights)
        for scores in found:
            allowed = 4 * np.hypot(error, stats.sem(scores[:, parameter])) + 1e-9
            assert scores[:, parameter].mean() == pytest.approx(expected, abs=allowed), parameter


@pytest.mark.parametrize("name", [name for name in CASES if "cause" not in name])
def test_the_filter_has_the_likelihood(name):
    case = Case(**CASES[name])
    found = case.posterior().filter(4096, 0, np.repeat([0, 1], 16)).reshape(2, 16)
    for subject, logliks in enumerate(found):
        logs = Draws(case, subject).logs(case.theta)
        error = np.hypot(np.linalg.norm(special.softmax(logs)), stats.sem(logliks))
        assert logliks.mean() == pytest.approx(special.logsumexp(logs) - np.log(DRAWS), abs=4 * error)


def last_questions(case, noise=0, ahead=None):
    """For each of two subjects, the chance that a new measurement at the last step is below 0."""
    last = case.mesh(2).first[1:] - 1
    load = np.tile([case.loadings(case.theta)[noise], 0.0, 1.0], (2, 1))
    asked = predictive.Asked.nothing(2, 3)._replace(first=np.arange(3), at=last, opens=last, load=load)
    asked = asked._replace(offset=np.zeros(2), noise_scale=np.ones(2), threshold=np.zeros((2, 2)))
    return asked._replace(with_noise=True, noise=noise, ahead=ahead)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_new_measurement_has_the_noise_that_is_asked_for(noise):
    """The Monte Carlo error of each sampler is under 0.002."""
    case = Case((T, ONE_T))
    posterior = case.posterior(last_questions(case, noise))
    draws = Draws(case, subject=1)
    at = case.layout.noises[noise]
    scaled = -draws.path(case.theta)[0][noise, -1] / np.exp(case.theta[at.log_sigma])
    below = stats.t.cdf(scaled, np.e) if noise == 0 else special.ndtr(scaled / np.sqrt(draws.V[1][:, 0]))
    expected, _ = draws.mean_of(below, special.softmax(draws.logs(case.theta)))
    posterior.filter(2**16, 0)
    assert posterior.answers[1, predictive.BELOW] == pytest.approx(expected, abs=0.008)
    posterior.smooth(2**16, 0)
    assert posterior.answers[1, predictive.BELOW] == pytest.approx(expected, abs=0.008)


def test_each_cause_has_its_cumulative_incidence():
    """The state stands still over the three nodes ahead, so that the incidence given a draw has a closed form.

    The filter takes survival as Normal, which with its Monte Carlo error allows 0.01.
    """
    case = Case((NIG, T), event=True)
    design = node_design(2, None)
    design = design._replace(low=design.low + 1, high=design.high + 1, X=design.X[:, :, :0])
    mesh = case.mesh(2)
    ahead = Ahead(np.arange(3), np.zeros((3, 1), mesh.cells.dtype), design)
    posterior = case.posterior(last_questions(case, ahead=ahead))
    posterior.filter(2**16, 0)

    draws = Draws(case, subject=1)
    level, slope = draws.path(case.theta)
    value, rate = np.tile(0.1 + level[0, -1], (3, 1)), slope[1, -1] - 0.2
    relative = np.exp(draws.log_relative_hazards(case.theta, value, rate, COVARIATE[:, None]).clip(max=300))
    hazards = draws.baseline_masses(case.theta, NODE_EDGES + 1)[:, :, None] * relative
    survival = np.exp(-np.cumsum(hazards.sum(axis=0), axis=0))
    incidence = np.cumsum(-np.diff(survival, axis=0, prepend=1) * hazards / hazards.sum(axis=0), axis=1)
    expected = incidence @ special.softmax(draws.logs(case.theta))
    np.testing.assert_allclose(posterior.questions.risks[1], expected.T, atol=0.01)


@needs_cholmod
@pytest.mark.parametrize("name", ["two heavy noises", "a process of one noise", "censored", "one V of each noise"])
def test_cholmod_has_the_same_scores(name):
    from ngme_core.cholmod import CholmodChain, SparseProcess

    case = Case(**CASES[name])
    subjects = 100
    mesh = case.mesh(subjects)
    (y, x, D, observed) = case.arrays(subjects)
    processes = [SparseProcess(lambda rates: assemble(mesh, rates), 0) for _ in mesh.kinds]
    general = CholmodChain(processes, len(TIME) * np.arange(subjects + 1), y, x, D, observed)
    scores = []
    for chain, sweeps in ((BandedChain(mesh, y, x, D, 1, observed), 2000), (general, 150)):
        swept = chain.sweep(case.families, case.theta[None], Run(sweeps, burn=30, key=1))
        scores.append(np.delete(swept.scores[swept.subjects % 2 == 1], case.layout.skew, axis=1))
    one, other = scores
    gap = np.abs(one.mean(axis=0) - other.mean(axis=0))
    assert (gap <= 4 * np.hypot(stats.sem(one), stats.sem(other))).all()


def test_numbers_that_the_model_lacks_are_refused():
    case = Case((NIG, T), event=True)
    mesh = case.mesh(2)
    (y, x, D, observed) = case.arrays(2)
    with pytest.raises(ValueError, match="each row's noise must be from 0 to 1"):
        BandedChain(mesh, y, x, D, 1, observed._replace(noise=observed.noise + 1))
    with pytest.raises(ValueError, match="from 1 to 6 noises"):
        BandedChain(mesh, y, x, D, 1, observed._replace(noises=7))
    with pytest.raises(ValueError, match="each process must belong to one of the noises"):
        BandedChain(mesh, y, x, D, 1, observed._replace(owners=(2,)))
    with pytest.raises(ValueError, match="each link must be"):
        BandedChain(replace(mesh, nodes=mesh.nodes._replace(links=(Link(0, 0), Link(2, 0)))), y, x, D, 1, observed)
    first, second = mesh.nodes.causes
    with pytest.raises(ValueError, match="stratum must have a baseline"):
        causes = first, second._replace(stratum=first.stratum)
        BandedChain(replace(mesh, nodes=mesh.nodes._replace(causes=causes)), y, x, D, 1, observed)
    with pytest.raises(ValueError, match="from 1 to 4 causes"):
        BandedChain(replace(mesh, nodes=mesh.nodes._replace(causes=3 * mesh.nodes.causes)), y, x, D, 1, observed)
    with pytest.raises(ValueError, match="2 of noises"):
        BandedChain(mesh, y, x, D, 1, observed).sweep(case.families._replace(noises=(NIG,)), case.theta[None], Run())
    with pytest.raises(ValueError, match="there is no noise 2"):
        case.posterior(last_questions(case)._replace(noise=2))
