"""The log-likelihood of a model with no process, by quadrature over the random effects."""

from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.inference.integration.task import Loglik, Task
from ngme_core.integrated import IntegratedChain, Posteriors

# The error of a subject's log-likelihood, from which it counts towards that of the whole. Only a lattice that has run
# out of nodes has any.
_LEAST_ERROR = 1e-4


def posteriors_of(rows: Rows, estimate: Estimate, threads: int) -> Posteriors:
    chain = IntegratedChain(estimate.plain_rows(rows), rows.starts, estimate.model.layout(), threads)
    return chain.posteriors(estimate.model.families, estimate.theta)


def by_quadrature(rows: Rows, estimate: Estimate, task: Task) -> Loglik:
    """Return the log-likelihood of a shard's responses."""
    logliks, errors, _ = posteriors_of(rows, estimate, task.engine.thread_count)
    errors = errors[errors > _LEAST_ERROR]
    return Loglik(float(logliks.sum()), variance=float(errors @ errors))
