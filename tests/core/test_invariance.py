"""V drawn from its prior, with data drawn given V, must still have its prior after any number of sweeps."""

import numpy as np
import pytest
from scipy import stats

from ngme_core import codes, elements
from ngme_core.banded import BandedChain, Run
from ngme_core.codes import Families, Layout, Mixing
from ngme_core.elements import assemble, node_steps
from ngme_core.mesh import build_mesh

SUBJECTS = 20_000
TIME = np.array([0, 0.05, 0.3, 0.3, 0.42, 0.8])
SIGMA, MU = 12.0, 0.5


def nig(nu, h=1.0):
    return stats.invgauss(1 / (nu * h), scale=nu * h**2)


def stationary_chain(process, process_nu, noise, noise_nu):
    """The chain, its parameters, and the steps and prior of each V of a subject."""
    rng, kind = np.random.default_rng(0), elements.PROCESSES[process]
    one = build_mesh(kind, TIME, np.array([0, len(TIME)]), 0.15)
    K, h, A, _ = assemble(one, 1.0)
    priors = nig(process_nu, h), nig(noise_nu) if noise == Mixing.NIG else stats.invgamma(noise_nu / 2, 0, noise_nu / 2)
    V, noise_V = (prior.rvs((SUBJECTS, n), rng) for prior, n in zip(priors, (len(h), len(TIME)), strict=True))
    innovations = MU * (V - h) + SIGMA * np.sqrt(V) * rng.standard_normal(V.shape)
    y = innovations @ (A.toarray() @ np.linalg.inv(K.toarray())).T + rng.standard_normal((SUBJECTS, 1))
    y += np.sqrt(noise_V) * rng.standard_normal(y.shape)

    mesh = build_mesh(kind, np.tile(TIME, SUBJECTS), len(TIME) * np.arange(SUBJECTS + 1), 0.15)
    chain = BandedChain(mesh, y.ravel(), np.empty((y.size, 0)), np.ones((y.size, 1)), threads=2)
    ratios = chain.state[0].reshape(SUBJECTS, -1, 2)
    ratios[:, node_steps(one), 0], ratios[:, one.step_of_row, 1] = V / h, noise_V
    theta = np.zeros(Layout(0, 1).size)
    theta[[0, codes.PROCESS_LOG_SIGMA, codes.PROCESS_MU]] = 1, np.log(SIGMA), MU
    theta[[codes.PROCESS_LOG_NU, codes.NOISE_LOG_NU]] = np.log([process_nu, noise_nu])

    def quantiles():
        return np.hstack(
            [priors[0].cdf(ratios[:, node_steps(one), 0] * h), priors[1].cdf(ratios[:, one.step_of_row, 1])]
        )

    return chain, theta[None], quantiles


@pytest.mark.parametrize(
    "process, process_nu, noise, noise_nu",
    [
        ("irw", 0.1, Mixing.NIG, 0.05),
        ("irw", 0.4, Mixing.STUDENT, 1.5),
        ("rw", 0.3, Mixing.NIG, 0.3),
        ("exponential", 0.2, Mixing.NIG, 0.1),
        ("irw", 30.0, Mixing.NIG, 5.0),
    ],
)
def test_sweeps_keep_the_prior(process, process_nu, noise, noise_nu):
    chain, theta, quantiles = stationary_chain(process, process_nu, noise, noise_nu)
    edges = np.array([0, 0.01, 0.1, 0.5, 0.9, 0.98, 0.995, 1])
    for run in (Run(burn=150, key=1), Run(150, key=2)):  # a burn-in moves the jumps in every sweep
        swept = chain.sweep(Families(process=Mixing.NIG, noise=noise), theta, run)
        for column in quantiles().T:
            assert stats.chisquare(np.histogram(column, edges)[0], SUBJECTS * np.diff(edges)).pvalue > 1e-4
    scores = swept.scores[:, swept.scores.any(axis=0)]
    assert (np.abs(scores.mean(axis=0)) < 4 * stats.sem(scores)).all()
