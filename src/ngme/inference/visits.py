"""One look at repeated measures before fitting: do the rows show every parameter, and where should they start?"""

from collections.abc import Mapping

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError
from ngme.model.model import Model
from ngme.model.parameters import Role
from ngme.model.repeated import VisitCovariance
from ngme_core.codes import Floats

_LARGEST_RESIDUAL = 5.0  # standard deviations, to which one is cut for the start
_LEAST_START_SD = 0.05  # of all residuals'
_LEAST_EIGENVALUE = 0.02  # of the starting correlations, which come from different subjects for each pair


def _products(rows: Rows, covariance: VisitCovariance, beta: Floats, sd: float) -> tuple[Floats, Floats]:
    """Return, for each arm and pair of visits, the subjects with both, and the sum of their residuals' products."""
    assert rows.cell is not None
    shape = (len(rows.ids), covariance.arms * covariance.visits)
    is_seen = np.zeros(shape)
    residuals = np.zeros(shape)
    is_seen[rows.subject, rows.cell] = 1
    residuals[rows.subject, rows.cell] = ((rows.y - rows.X @ beta) / sd).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    by_arm = [x.reshape(len(x), covariance.arms, -1).transpose(1, 0, 2) for x in (is_seen, residuals)]
    counts, products = (x.transpose(0, 2, 1) @ x for x in by_arm)
    return counts, products


def check_and_start(pool: Pool[Rows], model: Model, held: Mapping[str, float], beta: Floats, sd: float) -> Floats:
    """Refuse a parameter that no subject shows. Otherwise return `Basis.visit_start`, for these residuals and unit."""
    assert model.repeated
    counts, products = sum_by_field(pool.map(_products, model.repeated, beta, sd))
    _check_counts(model, counts, held)
    covariances = products / np.maximum(counts, 1)
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).clip(_LEAST_START_SD)
    scales = sds[:, :, None] * sds[:, None, :]
    values, vectors = np.linalg.eigh(covariances / scales)
    return scales * ((vectors * values.clip(_LEAST_EIGENVALUE)[:, None]) @ vectors.transpose(0, 2, 1))


def _check_counts(model: Model, counts: Floats, held: Mapping[str, float]) -> None:
    covariance = model.repeated
    assert covariance
    visits = covariance.labels.visits
    sds = np.reshape(model.named("noise", Role.SD), (covariance.arms, -1))
    corrs = np.reshape(model.named("noise", Role.CORR), (covariance.arms, -1))
    for number, by_pair in enumerate(counts):
        where = f" in {covariance.labels.arms[number]!r}" if covariance.labels.arms else ""
        for visit, name in enumerate(sds[number] if covariance.is_heterogeneous else ()):
            if not by_pair[visit, visit] and name not in held:
                raise DataError(f"no subject{where} has visit {visits[visit]}, so {name} cannot be estimated")
        seen = np.bincount(covariance.parameter_of_pair, by_pair[np.triu_indices(len(visits), 1)])
        for (first, second), name, count in zip(covariance.pairs, corrs[number], seen, strict=True):
            if count or name in held:
                continue
            pair = f"both visit {visits[first]} and visit {visits[second]}"
            missing = {"us": pair, "toep": f"{pair}, or another pair as far apart"}.get(covariance.kind, "two visits")
            raise DataError(
                f"no subject{where} has {missing}, so {name} cannot be estimated. Hold it with fixed=, or take a "
                "simpler structure"
            )
