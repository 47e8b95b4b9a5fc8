"""One look at repeated measures before fitting: do the rows show every parameter, and where should they start?"""

from collections.abc import Mapping

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError
from ngme.inference.least_squares import merged_triangle, triangle
from ngme.model.model import Model
from ngme.model.parameters import Role
from ngme.model.repeated import VisitCovariance
from ngme_core.codes import Floats, Ints

_LARGEST_RESIDUAL = 5.0  # standard deviations, to which one is cut for the start
_LEAST_START_SD = 0.05  # of all residuals'
_NO_VARIATION = 1e-9  # a share of a scale that is only rounding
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
    if model.repeated.is_heterogeneous:
        _check_variation(pool, model, held, beta, sd)
    covariances = products / np.maximum(counts, 1)
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).clip(_LEAST_START_SD)
    scales = sds[:, :, None] * sds[:, None, :]
    values, vectors = np.linalg.eigh(covariances / scales)
    return scales * ((vectors * values.clip(_LEAST_EIGENVALUE)[:, None]) @ vectors.transpose(0, 2, 1))


def _triangles(rows: Rows, cells: int, beta: Floats, free: list[int]) -> list[Floats]:
    """Return that of the `free` columns of X beside the residuals, for each arm and visit."""
    residuals = rows.y - rows.X @ beta
    by_cell = [np.flatnonzero(rows.cell == cell) for cell in range(cells)]
    return [triangle(rows.X[own][:, free], residuals[own, None]) for own in by_cell]


def _check_variation(pool: Pool[Rows], model: Model, held: Mapping[str, float], beta: Floats, sd: float) -> None:
    """Refuse a visit whose responses the fixed effects can fit exactly, as its variance would fall to zero."""
    assert model.repeated
    visits = model.repeated.labels.visits
    names = model.named("noise", Role.SD)
    free = [i for i, name in enumerate(model.fixed_names) if name not in held]
    by_shard = pool.map(_triangles, len(names), beta, free)
    sizes = np.sum(pool.map(_cell_sizes, len(names)), axis=0)
    for cell, name in enumerate(names):
        if name in held:
            continue
        R = merged_triangle([triangles[cell] for triangles in by_shard])
        coefficients, _, rank, _ = np.linalg.lstsq(R[:, :-1], R[:, -1], rcond=_NO_VARIATION)
        left_over = np.linalg.norm(R[:, -1] - R[:, :-1] @ coefficients)
        if sizes[cell] > rank and left_over < _NO_VARIATION * sd * np.sqrt(sizes[cell]):
            raise DataError(
                f"the response has no variation of its own at visit {visits[cell % len(visits)]}, so {name} would be "
                "zero. If that is the baseline, leave its rows out"
            )


def _cell_sizes(rows: Rows, cells: int) -> Ints:
    assert rows.cell is not None
    return np.bincount(rows.cell, minlength=cells)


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
