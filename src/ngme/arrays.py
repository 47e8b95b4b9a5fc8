"""The interface for wrappers: arrays in, arrays out, and no formula."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ngme.design.between import extrapolated
from ngme.design.follow_up import follow_up_of, outcomes
from ngme.design.limits import check_size
from ngme.design.rows import Rows, arrange
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine
from ngme.errors import DataError, ModelError, listed
from ngme.inference import options
from ngme.inference.corrected import small_sample_of
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import fit_rows
from ngme.inference.likelihood import log_likelihood
from ngme.model.families import Family
from ngme.model.processes import Process
from ngme.prediction.distribution import predict_rows
from ngme.prediction.plan import target_of
from ngme.prediction.query import PARTICLES, Query
from ngme.reports.hypotheses import hypotheses_from
from ngme.reports.wald import SMALL_SAMPLE, Errors, WaldTest, wald_test
from ngme.spec import Control, Spec
from ngme.tables.ids import as_ids, id_keys
from ngme.tables.readers.frames import as_column
from ngme_core.checks import floats
from ngme_core.codes import Floats

__all__ = ["ArrayFit", "Event", "fit"]


@dataclass(frozen=True, eq=False)
class Event:
    """`ngme.Event` for arrays. Each array has a value for each row, the same throughout a subject.

    Args:
        happened: 1 for an event at `end`, and 0 for a subject who was last seen then. Predictions need neither.
        end: The time at which follow-up ended.
        covariates: (n, w), with no column of ones.
        association: `"value"`, `"rate"` or a list of both.
        baseline: `"piecewise"` or `"weibull"`.
        entry: The time from which a subject was at risk. By default 0.
    """

    happened: ArrayLike | None = None
    end: ArrayLike | None = None
    covariates: ArrayLike | None = None
    _: KW_ONLY
    association: str | Sequence[str] = "value"
    baseline: str = "piecewise"
    entry: ArrayLike | None = None


def _numbers(value: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    try:
        return floats(value, name, shape)
    except (TypeError, ValueError) as error:
        raise DataError(str(error)) from None


def _flags(value: ArrayLike | None, name: str, n: int) -> Floats:
    flags = np.zeros(n) if value is None else _numbers(value, name, (n,))
    if not np.isin(flags, (0, 1)).all():
        raise DataError(f"{name} must be true or false in every row")
    return flags


def _observation(
    n: int, noise_scale: ArrayLike | None, weights: ArrayLike | None, left: ArrayLike | None, right: ArrayLike | None
) -> tuple[Floats, Floats]:
    """S and the sides of `Rows`."""
    S = np.empty((n, 0)) if noise_scale is None else _numbers(noise_scale, "noise_scale", (n, None))
    if weights is not None:
        weights = _numbers(weights, "weights", (n,))
        if (weights <= 0).any():
            raise DataError(f"weights must be positive, and are not in row {listed(np.flatnonzero(weights <= 0))}")
        S = np.column_stack([S, -np.log(weights) / 2])
    below, above = _flags(left, "left_censored", n), _flags(right, "right_censored", n)
    if (below * above).any():
        raise DataError(f"the response is censored on both sides in row {listed(np.flatnonzero(below * above))}")
    return S, above - below


def _rows(
    y: ArrayLike,
    X: ArrayLike,
    subject: ArrayLike,
    D: ArrayLike | None,
    time: ArrayLike | None,
    processes: Sequence[Process],
    observation: tuple[ArrayLike | None, ...],
) -> Rows:
    """A NaN or a masked value in y passes."""
    y = np.ma.filled(y.astype(float), np.nan) if isinstance(y, np.ma.MaskedArray) else np.asarray(y)
    missing = np.isnan(y) if y.dtype.kind == "f" else np.zeros(y.shape, bool)
    n = len(_numbers(np.where(missing, 0, y) if missing.any() else y, "y", (None,)))
    labels = as_ids(pd.Series(as_column(subject), name="subject")) if np.shape(subject) == (n,) else None
    if not n or labels is None or labels.isna().any():
        raise DataError(
            f"subject must have one label for each of the {n} values of y, with none missing, and y at least one"
        )
    if processes and time is None:
        raise ModelError("a model with a process needs time")
    X, D = _numbers(X, "X", (n, None)), _numbers(np.empty((n, 0)) if D is None else D, "D", (n, None))
    S, side = _observation(n, *observation)
    check_size(n, X.shape[1] + S.shape[1], D.shape[1])
    time = _numbers(np.zeros(n) if time is None else time, "time", (n,))
    rows, given = arrange(y.astype(float), X, D, labels, time, np.arange(n), S, side), options.origin_of(processes)
    return rows.with_origin(None if given is None else float(_numbers(np.asarray(given), "origin", ())))


def _slopes(rows: Rows, X_rate: ArrayLike | None, D_rate: ArrayLike | None, use: str) -> tuple[Floats, Floats]:
    if X_rate is None or (D_rate is None and rows.D.shape[1]):
        raise ModelError(f"{use} needs X_rate and D_rate, the rates of change of X and D")
    X, D = (
        _numbers(X_rate, "X_rate", rows.X.shape),
        _numbers(rows.D if D_rate is None else D_rate, "D_rate", rows.D.shape),
    )
    return X[rows.position], D[rows.position]


def _with_event(rows: Rows, event: Any, time: ArrayLike | None, slopes: tuple[Floats, Floats]) -> Rows:
    if not isinstance(event, Event) or time is None:
        raise ModelError("a joint model needs time, and an ngme.arrays.Event")
    n, given = len(rows.y), {"entry": event.entry, "end": event.end, "happened": event.happened}
    columns = [np.full(n, np.nan) if own is None else _numbers(own, name, (n,)) for name, own in given.items()]
    W = np.empty((n, 0)) if event.covariates is None else _numbers(event.covariates, "covariates", (n, None))
    check_size(n, W.shape[1], 0)
    names = [*given, *(f"the covariate w{i}" for i in range(W.shape[1]))]
    outcome = outcomes(rows, np.column_stack([*columns, W])[rows.position], names)
    carried = np.column_stack([rows.time, rows.X, rows.D, *slopes])
    return replace(rows, outcome=outcome, carried=carried, between=extrapolated)


def _column_names(rows: Rows, weighted: bool) -> dict[str, list[str]]:
    """For each part of the design, as a formula would have them."""

    def numbered(letter: str, count: int) -> list[str]:
        return [f"{letter}{i}" for i in range(count)]

    names = {
        "fixed": numbered("x", rows.X.shape[1]),
        "effects": numbered("d", rows.D.shape[1]),
        "noise_scale": ["Intercept", *numbered("s", rows.S.shape[1] - weighted)],
    }
    if weighted:
        names["weights"] = []
    if rows.outcome is not None:
        names["event_terms"] = ["Intercept", *numbered("w", follow_up_of(rows).W.shape[1])]
    return names


@dataclass(frozen=True)
class ArrayFit:
    """The result of `ngme.arrays.fit`. Its arrays follow `names`.

    Attributes:
        names: Of the parameters. The columns of X are x0, x1, ..., those of D d0, ..., those of `noise_scale` s0, ...
            and the event's covariates w0, ...
        params: The estimates.
        bse: Their standard errors.
        mcse: Their Monte Carlo errors.
        cov: Their covariance, from the observed information.
        robust_cov: The sandwich over subjects or clusters.
        converged: Whether the fit reached a maximum.
        notes: Why it has not converged, if so; then boundaries and switches of family.
    """

    names: list[str]
    params: Floats
    bse: Floats
    mcse: Floats
    cov: Floats
    robust_cov: Floats
    converged: bool
    notes: list[str]
    _estimate: Estimate = field(repr=False)
    _rows: Rows = field(repr=False)
    _engine: Engine = field(repr=False)

    def loglik(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo error."""
        if self._estimate.loglik is not None:
            return self._estimate.loglik, 0.0
        return log_likelihood(LocalPool(self._rows), self._estimate, self._engine, False)

    def wald_test(self, contrasts: Any, robust: bool = False, small_sample: bool = False) -> WaldTest:
        """As `Fit.wald_test`.

        Args:
            contrasts: With a row of X's columns for each, they are marginal means or slopes.
            robust: Use `robust_cov`.
            small_sample: Use the sandwich with a small-sample correction, and its degrees of freedom.
        """
        errors = Errors(self._estimate, *((self.robust_cov, "robust") if robust else (self.cov, "observed")))
        if small_sample:
            found = self._estimate.small_sample or small_sample_of(LocalPool(self._rows), self._estimate, self._engine)
            errors = Errors(replace(self._estimate, small_sample=found), found.covariance, SMALL_SAMPLE)
        return wald_test(errors, hypotheses_from(contrasts, self.names, len(self._estimate.beta)))

    def predict(
        self,
        y: ArrayLike,
        X: ArrayLike,
        subject: ArrayLike,
        D: ArrayLike | None = None,
        time: ArrayLike | None = None,
        *,
        kind: str = "smooth",
        target: str = "signal",
        X_rate: ArrayLike | None = None,
        D_rate: ArrayLike | None = None,
        below: float | None = None,
        above: float | None = None,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: int = 0,
        window: float | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
        processes: str | Sequence[str] | None = None,
        noise_scale: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        left_censored: ArrayLike | None = None,
        right_censored: ArrayLike | None = None,
        uncertainty: bool = False,
        event: Event | None = None,
        horizon: float | Sequence[float] | None = None,
    ) -> dict[str, Floats]:
        """The columns of `Fit.predict`, in the order of the rows.

        The rows are given as to `ngme.arrays.fit`, and the options are those of `Fit.predict`. A NaN in y marks a row
        that is only predicted. A fit that had `noise_scale`, `weights` or an `event` needs them here too.

        Args:
            X_rate: The rate of change of X, for `target="rate"` or an event.
            D_rate: The same for D, if there are random effects.
            horizon: For a nowcast of a joint model, add the `event_probability` within it.
        """
        model, asked = self._estimate.model, (kind, target, level, below, above, quantiles, draws, window)
        query = Query(*asked, {}, None, particles, seed, processes, uncertainty=uncertainty, horizon=horizon)
        if query.horizons and (kind != "nowcast" or uncertainty):
            raise ModelError("horizon= goes with kind='nowcast', and not with uncertainty=True")
        query.check(model)
        rows = _rows(y, X, subject, D, time, model.processes, (noise_scale, weights, left_censored, right_censored))
        if (weights is not None) != model.weighted or rows.S.shape[1] != len(model.scale_names) + model.weighted:
            had = f"{len(model.scale_names)} columns in noise_scale, and {'' if model.weighted else 'no '}weights"
            raise DataError(f"the fit had {had}")
        if (rows.X.shape[1], rows.D.shape[1]) != (len(model.fixed_names), len(model.effect_names)):
            raise DataError(f"the fit had {len(model.fixed_names)} columns in X and {len(model.effect_names)} in D")
        if query.causal and time is None:
            raise ModelError(f"a {kind} needs time")
        if model.event and kind != "population":
            rows = _with_event(rows, event, time, _slopes(rows, X_rate, D_rate, "an event"))
            if follow_up_of(rows).W.shape[1] != len(model.event.covariates):
                raise DataError(f"the fit's event had {len(model.event.covariates)} covariates")
        slopes = _slopes(rows, X_rate, D_rate, "target='rate'") if target == "rate" else None
        limit = below if above is None else above
        threshold = np.full(len(rows.y), np.nan if limit is None else _numbers(limit, "the threshold", ()))
        wanted = target_of(rows, self._estimate, query, slopes, threshold)
        columns = predict_rows(rows, wanted, self._estimate, query, self._engine.thread_count, False)
        order = np.argsort(rows.position)
        return {name: values[order] for name, values in columns.items() if name != "log_density"}


def fit(
    y: ArrayLike,
    X: ArrayLike,
    subject: ArrayLike,
    D: ArrayLike | None = None,
    time: ArrayLike | None = None,
    *,
    process: Process | Sequence[Process] | None = None,
    effects: Family | str = "normal",
    noise: Family | str = "normal",
    noise_scale: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    left_censored: ArrayLike | None = None,
    right_censored: ArrayLike | None = None,
    reml: bool = False,
    cluster: ArrayLike | None = None,
    event: Event | None = None,
    X_rate: ArrayLike | None = None,
    D_rate: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    solver: str | None = None,
    control: Control | None = None,
    progress: bool | None = False,
) -> ArrayFit:
    """`ngme.fit` for arrays, in any order of rows. Every value must be finite. The other options are `ngme.fit`'s.

    Args:
        y: The responses (n).
        X: The columns of the fixed effects (n, p).
        subject: A label for each row.
        D: The columns of the random effects (n, q).
        time: For a process or an event (n). The name that `process` gives its time column is only a label here.
        noise_scale: (n, s), with no column of ones.
        weights: A value for each row.
        left_censored: True or false for each row.
        right_censored: Likewise.
        cluster: A label for each row.
        event: An `ngme.arrays.Event`.
        X_rate: For an event, the rate of change of X, at which each row goes on until the next. A column whose rate
            is 0 is carried forward.
        D_rate: The same for D.

    Examples:
        >>> X = np.column_stack([np.ones(len(data)), data["years"]])
        >>> found = ngme.arrays.fit(np.log(data["bili"]), X, data["id"], D=X)
        >>> found.params[:2].round(3).tolist()
        [0.496, 0.177]
    """
    spec = Spec.of(locals())
    processes = options.processes_from(process)
    rows = _rows(y, X, subject, D, time, processes, (noise_scale, weights, left_censored, right_censored))
    if np.isnan(rows.y).any():
        raise DataError("y has a value that is missing or not finite; leave out its row")
    if cluster is not None:
        if np.shape(cluster) != rows.y.shape:
            raise DataError(f"cluster must have one label for each of the {len(rows.y)} values of y")
        rows = rows.with_clusters(id_keys(as_ids(pd.Series(as_column(cluster), name="cluster"))))
    if event is not None:
        rows = _with_event(rows, event, time, _slopes(rows, X_rate, D_rate, "an event"))
        if event.happened is None or event.end is None:
            raise ModelError("a fit needs the event's `happened` and `end`")
    result, recipe = fit_rows(spec, LocalPool(rows), _column_names(rows, weights is not None))
    return ArrayFit(
        names=list(result.model.names),
        params=result.params.copy(),
        bse=np.sqrt(np.diag(result.covariance).clip(0)),
        mcse=result.mcse,
        cov=result.covariance,
        robust_cov=result.robust_covariance,
        converged=result.failure is None,
        notes=[*([f"Not converged: {result.failure}."] if result.failure else []), *result.notes],
        _estimate=result,
        _rows=rows,
        _engine=recipe.engine,
    )
