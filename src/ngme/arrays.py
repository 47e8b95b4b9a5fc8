"""The interface for wrappers: arrays in, arrays out, and no formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ngme.data.design import Rows, arrange, check_size
from ngme.data.ids import as_ids, id_keys
from ngme.data.readers.frames import as_column
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine
from ngme.errors import DataError, ModelError, listed
from ngme.inference import options
from ngme.inference.control import Control
from ngme.inference.estimate import Estimate, estimate
from ngme.inference.likelihood import log_likelihood
from ngme.model.families import Family
from ngme.model.processes import Process
from ngme.prediction.distribution import predict_rows
from ngme.prediction.plan import target_of
from ngme.prediction.query import Query
from ngme.results.hypotheses import hypotheses_from
from ngme.results.wald import Errors, WaldTest, wald_test
from ngme_core.checks import floats
from ngme_core.codes import Floats

__all__ = ["ArrayFit", "fit"]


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


@dataclass(frozen=True)
class ArrayFit:
    """The arrays follow `names`: x0, x1, ... for the columns of X, and d0, d1, ... within the effects' names.

    The columns of `noise_scale` are s0, s1, ...
    """

    names: list[str]
    params: Floats
    bse: Floats
    mcse: Floats
    cov: Floats
    robust_cov: Floats
    converged: bool
    notes: list[str]  # why it has not converged, if so; then boundaries and switches
    _estimate: Estimate = field(repr=False)
    _rows: Rows = field(repr=False)
    _engine: Engine = field(repr=False)

    def loglik(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo error."""
        if self._estimate.loglik is not None:
            return self._estimate.loglik, 0.0
        return log_likelihood(LocalPool(self._rows), self._estimate, self._engine, False)

    def wald_test(self, contrasts: Any, robust: bool = False) -> WaldTest:
        """As `Fit.wald_test`. With a row of X's columns for each, its `contrasts` are marginal means or slopes."""
        errors = Errors(self._estimate, *((self.robust_cov, "robust") if robust else (self.cov, "observed")))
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
        particles: int = 1024,
        seed: int = 0,
        processes: str | Sequence[str] | None = None,
        noise_scale: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        left_censored: ArrayLike | None = None,
        right_censored: ArrayLike | None = None,
        uncertainty: bool = False,
    ) -> dict[str, Floats]:
        """The columns of `Fit.predict`, in the order of the rows. A NaN in y marks a row that is only predicted.

        target="rate" needs `X_rate`, and `D_rate` if there are random effects: the rates of change of X and D.
        A fit that had `noise_scale` or `weights` needs them here too.
        """
        model = self._estimate.model
        query = Query(
            kind,
            target,
            level,
            below,
            above,
            quantiles,
            draws,
            window,
            particles=particles,
            seed=seed,
            processes=processes,
            uncertainty=uncertainty,
        )
        query.check(model)
        rows = _rows(y, X, subject, D, time, model.processes, (noise_scale, weights, left_censored, right_censored))
        if (weights is not None) != model.weighted or rows.S.shape[1] != len(model.scale_names) + model.weighted:
            had = f"{len(model.scale_names)} columns in noise_scale, and {'' if model.weighted else 'no '}weights"
            raise DataError(f"the fit had {had}")
        if (rows.X.shape[1], rows.D.shape[1]) != (len(model.fixed_names), len(model.effect_names)):
            raise DataError(f"the fit had {len(model.fixed_names)} columns in X and {len(model.effect_names)} in D")
        if query.causal and time is None:
            raise ModelError(f"a {kind} needs time")
        slopes = None
        if target == "rate":
            if X_rate is None or (D_rate is None and model.effect_names):
                raise ModelError("target='rate' needs X_rate and D_rate, the rates of change of X and D")
            D_rate = rows.D if D_rate is None else D_rate
            slopes = (
                _numbers(X_rate, "X_rate", rows.X.shape)[rows.position],
                _numbers(D_rate, "D_rate", rows.D.shape)[rows.position],
            )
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
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    solver: str | None = None,
    control: Control | None = None,
) -> ArrayFit:
    """`ngme.fit` for y (n), X (n, p), subject labels (n), D (n, q) and time (n), in any order of rows.

    Every value must be finite. The name that `process` gives its time column is only a label here.
    `noise_scale` (n, s) has no column of ones. `weights`, `cluster` and the flags of censoring have a value a row.
    """
    processes = options.processes_from(process)
    engine = options.engine_from(solver, threads, processes)
    rows = _rows(y, X, subject, D, time, processes, (noise_scale, weights, left_censored, right_censored))
    if np.isnan(rows.y).any():
        raise DataError("y has a value that is missing or not finite; leave out its row")
    if cluster is not None:
        if np.shape(cluster) != rows.y.shape:
            raise DataError(f"cluster must have one label for each of the {len(rows.y)} values of y")
        rows = rows.with_clusters(id_keys(as_ids(pd.Series(as_column(cluster), name="cluster"))))
    widths = {
        "fixed": rows.X.shape[1],
        "effects": rows.D.shape[1],
        "noise_scale": rows.S.shape[1] - (weights is not None),
    }
    columns = {
        part: [f"{letter}{i}" for i in range(n)] for letter, (part, n) in zip("xds", widths.items(), strict=True)
    }
    columns |= {"noise_scale": ["Intercept", *columns["noise_scale"]]} | ({} if weights is None else {"weights": []})
    model = options.model_from(columns, effects, processes, noise, reml)
    held, first = options.values_from(fixed, model, "fixed"), options.values_from(start, model, "start")
    result = estimate(
        LocalPool(rows), model, held, first, options.control_from(control), engine, options.seed_from(seed), False
    )
    options.warn_if_unconverged(result)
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
        _engine=engine,
    )
