"""The interface for wrappers: arrays in, arrays out, and no formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ngme.data.design import Rows, arrange, check_size
from ngme.data.ids import as_ids
from ngme.data.readers.frames import as_column
from ngme.errors import DataError, ModelError
from ngme.inference import options
from ngme.inference.control import Control
from ngme.inference.estimate import Estimate, estimate
from ngme.inference.likelihood import log_likelihood
from ngme.inference.pool import LocalPool
from ngme.inference.shard import Engine
from ngme.model.families import Family
from ngme.model.processes import Process, Walk
from ngme.prediction.distribution import predict_rows
from ngme.prediction.plan import target_of
from ngme.prediction.query import Query
from ngme_core.checks import floats
from ngme_core.codes import Floats

__all__ = ["ArrayFit", "fit"]


def _numbers(value: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    try:
        return floats(value, name, shape)
    except (TypeError, ValueError) as error:
        raise DataError(str(error)) from None


def _rows(
    y: ArrayLike, X: ArrayLike, subject: ArrayLike, D: ArrayLike | None, time: ArrayLike | None, process: Process | None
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
    if process and time is None:
        raise ModelError("a model with a process needs time")
    X, D = _numbers(X, "X", (n, None)), _numbers(np.empty((n, 0)) if D is None else D, "D", (n, None))
    check_size(n, X.shape[1], D.shape[1])
    rows = arrange(
        y.astype(float), X, D, labels, _numbers(np.zeros(n) if time is None else time, "time", (n,)), np.arange(n)
    )
    given = process.origin if isinstance(process, Walk) else None
    return rows.with_origin(None if given is None else float(_numbers(np.asarray(given), "origin", ())))


@dataclass(frozen=True)
class ArrayFit:
    """The arrays follow `names`: x0, x1, ... for the columns of X, and d0, d1, ... within the effects' names."""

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
    ) -> dict[str, Floats]:
        """The columns of `Fit.predict`, in the order of the rows. A NaN in y marks a row that is only predicted.

        target="rate" needs `X_rate`, and `D_rate` if there are random effects: the rates of change of X and D.
        """
        model = self._estimate.model
        query = Query(kind, target, level, below, above, quantiles, draws, window, particles=particles, seed=seed)
        query.check(model)
        rows = _rows(y, X, subject, D, time, model.process)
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
    process: Process | None = None,
    effects: Family | str = "normal",
    noise: Family | str = "normal",
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    solver: str | None = None,
    control: Control | None = None,
) -> ArrayFit:
    """`ngme.fit` for y (n), X (n, p), subject labels (n), D (n, q) and time (n), in any order of rows.

    Every value must be finite. The name that `process` gives its time column is only a label here.
    """
    options.check_process(process)
    engine, rows = options.engine_from(solver, threads, process), _rows(y, X, subject, D, time, process)
    if np.isnan(rows.y).any():
        raise DataError("y has a value that is missing or not finite; leave out its row")
    columns = [[f"{letter}{i}" for i in range(matrix.shape[1])] for letter, matrix in (("x", rows.X), ("d", rows.D))]
    model = options.model_from(columns[0], columns[1], effects, process, noise)
    held, first = options.values_from(fixed, model, "fixed"), options.values_from(start, model, "start")
    result = estimate(
        LocalPool(rows), model, held, first, options.control_from(control), engine, options.seed_from(seed), False
    )
    options.warn_if_unconverged(result)
    return ArrayFit(
        names=result.model.names,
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
