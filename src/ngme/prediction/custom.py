"""Smoothing for a process that is given by its matrices, through the CHOLMOD chain."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ngme.inference.estimate import Estimate
from ngme.prediction.plan import Plan
from ngme.prediction.query import WIDEST, Query
from ngme_core.banded import Run
from ngme_core.cholmod import CholmodChain, SparseProcess
from ngme_core.codes import Floats, Ints
from ngme_core.elements import Elements
from ngme_core.lanes import kernels
from ngme_core.predictive import Posterior

_BURN = 100
_MOST_NUMBERS = 2**24  # components times rows, which bounds the memory
_FEWEST_VECTORS = 4  # of components, however many rows there are


class CustomSmoothed(NamedTuple):
    """Posterior means."""

    noise_v: Floats  # (rows,)
    node_ratios: Floats  # (nodes,): V / h of the process
    effects: Floats  # (subjects, q + 1): U, and then its V
    elements: Elements  # the process's matrices


def smooth_custom(plan: Plan, posterior: Posterior, estimate: Estimate, query: Query, key: int) -> CustomSmoothed:
    """Fill in the posterior's answers, and return the means of what is latent.

    Each sweep gives one Normal component of each answer. A Gaussian model needs one sweep, which gives them all.
    """
    model = estimate.model
    rows = plan.rows
    (outcome,) = model.outcomes
    ((part, process),) = model.process_parts.items()
    rates = np.exp(estimate.theta[model.slots[part].log_rates])
    elements = process.elements(rows, estimate.units.span, estimate.units.steps[part])(rates)
    chain, row_places, question_places = _chain_with_questions(plan, estimate, query, elements)

    vectors = max(_MOST_NUMBERS // (WIDEST * len(rows.y)), _FEWEST_VECTORS)
    components = min(query.components(model), WIDEST * vectors)
    run = Run(1, key=key) if model.families.gaussian else Run(components, burn=_BURN, key=key)
    components_per_sweep = components // run.sweeps

    means = np.empty((len(question_places), components))
    variances = np.empty_like(means)
    subject_noise_v = np.empty((len(rows.ids), components))
    noise_v = np.zeros(len(rows.y))
    node_ratios = np.zeros(len(elements.h))
    effects = np.zeros((len(rows.ids), rows.D.shape[1] + 1))
    for sweep, (mean, variance, U) in enumerate(chain.moments(model.families, estimate.theta, run)):
        effects_v, process_ratios, row_v = chain.ratios
        columns = slice(sweep, sweep + components_per_sweep)
        means[:, columns] = mean[question_places, None]
        variances[:, columns] = variance[question_places, None]
        subject_noise_v[:, columns] = row_v[row_places[rows.starts[:-1]], None]
        noise_v += row_v[row_places] / run.sweeps
        node_ratios += process_ratios / run.sweeps
        effects += np.column_stack([U, effects_v]) / run.sweeps

    slots = model.slots[outcome.noise_part]
    sigma, nu = np.exp(estimate.theta[[slots.log_sigma, slots.log_nu]])
    kernels.summarise_mixtures(
        posterior.questions,
        means,
        variances,
        subject_noise_v if outcome.noise.per_subject else None,
        rows.subject[plan.asking],
        outcome.noise.name,
        sigma,
        estimate.theta[slots.mu],
        nu,
        key,
    )
    return CustomSmoothed(noise_v, node_ratios, effects, elements)


def _chain_with_questions(
    plan: Plan, estimate: Estimate, query: Query, elements: Elements
) -> tuple[CholmodChain, Ints, Ints]:
    """Return a chain in which each question is one more unobserved row, whose loadings are the target's.

    It also returns the places in that chain of the plan's rows and of its questions.
    """
    rows = plan.rows
    loadings = elements.A[plan.asking]
    if query.window:
        loadings = (loadings - elements.A[plan.opening]) / query.window
    if not query.chosen_processes(estimate.model):
        loadings = 0.0 * loadings

    n = len(rows.y)
    source_rows = np.append(np.arange(n), plan.asking)
    order = np.argsort(rows.subject[source_rows], kind="stable")
    A = sparse.vstack([elements.A, loadings], format="csr")[order]
    y = np.append(estimate.centred(rows), np.full(len(plan.asking), np.nan))[order]
    D = np.vstack([rows.D, plan.asked.load])[order]
    observed = estimate.observed(rows).take(source_rows[order])

    extended = elements._replace(A=A)
    process = SparseProcess(lambda rates: extended, len(estimate.model.processes[0].rates))
    chain = CholmodChain([process], rows.starts + plan.asked.first, y, D[:, :0], D, observed)
    places = np.argsort(order)
    return chain, places[:n], places[n:]
