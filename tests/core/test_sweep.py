import numpy as np
import pytest
from cases import PROCESSES, needs_cholmod, visits
from scipy import stats

from ngme_core import codes, elements
from ngme_core.banded import BandedChain, Run
from ngme_core.codes import Families, Kind, Layout, Mixing
from ngme_core.elements import assemble, node_steps
from ngme_core.mesh import build_mesh

ALL_NIG = Families(Mixing.NIG, Mixing.NIG, Mixing.NIG)


def cohort(process, q, subjects=11):
    """Arrays, and parameters with every skew switched on."""
    frame, rng = visits(subjects, 6, seed=q), np.random.default_rng(q)
    starts = np.append(0, np.cumsum(frame.groupby("id").size()))
    mesh = build_mesh(elements.PROCESSES.get(process, Kind.NONE), frame["t"].to_numpy(), starts, 0.4)
    X, D = rng.standard_normal((len(frame), 2)), rng.standard_normal((len(frame), q))
    theta = 0.3 * rng.standard_normal(Layout(2, q).size)
    theta[Layout(2, q).root] += np.eye(q).ravel()
    return mesh, starts, (frame["y"].to_numpy(), X, D), theta


def mixed_chain(mesh, arrays, families, theta):
    chain = BandedChain(mesh, *arrays)
    chain.sweep(families, theta[None], Run(burn=5, key=1))
    return chain


def dense_logliks(mesh, starts, arrays, theta, ratios, effects_V):
    (y, X, D), layout = arrays, Layout(2, arrays[2].shape[1])
    K, h, A, _ = assemble(mesh, np.exp(theta[codes.LOG_KAPPA]))
    G = A.toarray() @ np.linalg.inv(K.toarray())
    V, noise = h * ratios[node_steps(mesh), 0], ratios[mesh.step_of_row, 1]
    mean = X @ theta[:2] + theta[codes.PROCESS_MU] * G @ (V - h) + theta[codes.NOISE_MU] * (noise - 1)
    C = np.exp(2 * theta[codes.PROCESS_LOG_SIGMA]) * (G * V) @ G.T + np.diag(
        np.exp(2 * theta[codes.NOISE_LOG_SIGMA]) * noise
    )
    loaded, out = D @ layout.root_of(theta), []
    for i, own in enumerate(map(slice, starts[:-1], starts[1:])):
        centre = mean[own] + (effects_V[i] - 1) * D[own] @ theta[layout.skew]
        out.append(
            stats.multivariate_normal.logpdf(y[own], centre, C[own, own] + effects_V[i] * loaded[own] @ loaded[own].T)
        )
    return np.array(out)


@pytest.mark.parametrize("process", [None, *PROCESSES])
@pytest.mark.parametrize("q", [0, 1, 2, 3])
def test_likelihood_and_scores_given_v_match_dense_algebra(process, q):
    """Each score is the derivative of log p(y | V) as V moves along its transport."""
    mesh, starts, arrays, theta = cohort(process, q)
    chain = mixed_chain(mesh, arrays, ALL_NIG, theta)
    ratios, effects_V = chain.state[0].copy(), chain.state[1][:, 0].copy()
    swept = chain.sweep(ALL_NIG, theta[None], Run(loglik=True, steer=False))
    order = np.argsort(swept.subjects)
    dense = dense_logliks(mesh, starts, arrays, theta, ratios, effects_V)
    # K leaves out the Galerkin mesh's last sliver.
    np.testing.assert_allclose(swept.logliks[order], dense, rtol=1e-6 if process == "matern" else 1e-9)

    def moved(ratio, before, after):
        """At the same quantile, for V / h inverse Gaussian with mean 1 and these shapes."""
        change = stats.invgauss.sf(ratio, 1 / after, scale=after) - stats.invgauss.sf(ratio, 1 / before, scale=before)
        return ratio + change / stats.invgauss.pdf(ratio, 1 / before, scale=before)

    def value(point):
        new, nodes = ratios.copy(), node_steps(mesh)
        shapes = [
            np.exp(p[codes.PROCESS_LOG_NU]) * mesh.mass(np.exp(p[codes.LOG_KAPPA]))[nodes] for p in (theta, point)
        ]
        new[nodes, 0] = moved(ratios[nodes, 0], *shapes)
        new[:, 1] = moved(ratios[:, 1], np.exp(theta[codes.NOISE_LOG_NU]), np.exp(point[codes.NOISE_LOG_NU]))
        own = moved(effects_V, np.exp(theta[codes.EFFECTS_LOG_NU]), np.exp(point[codes.EFFECTS_LOG_NU]))
        return dense_logliks(mesh, starts, arrays, point, new, own)

    expected = np.column_stack(
        [(value(theta + step) - value(theta - step)) / 2e-5 for step in 1e-5 * np.eye(len(theta))]
    )
    np.testing.assert_allclose(swept.scores[order], expected, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("p", range(12))
def test_the_fixed_effects_score_for_any_number_of_columns(p):
    mesh, _, (y, _, D), theta = cohort(None, 0)
    X = np.random.default_rng(p).standard_normal((len(y), p))
    swept = BandedChain(mesh, y, X, D).sweep(Families(), np.append(np.ones(p), theta[2:])[None], Run())
    expected = X.T @ (y - X.sum(axis=1)) * np.exp(-2 * theta[codes.NOISE_LOG_SIGMA])
    np.testing.assert_allclose(swept.scores.sum(axis=0)[:p], expected)


@needs_cholmod
@pytest.mark.parametrize("process", [None, *PROCESSES])
@pytest.mark.parametrize(
    "families", [Families(), ALL_NIG, Families(Mixing.STUDENT, Mixing.CAUCHY, Mixing.STUDENT, True)]
)
def test_cholmod_agrees_with_the_banded_kernel(process, families):
    from ngme_core.cholmod import CholmodChain

    mesh, starts, arrays, theta = cohort(process, 2)
    for family, skew in zip(families, (Layout(2, 2).skew, codes.PROCESS_MU, codes.NOISE_MU), strict=False):
        theta[skew] *= family == Mixing.NIG
    banded = mixed_chain(mesh, arrays, families, theta)
    general = CholmodChain(lambda kappa: assemble(mesh, kappa), starts, *arrays)
    ratios, carried = banded.state
    noise = np.repeat(carried[:, 1], np.diff(starts)) if families.shared_noise else ratios[mesh.step_of_row, 1]
    general.ratios = [carried[:, 0], ratios[node_steps(mesh), 0], noise]
    points = np.vstack([theta, theta + 1e-4 * np.eye(len(theta))])
    one, other = (
        chain.sweep(families, points, Run(probe_every=1, loglik=True, steer=False)) for chain in (banded, general)
    )
    np.testing.assert_allclose(one.logliks, other.logliks[one.subjects], atol=1e-5)
    np.testing.assert_allclose(one.scores, other.scores[one.subjects], rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(one.change / 1e-4, other.change / 1e-4, rtol=1e-2, atol=0.05)


@pytest.mark.parametrize("log_nu", [-3, 1])
def test_threads_and_sub_samples_leave_a_subject_s_chain_alone(log_nu):
    mesh, _, arrays, theta = cohort("irw", 1, subjects=600)
    theta[[codes.PROCESS_LOG_NU, codes.NOISE_LOG_NU]] = log_nu
    points, run = np.vstack([theta, theta + 1e-4 * np.eye(len(theta))]), Run(30, probe_every=10, key=5)
    one, *others = (BandedChain(mesh, *arrays, threads).sweep(ALL_NIG, points, run) for threads in (1, 2, 5))
    for other in others:
        for name in ("scores", "square", "change"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    chain, weights = BandedChain(mesh, *arrays), 2.0 * (np.arange(600) % 2)
    assert set(chain.sweep(ALL_NIG, points, run, weights).subjects) == set(np.flatnonzero(weights))
    np.testing.assert_array_equal(chain.state[1][::2, 0], 1)
    assert not chain.sweep(ALL_NIG, points, run, 0 * weights).square.any()


def test_a_subject_catches_up_with_the_nu_that_it_missed():
    mesh, _, arrays, theta = cohort(None, 1)
    chain = mixed_chain(mesh, arrays, Families(noise=Mixing.NIG), theta)
    before, later = chain.state[0][:, 1].copy(), theta.copy()
    later[codes.NOISE_LOG_NU] += 0.02
    old, new = (stats.invgauss(1 / nu, scale=nu) for nu in np.exp([theta[-1], later[-1]]))
    caught_up = chain.sweep(Families(noise=Mixing.NIG), later[None], Run(loglik=True)).logliks
    chain.state[0][:, 1], chain.state[1][:, 4] = new.ppf(old.cdf(before)), later[-1]
    np.testing.assert_allclose(
        caught_up, chain.sweep(Families(noise=Mixing.NIG), later[None], Run(loglik=True)).logliks, atol=2e-3
    )
