"""Smoothing for a process that is given by its matrices, through the CHOLMOD chain."""

import numpy as np
from scipy import sparse

from ngme.inference.estimate import Estimate
from ngme.prediction.plan import Plan
from ngme.prediction.query import Query
from ngme_core.banded import Run
from ngme_core.cholmod import CholmodChain, SparseProcess
from ngme_core.codes import Floats
from ngme_core.elements import Elements
from ngme_core.lanes import kernels
from ngme_core.predictive import Posterior

_BURN = 100
_CELLS = 2**24  # components times rows that are kept, at most


def smooth_custom(
    plan: Plan, posterior: Posterior, estimate: Estimate, query: Query, key: int
) -> tuple[Floats, Floats, Elements]:
    """Fill in the answers, and return what `Posterior.smooth` records, with V / h of the nodes after the rows'.

    Each question becomes one more unobserved row, whose loadings are the target's.
    """
    model, rows, theta, units = estimate.model, plan.rows, estimate.theta, estimate.units
    (process,), at, noise = model.processes, model.slots["process"], model.slots["noise"]
    elements = process.elements(rows, units.span, units.steps["process"])(np.exp(theta[at.log_rates]))
    A, subject, n = elements.A, rows.subject, len(rows.y)
    loads = (A[plan.asking] - A[plan.opening]) / query.window if query.window else A[plan.asking]
    loads = loads * float(bool(query.chosen(model)))
    order = np.argsort(np.concatenate([subject, subject[plan.asking]]), kind="stable")
    place = np.argsort(order)
    extended = elements._replace(A=sparse.vstack([A, loads], format="csr")[order])
    y = np.concatenate([estimate.centred(rows), np.full(len(plan.asking), np.nan)])[order]
    D = np.vstack([rows.D, plan.asked.load])[order]
    observed = estimate.observed(rows).take(np.append(np.arange(n), plan.asking)[order])
    sparse_process = SparseProcess(lambda rates: extended, len(process.rates))
    chain = CholmodChain([sparse_process], rows.starts + plan.asked.first, y, D[:, :0], D, observed)

    count = min(query.components(model), 16 * max(_CELLS // (16 * n), 4))
    sweeps = 1 if model.families.gaussian else count
    means, variances = np.empty((2, len(plan.asking), count))
    shared = np.empty((len(rows.ids), count))
    ratios, effects = np.zeros(n + len(elements.h)), np.zeros((len(rows.ids), D.shape[1] + 1))
    run = Run(sweeps, _BURN * (sweeps > 1), key=key)
    for sweep, (mean, variance, U) in enumerate(chain.moments(model.families, theta, run)):
        columns = slice(sweep, sweep + count // sweeps)
        means[:, columns], variances[:, columns] = mean[place[n:], None], variance[place[n:], None]
        shared[:, columns] = chain.ratios[2][place[rows.starts[:-1]], None]
        ratios += np.concatenate([chain.ratios[2][place[:n]], chain.ratios[1]]) / sweeps
        effects += np.column_stack([U, chain.ratios[0]]) / sweeps
    sigma, nu = np.exp(theta[[noise.log_sigma, noise.log_nu]])
    kernels.summarise_mixtures(
        posterior.questions, means, variances, shared if model.noise.per_subject else None, subject[plan.asking],
        model.noise.name, sigma, theta[noise.mu], nu, key,
    )  # fmt: skip
    return ratios, effects, elements
