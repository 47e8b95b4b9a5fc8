"""One look at the rows before fitting: can they support the model, and in what units?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ngme.design.responses import BETWEEN
from ngme.design.rows import Rows
from ngme.engine.pool import Pool, sum_by_field
from ngme.errors import DataError, naming
from ngme.inference.discrete import scale_discrete
from ngme.inference.least_squares import merged_triangle, triangle, whitener
from ngme.inference.residuals import Regression, pairs_across_subjects, robust_regression, within_sum_of_squares
from ngme.inference.visits import check_and_start
from ngme.model.coordinates import Basis
from ngme.model.families import Normal
from ngme.model.model import Model
from ngme.model.parameters import Role, Units
from ngme_core.codes import Floats

_EXACT_FIT = 1e-13  # residuals below this share of the responses are only rounding
_EXTREME = 1e100  # a standard deviation beyond this or its inverse leaves no room to compute with its powers
_NO_NOISE = 1e-7  # variation within subjects below this share of the whole is only rounding
_DISCRETE_WITHIN = 0.5  # stands for that share in a response that is not continuous, and so sets its start

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
_HASH_SHIFT = np.uint64(29)
_EXTRA_HASHES = {-1: 1, 1: 3, BETWEEN: 7}  # how many more times a censored row counts in a fingerprint, by its side


class OutcomeCounts(NamedTuple):
    rows: int
    subjects: int
    left: int  # rows that are left-censored, or have the lowest level
    right: int
    between: int = 0  # rows with two ends, or counts

    @property
    def censored(self) -> int:
        return self.left + self.right + self.between


@dataclass(frozen=True)
class RowCounts:
    """What a fit remembers of its rows."""

    outcomes: tuple[OutcomeCounts, ...]
    subjects: int
    dropped: int  # rows of the table that gave no measurement
    fingerprint: str  # of the responses, in any order
    clusters: int = 0  # if the user named any
    events: tuple[int, ...] = ()  # of each cause

    @property
    def rows(self) -> int:
        """The measurements of all outcomes."""
        return sum(outcome.rows for outcome in self.outcomes)

    @property
    def censored(self) -> int:
        return sum(outcome.censored for outcome in self.outcomes)

    def log_jacobian(self, units: Units) -> float:
        """Return what takes the kernels' log-likelihood, of y / units.y, to that of y.

        A censored row has a probability in place of a density, and that has no unit.
        """
        densities = [outcome.rows - outcome.censored for outcome in self.outcomes]
        return float(-np.dot(densities, np.log(units.y)))

    @property
    def independent(self) -> int:
        """The number of units over which robust errors sum."""
        return self.clusters or self.subjects


class _Totals(NamedTuple):
    """Sums that add up over shards."""

    rows: int
    subjects: int
    dropped: int
    hashes: int  # of the responses
    followed: int  # subjects seen at more than one time
    follow_up: float  # of all subjects
    gaps: int  # between a subject's visits at different times
    left: int
    right: int
    between: int


class _Summary(NamedTuple):
    """The totals of some rows, and the triangles of their designs."""

    totals: _Totals
    fixed: Floats  # of X beside y
    effects: Floats  # of D
    scale: Floats  # of a column of ones beside S, or of nothing if there is no S


def response_keys(y: Floats) -> np.ndarray:
    """Return a 64-bit hash of each number.

    It is of single precision, so that the last digit of a logarithm or of a number in a file rarely matters.
    """
    single = (y + 0.0).astype(np.float32)  # adding zero turns -0.0 into 0.0
    bits = single.view(np.uint32).astype(np.uint64) * _HASH_MULTIPLIER
    return bits ^ (bits >> _HASH_SHIFT)


def as_fingerprint(hashes: int) -> str:
    """Return a sum of hashes as 16 hexadecimal digits."""
    return f"{hashes % 2**64:016x}"


def _sum_of_hashes(rows: Rows) -> int:
    """A censored row counts more than once, as a limit is not the same as an exact response of that value."""
    total = int(response_keys(rows.y).sum())
    for side, times in _EXTRA_HASHES.items():
        limits = rows.y[rows.side == side]
        total += times * int(response_keys(limits).sum())
    for extra in (rows.half, rows.trials):
        if extra is not None:
            total += int(response_keys(extra).sum())  # which is 0 for zeros
    return total


def _totals_of_shard(rows: Rows) -> _Totals:
    start = rows.time[rows.starts[:-1]] if rows.origin is None else rows.origin
    follow_up = rows.time[rows.starts[1:] - 1] - start
    is_gap = np.diff(rows.time) > 0
    is_gap[pairs_across_subjects(rows)] = False
    return _Totals(
        rows=len(rows.y),
        subjects=len(rows.ids),
        dropped=rows.dropped,
        hashes=_sum_of_hashes(rows),
        followed=int(np.count_nonzero(follow_up > 0)),
        follow_up=follow_up.sum(),
        gaps=int(is_gap.sum()),
        left=int(np.count_nonzero(rows.side == -1)),
        right=int(np.count_nonzero(rows.side == 1)),
        between=int(np.count_nonzero(rows.side == BETWEEN)),
    )


def _summarise_shard(rows: Rows) -> _Summary:
    ones = np.ones((len(rows.y), 1 if rows.S.shape[1] else 0))
    return _Summary(
        totals=_totals_of_shard(rows),
        fixed=triangle(rows.X, rows.y[:, None]),
        effects=triangle(rows.D),
        scale=triangle(ones, rows.S),
    )


def _summarise(pool: Pool[Rows]) -> _Summary:
    shards = pool.map(_summarise_shard)
    return _Summary(
        totals=_Totals(*sum_by_field(shard.totals for shard in shards)),
        fixed=merged_triangle([shard.fixed for shard in shards]),
        effects=merged_triangle([shard.effects for shard in shards]),
        scale=merged_triangle([shard.scale for shard in shards]),
    )


class _Scaled(NamedTuple):
    """How the kernels are to see one outcome."""

    totals: _Totals
    regression: Regression
    scale_centre: Floats
    basis: Basis


def check_and_scale(pool: Pool[Rows], model: Model, held: Mapping[str, float]) -> tuple[RowCounts, Units, Basis]:
    """Refuse rows that cannot support the model. Otherwise return their counts, and how the kernels are to see them."""
    outcomes = []
    for number, outcome in enumerate(model.outcomes):
        with naming(outcome.name):
            outcomes.append(_scale_outcome(pool.derive(model.rows_alone, number), model, number, held))

    totals = outcomes[0].totals
    if len(outcomes) > 1:
        totals = _Totals(*sum_by_field(pool.map(_totals_of_shard)))
        _check_support(model, totals, free=[name for name in model.names if name not in held])
    counts = RowCounts(
        outcomes=tuple(OutcomeCounts(own.rows, own.subjects, own.left, own.right, own.between) for own, *_ in outcomes),
        subjects=totals.subjects,
        dropped=totals.dropped,
        fingerprint=as_fingerprint(totals.hashes),
    )

    span = totals.follow_up / totals.followed if totals.followed else 1.0
    gap = totals.followed / totals.gaps if totals.gaps else 1.0
    steps, hints = _process_units(pool, model, span, gap)
    within = [outcome.regression.within for outcome in outcomes]
    units = Units(
        y=tuple(float(outcome.regression.sd) for outcome in outcomes),
        within={
            part: float(share) if share > _NO_NOISE else 1.0
            for part, share in zip(model.noise_parts, within, strict=True)
        },
        span=float(span),
        gap=float(gap),
        steps=steps,
        hints=hints,
        scale_centre=tuple(np.concatenate([outcome.scale_centre for outcome in outcomes]).tolist()),
    )
    basis = _joined([outcome.basis for outcome in outcomes], event=len(model.event_names))
    basis = replace(
        basis, groupings={name: _grouping_basis(pool, model, name, held, totals.rows) for name in model.groupings}
    )
    if model.repeated:
        visit_start = check_and_start(pool, model, held, basis.origin, units.y[0])
        basis = replace(basis, event=model.repeated.entries, visit_start=visit_start)
    return counts, units, basis


def _scale_outcome(pool: Pool[Rows], whole: Model, number: int, held: Mapping[str, float]) -> _Scaled:
    """`pool` has only that outcome of the `whole` model."""
    model = whole.alone(number)
    summary = _summarise(pool)
    totals = summary.totals
    free = [name for name in model.names if name not in held]
    if not totals.rows:
        raise DataError("no row has a response")
    _check_support(model, totals, free)

    effects_basis = _effects_basis(summary.effects, model.effect_names, _holds(whole, "effects", held), totals.rows)
    if model.has_discrete:
        beta, fixed_basis, gaps = scale_discrete(pool, model, held, totals.rows, totals.subjects)
        no_scale = np.empty(0)
        basis = Basis(beta, fixed_basis, effects_basis, no_scale, np.empty((0, 0)), robust=True, gaps=gaps)
        return _Scaled(totals, Regression(beta, sd=1.0, within=_DISCRETE_WITHIN), no_scale, basis)

    fixed_basis, beta, sd = _least_squares(summary.fixed, model, held, totals.rows)
    in_time = bool(whole.processes_of(number))
    plain = Regression(beta, sd, within=_within_share(pool, totals, beta, sd, in_time))
    varies_between_subjects = in_time or model.effect_names
    if plain.within < _NO_NOISE and _noise_sigmas(model)[0] in free and varies_between_subjects:
        raise DataError("the response never changes within a subject, so there is no noise to estimate")

    robust = None
    families = [*model.parts.values(), *(process.family for process in whole.processes_of(number).values())]
    if not all(isinstance(family, Normal) for family in families):
        robust = robust_regression(pool, plain, fixed_basis)
    regression = robust or plain

    scale_centre, scale_origin, scale_basis = _scale_basis(summary.scale, model, held, totals.rows)
    basis = Basis(
        origin=regression.beta,
        fixed=fixed_basis,
        effects=effects_basis,
        scale_origin=scale_origin,
        scale=scale_basis,
        robust=robust is not None,
    )
    return _Scaled(totals, regression, scale_centre, basis)


def _joined(bases: list[Basis], event: int) -> Basis:
    """Return the basis of all outcomes together."""
    first_columns = np.cumsum([0, *(basis.fixed.shape[1] for basis in bases[:-1])]).tolist()
    return Basis(
        origin=np.concatenate([basis.origin for basis in bases]),
        fixed=block_diag(*(basis.fixed for basis in bases)),
        effects=block_diag(*(basis.effects for basis in bases)),
        scale_origin=np.concatenate([basis.scale_origin for basis in bases]),
        scale=block_diag(*(basis.scale for basis in bases)),
        robust=any(basis.robust for basis in bases),
        event=event,
        gaps=tuple(first + gap for first, basis in zip(first_columns, bases, strict=True) for gap in basis.gaps),
    )


def _noise_sigmas(model: Model) -> list[str]:
    return [name for part in model.noise_parts for name in model.named(part, Role.SD)]


def _check_support(model: Model, totals: _Totals, free: list[str]) -> None:
    """Refuse rows that are too few, or of the wrong kind, for the `free` parameters."""

    def estimates(*parts: str) -> bool:
        return any(name in free for part in parts for name in model.named(part))

    if totals.left + totals.right == totals.rows and free and not model.has_discrete:
        raise DataError("every response is censored, so nothing shows its scale")
    if totals.subjects == 1 and estimates("effects"):
        raise DataError("there is a single subject, so the variance between subjects cannot be estimated")
    estimates_noise = any(name in free for name in _noise_sigmas(model))
    if totals.rows == totals.subjects and estimates("effects", *model.process_parts) and estimates_noise:
        raise DataError("every subject has one row, so the subjects' own variation cannot be told from the noise")
    if not totals.followed and estimates(*model.process_parts):
        time = model.processes[0].time
        raise DataError(f"no subject has two different values of {time!r}, so no process can be fitted")
    if totals.rows <= len(free):
        raise DataError(f"{totals.rows} rows are too few for {len(free)} parameters")


def _least_squares(R: Floats, model: Model, held: Mapping[str, float], n: int) -> tuple[Floats, Floats, float]:
    """Return `Basis.fixed`, beta and the residuals' standard deviation, from the triangle of X beside y."""
    free = [i for i, name in enumerate(model.fixed_names) if name not in held]
    beta = np.array([held.get(name, 0.0) for name in model.fixed_names])
    response_norm = np.linalg.norm(R[:, -1])
    less_held_effects = R[:, -1] - R[:, :-1] @ beta
    R = triangle(R[:, free], less_held_effects[:, None])

    basis = np.zeros((len(beta), len(free)))
    basis[free] = whitener(R[:-1, :-1], [model.fixed_names[i] for i in free], n, "fixed-effects")
    if free:
        beta[free] = solve_triangular(R[:-1, :-1], R[:-1, -1])

    residual_norm = abs(R[-1, -1])
    sd = residual_norm / np.sqrt(n)
    if residual_norm <= _EXACT_FIT * response_norm:
        if not set(model.names) <= set(held):
            raise DataError("the response is constant, or the fixed effects fit it exactly: no variation is left")
        sd = held[_noise_sigmas(model)[0]] or 1.0
    if not 1 / _EXTREME < sd < _EXTREME:
        raise DataError(f"the response varies by about {sd:.0e}, too extreme to compute with; change its unit")
    return basis, beta, sd


def _holds(model: Model, block: str, held: Mapping[str, float]) -> bool:
    """Return whether any parameter that belongs to particular columns of a grouping factor's effects is held."""
    return any(name in held for role in (Role.SD, Role.CORR, Role.MU) for name in model.named(block, role))


def _triangle_of_terms(rows: Rows, columns: list[int]) -> Floats:
    assert rows.memberships
    return triangle(rows.memberships.Z[:, columns])


def _grouping_basis(pool: Pool[Rows], model: Model, name: str, held: Mapping[str, float], n: int) -> Floats:
    grouping = model.groupings[name]
    R = merged_triangle(pool.map(_triangle_of_terms, grouping.columns))
    return _effects_basis(R, grouping.effect_names, _holds(model, name, held), n)


def _effects_basis(R: Floats, names: tuple[str, ...], is_constrained: bool, n: int) -> Floats:
    """Return `Basis.effects`, from the triangle of D; or the same for a further grouping factor."""
    if not names:
        return np.empty((0, 0))
    if not is_constrained:
        return whitener(R, list(names), n, "random-effects")
    # What is held belongs to the user's columns, so they are scaled but not mixed.
    norms = np.linalg.norm(R, axis=0)
    norms = np.where(norms > 0, norms, np.sqrt(n))
    return np.diag(np.sqrt(n) / norms)


def _within_share(pool: Pool[Rows], totals: _Totals, beta: Floats, sd: float, in_time: bool) -> float:
    """Return the residuals' standard deviation within subjects, over `sd`."""
    degrees_of_freedom = totals.rows - totals.subjects
    if not degrees_of_freedom:
        return 1.0
    sum_of_squares = sum(pool.map(within_sum_of_squares, beta, in_time))
    return np.sqrt(sum_of_squares / degrees_of_freedom) / sd


def _process_units(pool: Pool[Rows], model: Model, span: float, gap: float) -> tuple[dict[str, float], ...]:
    """Return `Units.steps` and `Units.hints`."""
    steps = {}
    hints = {}
    for part, process in model.process_parts.items():
        step = process.default_step(gap) if process.max_step is None else process.max_step / span
        steps[part] = float(step)
        hints[part] = float(np.median(pool.map(process.size_hint, span)))
    return steps, hints


def _scale_basis(R: Floats, model: Model, held: Mapping[str, float], n: int) -> tuple[Floats, Floats, Floats]:
    """Return the centre of S, `Basis.scale_origin` and `Basis.scale`, from the triangle of a column of ones beside S.

    Centring keeps the noise's sigma apart from the terms. A sigma or a mu that is held must stay where they are zero.
    """
    (outcome,) = model.outcomes
    names = model.named("scale")
    origin = model.scale_coefficients({name: held.get(name, 0.0) for name in names})
    sigma_and_mu = model.named(outcome.noise_part, Role.SD) + model.named(outcome.noise_part, Role.MU)
    is_centred = not any(held.get(name) for name in sigma_and_mu)
    centre = np.zeros(len(origin))
    if is_centred and len(origin):
        centre = R[0, 1:] / R[0, 0]

    free = [i for i, name in enumerate(names) if name not in held]
    basis = np.zeros((len(origin), len(free)))
    if not free:
        return centre, origin, basis
    labels = [outcome.scale_names[i] for i in free]
    columns = [1 + i for i in free]
    if is_centred:
        labels.insert(0, "Intercept")
        columns.insert(0, 0)
    M = whitener(triangle(R[:, columns]), labels, n, "noise_scale")
    basis[free] = M[1:, 1:] if is_centred else M
    return centre, origin, basis
