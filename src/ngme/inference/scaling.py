"""One look at the rows before fitting: can they support the model, and in what units?"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ngme.design.rows import Rows
from ngme.engine.pool import Pool, added
from ngme.errors import AliasedColumn, DataError, listed
from ngme.model.coordinates import Basis
from ngme.model.families import Normal
from ngme.model.model import Model, Role, Units
from ngme_core.codes import Floats

_CHUNK = 8192


@dataclass(frozen=True)
class RowCounts:
    rows: int
    subjects: int
    dropped: int
    fingerprint: str  # of the responses, in any order
    left: int = 0  # rows that are censored
    right: int = 0
    clusters: int = 0  # if the user named any
    events: int = 0

    @property
    def independent(self) -> int:
        """The units over which robust errors sum."""
        return self.clusters or self.subjects


class _Totals(NamedTuple):
    rows: int
    subjects: int
    dropped: int
    hashed: int
    followed: int  # subjects seen at more than one time
    follow_up: float
    gaps: int
    left: int
    right: int


def triangle(*columns: Floats) -> Floats:
    """R of a QR factorisation, taken over chunks that fit in cache. Stacked triangles combine the same way."""
    edges, n = np.cumsum([0, *(part.shape[1] for part in columns)]), len(columns[0])
    triangles = np.zeros((1 + n // _CHUNK, edges[-1], edges[-1]))
    for i, start in enumerate(range(0, n if edges[-1] else 0, _CHUNK)):
        chunk = np.empty((min(_CHUNK, n - start), edges[-1]), order="F")
        for part, (left, right) in zip(columns, pairwise(edges), strict=True):
            chunk[:, left:right] = part[start : start + _CHUNK]
        triangles[i, : len(chunk)] = lapack.dgeqrf(chunk, overwrite_a=True)[0][: edges[-1]]
    return np.linalg.qr(np.vstack(list(np.triu(triangles)))).R


def response_keys(y: Floats) -> np.ndarray:
    """A hash of each. Single precision, so that the last digit of a logarithm or of a file's number rarely matters."""
    bits = (y + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))


def _look(rows: Rows) -> tuple[_Totals, Floats, Floats, Floats]:
    first, last = rows.time[rows.starts[:-1]], rows.time[rows.starts[1:] - 1]
    length = last - (first if rows.origin is None else rows.origin)
    moves = np.diff(rows.time) > 0
    moves[rows.starts[1:-1] - 1] = False
    left, right = (int(np.count_nonzero(rows.side == side)) for side in (-1, 1))
    hashed = int(response_keys(rows.y).sum())
    if left or right:  # a limit is not the response that it would be
        hashed += sum(times * int(response_keys(rows.y[rows.side == side]).sum()) for side, times in ((-1, 1), (1, 3)))
    counts = len(rows.y), len(rows.ids), rows.dropped, hashed, int((length > 0).sum()), length.sum(), int(moves.sum())
    scales = (np.ones((len(rows.y), 1)), rows.S) if rows.S.shape[1] else (rows.S,)
    return _Totals(*counts, left, right), triangle(rows.X, rows.y[:, None]), triangle(rows.D), triangle(*scales)


def _roughness(rows: Rows, beta: Floats, in_time: bool) -> float:
    """The residuals' sum of squares within subjects: from one row to the next, or else about the subject's mean."""
    residual = rows.y - rows.X @ beta
    if in_time:
        steps = np.diff(residual)
        steps[rows.starts[1:-1] - 1] = 0
        return float(steps @ steps) / 2
    residual -= np.repeat(np.add.reduceat(residual, rows.starts[:-1]) / rows.counts, rows.counts)
    return float(residual @ residual)


def _typical(rows: Rows, beta: Floats) -> tuple[float, float]:
    """Robust standard deviations of the residuals, and of their change from one row of a subject to the next."""
    residual = rows.y - rows.X @ beta
    exact = rows.side == 0  # limits are tied, which would pass for precision
    steps = np.delete(np.where(exact[1:] & exact[:-1], np.diff(residual), np.nan), rows.starts[1:-1] - 1)
    steps, spread = steps[~np.isnan(steps)], float(np.median(np.abs(residual[exact]))) if exact.any() else 0.0
    spread *= spread > 1e-12 * np.median(np.abs(rows.y))  # less is the rounding of an exact fit
    return 1.48 * spread, 1.05 * float(np.median(np.abs(steps))) if len(steps) else 0.0


def _reweighted(rows: Rows, beta: Floats, basis: Floats, scale: float) -> Floats:
    residual = rows.y - rows.X @ beta
    root = 1 / np.hypot(1, residual / scale)[:, None]
    return triangle(root * (rows.X @ basis), root * residual[:, None])


def _without_outliers(
    pool: Pool[Rows], beta: Floats, basis: Floats, scale: float
) -> tuple[Floats, float, float] | None:
    """beta and both scales by reweighted least squares, if a few huge values have swamped the plain ones."""
    for iteration in range(25):
        typical, within = np.median(pool.map(_typical, beta), axis=0)
        if not typical > 0 or (iteration == 0 and scale < 4 * typical):
            return None
        R = triangle(np.vstack(pool.map(_reweighted, beta, basis, typical)))
        change = np.linalg.lstsq(R[:-1, :-1], R[:-1, -1])[0]
        beta = beta + basis @ change
        if np.linalg.norm(change) < 0.02 * typical:
            break
    return beta, typical, float(np.clip(within / typical, 0.05, 1))


def whitener(R: Floats, names: list[str], n: int, what: str) -> Floats:
    """M such that the columns times M are orthogonal with mean square 1."""
    norms = np.linalg.norm(R, axis=0)
    centred = np.linalg.norm(R[1:], axis=0) if names[:1] == ["Intercept"] else norms
    for j in np.flatnonzero(np.abs(np.diag(R)) <= np.maximum(1e-7 * centred, 1e-13 * norms))[:1]:
        problem = f"the {what} column {names[j]!r} is zero in every row; remove it"
        if norms[j]:
            share = np.abs(solve_triangular(R[:j, :j], R[:j, j])) * norms[:j] / norms[j]
            others = [names[i] for i in np.flatnonzero(share > 1e-6)]
            problem = f"the {what} column {names[j]!r} is collinear with {listed(others, 10)}; remove one"
        if what != "fixed-effects":
            raise DataError(problem)
        error = AliasedColumn(f"{problem}, or, if a combination of levels has no rows, give fixed={{{names[j]!r}: 0}}")
        error.column = names[j]
        raise error
    return np.linalg.inv(R) * np.sign(np.diag(R)) * np.sqrt(n)


def _scale_basis(R: Floats, model: Model, held: Mapping[str, float], n: int) -> tuple[Floats, Floats, Floats]:
    """The centre of S, and `Basis.scale_origin` and `scale`, from the triangle of a column of ones beside S.

    Centring keeps the noise's sigma apart from the terms. A sigma or a mu that is held must stay where they are zero.
    """
    names = model.named("scale")
    origin = model.scale_coefficients({name: held.get(name, 0.0) for name in names})
    free = [i for i, name in enumerate(names) if name not in held]
    centre, scale = np.zeros(len(origin)), np.zeros((len(origin), len(free)))
    centred = not any(held.get(name) for role in (Role.SD, Role.MU) for name in model.named("noise", role))
    if centred and len(origin):
        centre = R[0, 1:] / R[0, 0]
    if free:
        labels = ["Intercept"] * centred + [model.scale_names[i] for i in free]
        own = triangle(R[:, [0] * centred + [1 + i for i in free]])
        scale[free] = whitener(own, labels, n, "noise_scale")[int(centred) :, int(centred) :]
    return centre, origin, scale


def _check_support(model: Model, counts: _Totals, free: list[str]) -> None:
    def frees(*parts: str) -> bool:
        return any(name in free for part in parts for name in model.named(part))

    if counts.left + counts.right == counts.rows and free:
        raise DataError("every response is censored, so nothing shows its scale")
    if counts.subjects == 1 and frees("effects"):
        raise DataError("there is a single subject, so the variance between subjects cannot be estimated")
    if counts.rows == counts.subjects and frees("effects", *model.process_parts) and "noise.sigma" in free:
        raise DataError("every subject has one row, so the subjects' own variation cannot be told from the noise")
    if not counts.followed and frees(*model.process_parts):
        raise DataError(
            f"no subject has two different values of {model.processes[0].time!r}, so no process can be fitted"
        )
    if counts.rows <= len(free):
        raise DataError(f"{counts.rows} rows are too few for {len(free)} parameters")


def check_and_scale(pool: Pool[Rows], model: Model, held: Mapping[str, float]) -> tuple[RowCounts, Units, Basis]:
    looks = pool.map(_look)
    counts = _Totals(*added(look[0] for look in looks))
    R, R_effects, R_scale = (triangle(np.vstack([look[i] for look in looks])) for i in (1, 2, 3))
    free_names = [name for name in model.names if name not in held]
    _check_support(model, counts, free_names)

    n, q = counts.rows, len(model.effect_names)
    free = [i for i, name in enumerate(model.fixed_names) if name not in held]
    origin = np.array([held.get(name, 0.0) for name in model.fixed_names])
    size = np.linalg.norm(R[:, -1])
    R = triangle(R[:, free], (R[:, -1] - R[:, :-1] @ origin)[:, None])
    fixed = np.zeros((len(origin), len(free)))
    fixed[free] = whitener(R[:-1, :-1], [model.fixed_names[i] for i in free], n, "fixed-effects")
    origin[free] = solve_triangular(R[:-1, :-1], R[:-1, -1]) if free else []
    scale = abs(R[-1, -1]) / np.sqrt(n)
    if abs(R[-1, -1]) <= 1e-13 * size:
        if free_names:
            raise DataError("the response is constant, or the fixed effects fit it exactly: no variation is left")
        scale = held["noise.sigma"] or 1.0
    if not 1e-100 < scale < 1e100:
        raise DataError(f"the response varies by about {scale:.0e}, too extreme to compute with; change its unit")

    if any(name in held for role in (Role.SD, Role.CORR, Role.MU) for name in model.named("effects", role)):
        norms = np.linalg.norm(R_effects, axis=0)
        effects = np.diag(np.sqrt(n) / np.where(norms > 0, norms, np.sqrt(n)))
    else:
        effects = whitener(R_effects, list(model.effect_names), n, "random-effects") if q else np.empty((0, 0))

    pairs = n - counts.subjects
    within = np.sqrt(sum(pool.map(_roughness, origin, bool(model.processes))) / pairs) / scale if pairs else 1.0
    if within < 1e-7 and "noise.sigma" in free_names and len(model.parts) > 1:
        raise DataError("the response never changes within a subject, so there is no noise to estimate")
    heavy = any(not isinstance(family, Normal) for family in model.parts.values())
    robust = _without_outliers(pool, origin, fixed, scale) if heavy else None
    origin, scale, within = robust or (origin, scale, within)
    span = counts.follow_up / counts.followed if counts.followed else 1.0
    gap = counts.followed / counts.gaps if counts.gaps else 1.0
    steps, hints = {}, {}
    for part, process in model.process_parts.items():
        steps[part] = float(process.default_step(gap) if process.max_step is None else process.max_step / span)
        hints[part] = float(np.median(pool.map(process.size_hint, span)))
    centre, scale_origin, scales = _scale_basis(R_scale, model, held, n)
    within = within if within > 1e-7 else 1.0
    units = Units(float(scale), float(within), float(span), float(gap), steps, hints, tuple(centre.tolist()))
    found = RowCounts(n, counts.subjects, counts.dropped, f"{counts.hashed % 2**64:016x}", counts.left, counts.right)
    return (
        found,
        units,
        Basis(origin, fixed, effects, scale_origin, scales, robust is not None, len(model.named("event"))),
    )
