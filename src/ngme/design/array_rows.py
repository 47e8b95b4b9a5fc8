"""Putting a wrapper's arrays together into the `Rows` of a model. `from_arrays.py` checks each array."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ngme.design import from_arrays
from ngme.design.follow_up import with_follow_up
from ngme.design.limits import check_size
from ngme.design.rows import Measurements, Rows, arrange
from ngme.errors import DataError, ModelError, about, naming
from ngme.spec import Spec, for_each_outcome
from ngme_core.codes import Floats


class ArrayInputs:
    """The arrays of all outcomes, checked. Each has the same n rows. `spec` has the noise's scale and the censoring."""

    def __init__(
        self, spec: Spec, responses: Mapping[str, Any], X: Any, subject: ArrayLike, D: Any, time: ArrayLike | None
    ) -> None:
        self._names = list(responses)
        self._specs = spec.by_outcome(self._names)
        self._n = len(from_arrays.checked_response(responses[self._names[0]]))
        self._labels = from_arrays.checked_subjects(subject, self._n)
        self._has_time = time is not None
        self._time = np.zeros(self._n) if time is None else from_arrays.checked_numbers(time, "time", (self._n,))

        fixed = for_each_outcome(X, self._names, "X")
        effects = for_each_outcome(D, self._names, "D")
        self._outcomes = []
        for name, y in responses.items():
            with naming(name):
                self._outcomes.append(self._measurements(self._specs[name], y, fixed[name], effects[name]))
        check_size(
            self._n * len(responses),
            fixed=sum(outcome.X.shape[1] + outcome.S.shape[1] for outcome in self._outcomes),
            effects=sum(outcome.D.shape[1] for outcome in self._outcomes),
        )

    def _measurements(self, spec: Spec, y: ArrayLike, X: ArrayLike, D: ArrayLike | None) -> Measurements:
        n = self._n
        response = from_arrays.checked_response(y)
        if len(response) != n:
            raise DataError(f"y must have {n} values, as the first outcome does, with NaN for any that is missing")
        return Measurements(
            y=response,
            X=from_arrays.checked_numbers(X, "X", (n, None)),
            D=from_arrays.optional_matrix(D, "D", n),
            S=from_arrays.noise_terms(spec.noise_scale, spec.weights, n),
            side=from_arrays.censored_sides(spec.left_censored, spec.right_censored, n),
            position=np.arange(n),
        )

    def check_responses(self, may_be_missing: bool) -> None:
        """For a fit."""
        for name, outcome in zip(self._names, self._outcomes, strict=True):
            is_missing = np.isnan(outcome.y)
            if is_missing.any() and not may_be_missing:
                raise DataError(about(name, "y has a value that is missing or not finite; leave out its row"))
            if is_missing.all():
                raise DataError(about(name, "every value of y is missing"))

    def column_names(self) -> dict[str, dict[str, list[str]]]:
        """Return `from_arrays.column_names` for each outcome."""
        names = {}
        for (name, spec), outcome in zip(self._specs.items(), self._outcomes, strict=True):
            names[name] = from_arrays.column_names(outcome, weighted=spec.weights is not None)
        return names

    def rows(self, origin: Any, asked: int | None = None) -> Rows:
        """Return the rows that have a response, and all of the outcome that is `asked` for. `origin` is the walks'."""
        outcomes = []
        for number, outcome in enumerate(self._outcomes):
            is_kept = ~np.isnan(outcome.y) | (number == asked)
            outcomes.append(outcome if is_kept.all() else Measurements._make(array[is_kept] for array in outcome))
        rows = arrange(outcomes, self._labels, self._time)
        if origin is None:
            return rows
        return rows.with_origin(float(from_arrays.checked_numbers(np.asarray(origin), "origin", ())))

    def with_clusters(self, rows: Rows, cluster: ArrayLike) -> Rows:
        labels = from_arrays.checked_labels(cluster, "cluster", self._n)
        return rows.with_clusters(labels, rows.subject_in(self._labels))

    def rates(self, outcome: int, X_rate: Any, D_rate: Any, needed_for: str) -> tuple[Floats, Floats]:
        """Return the rates of change of an outcome's X and D, in the given order."""
        name = self._names[outcome]
        of_X = for_each_outcome(X_rate, self._names, "X_rate")[name]
        of_D = for_each_outcome(D_rate, self._names, "D_rate")[name]
        with naming(name):
            return from_arrays.checked_rates(self._outcomes[outcome], of_X, of_D, needed_for)

    def with_event(self, rows: Rows, causes: Mapping[str, Any], X_rate: Any, D_rate: Any) -> Rows:
        """Add what a joint model needs to `rows`. Each of the `causes` is an `ngme.arrays.Event`."""
        signals = []
        for number, outcome in enumerate(self._outcomes):
            rates = self.rates(number, X_rate, D_rate, needed_for="an event")
            signals.append(from_arrays.signal_history(rows, outcome, rates))
        if not self._has_time:
            raise ModelError("a joint model needs time, and an ngme.arrays.Event")

        subject = rows.subject_in(self._labels)
        recorded = {}
        for name, cause in causes.items():
            recorded[name] = from_arrays.recorded_cause(
                rows,
                subject,
                self._time,
                entry=cause.entry,
                end=cause.end,
                happened=cause.happened,
                covariates=cause.covariates,
                strata=cause.strata,
            )
        return with_follow_up(rows, recorded, tuple(signals))
