"""Putting a wrapper's arrays together into the `Rows` of a model. `from_arrays.py` checks each array."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ngme.design import from_arrays
from ngme.design.follow_up import with_follow_up
from ngme.design.formula import part_of
from ngme.design.limits import check_size
from ngme.design.responses import Response, check_counts
from ngme.design.rows import Measurements, Rows, arrange
from ngme.design.visits import Visits, check_visits
from ngme.errors import DataError, ModelError, about, listed, naming
from ngme.spec import Spec, for_each_outcome
from ngme.tables.cells import spell
from ngme_core.codes import Floats, Ints


class ArrayInputs:
    """The arrays of all outcomes, checked. Each has the same n rows. `spec` has the noise's scale and the censoring.

    Each of the `groupings` is an `ngme.arrays.Grouping`. For a prediction, `kinds` are the fit's of each outcome.
    """

    def __init__(
        self,
        spec: Spec,
        responses: Mapping[str, Any],
        X: Any,
        subject: ArrayLike,
        D: Any,
        time: ArrayLike | None,
        groupings: Mapping[str, Any],
        kinds: Mapping[str, Response] | None = None,
    ) -> None:
        self._names = list(responses)
        self._specs = spec.by_outcome(self._names)
        self.kinds = dict(kinds or {})
        for name in self._names if kinds is None else ():
            with naming(name):
                self.kinds[name] = from_arrays.with_levels_of(Response.of(self._specs[name]), responses[name])
        first = responses[self._names[0]]
        self._n = len(first) if np.ndim(first) == 1 else len(from_arrays.checked_response(first))
        self._labels = from_arrays.checked_subjects(subject, self._n)
        self._has_time = time is not None
        self._time = np.zeros(self._n) if time is None else from_arrays.checked_numbers(time, "time", (self._n,))

        fixed = for_each_outcome(X, self._names, "X")
        effects = for_each_outcome(D, self._names, "D")
        self._outcomes = []
        for name, y in responses.items():
            with naming(name):
                self._outcomes.append(self._measurements(name, y, fixed[name], effects[name]))
        self._groupings = groupings
        self._terms = [self._terms_of(name, "Z") for name in self._names]
        self._repeated = spec.repeated
        check_size(
            self._n * len(responses),
            fixed=sum(outcome.X.shape[1] + outcome.S.shape[1] for outcome in self._outcomes),
            effects=sum(outcome.D.shape[1] for outcome in self._outcomes),
        )

    def _terms_of(self, outcome: str, what: str) -> dict[str, Floats]:
        """Return an outcome's "Z" or "Z_rate" of each grouping factor that it has. By default Z is an intercept."""
        terms = {}
        for name, grouping in self._groupings.items():
            if grouping.Z is None:
                terms[name] = np.full((self._n, 1), float(what == "Z"))
            elif for_each_outcome(grouping.Z, self._names, "Z")[outcome] is not None:
                given = for_each_outcome(getattr(grouping, what), self._names, what)[outcome]
                if given is None:
                    raise ModelError(f"the grouping {name!r} needs Z_rate, the rate of change of its Z")
                terms[name] = from_arrays.checked_numbers(given, f"the {what} of {name!r}", (self._n, None))
                if not terms[name].shape[1]:
                    raise DataError(f"the {what} of {name!r} has no columns")
        return terms

    def _side_by_side(self, matrices: Iterable[Floats]) -> Floats:
        return np.hstack([np.empty((self._n, 0)), *matrices])

    def visits(self) -> Visits | None:
        """Return those of any repeated measures."""
        if self._repeated is None:
            return None
        _, visits = from_arrays.checked_levels(self._repeated.visit, "visit", self._n)
        if self._repeated.by is None:
            return Visits.of(visits, ())
        return Visits.of(visits, from_arrays.checked_levels(self._repeated.by, "by", self._n)[1])

    def _cells(self, visits: Visits) -> Ints:
        """Return `Rows.cell` in the given order, for a fit with these visits."""

        def places(labels: ArrayLike, name: str, known: tuple[str, ...]) -> Ints:
            numbers, levels = from_arrays.checked_levels(labels, name, self._n)
            unknown = [level for level in levels if spell(level) not in known]
            if unknown:
                raise DataError(f"Repeated's {name} has {listed(unknown)}, and the fit had {listed(known)}")
            return np.array([known.index(spell(level)) for level in levels])[numbers.astype(np.int64)]

        arm = places(self._repeated.by, "by", visits.arms) if visits.arms else 0
        return arm * len(visits.visits) + places(self._repeated.visit, "visit", visits.visits)

    def _measurements(self, name: str, y: ArrayLike, X: ArrayLike, D: ArrayLike | None) -> Measurements:
        n = self._n
        spec = self._specs[name]
        response = self.kinds[name]
        if response.has_trials != (spec.trials is not None):
            raise ModelError("trials= must be given here if, and only if, the fit had it")
        if spec.upper is not None and (response.is_discrete or response.rounded):
            raise ModelError("upper= is for a continuous response that is not rounded")
        if spec.offset is not None and not response.is_discrete:
            raise ModelError("offset= is for a response that is not continuous")
        trials = offset = None
        if spec.trials is not None:
            trials = from_arrays.checked_numbers(spec.trials, "trials", (n,))
            check_counts(trials, "trials", from_arrays.rows_where)
        if spec.offset is not None:
            offset = from_arrays.checked_numbers(spec.offset, "offset", (n,))
        reading = from_arrays.checked_reading(response, y, spec, trials, n)
        return Measurements(
            X=from_arrays.with_cuts(from_arrays.checked_numbers(X, "X", (n, None)), response),
            D=from_arrays.optional_matrix(D, "D", n),
            S=from_arrays.noise_terms(spec.noise_scale, spec.weights, n),
            position=np.arange(n),
            trials=trials,
            offset=offset,
            **reading._asdict(),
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
        for (name, spec), outcome, terms in zip(self._specs.items(), self._outcomes, self._terms, strict=True):
            names[name] = from_arrays.column_names(outcome, spec.weights is not None, self.kinds[name])
            names[name].update({part_of(grouping): from_arrays.term_names(Z) for grouping, Z in terms.items()})
        return names

    def rows(self, origin: Any, visits: Visits | None, asked: int | None = None) -> Rows:
        """Return the rows that have a response, and all of the outcome that is `asked` for. `origin` is the walks'."""
        outcomes = []
        for number, outcome in enumerate(self._outcomes):
            is_kept = ~np.isnan(outcome.y) | (number == asked)
            outcomes.append(outcome if is_kept.all() else outcome.only(is_kept))
        if visits:
            cells = self._cells(visits)
            rows = arrange(outcomes, self._labels, (cells % len(visits.visits)).astype(float))
            rows = replace(rows, cell=cells[rows.position])
            check_visits(rows, visits)
        else:
            rows = arrange(outcomes, self._labels, self._time)
        rows = self._with_memberships(rows)
        if origin is None:
            return rows
        return rows.with_origin(float(from_arrays.checked_numbers(np.asarray(origin), "origin", ())))

    def _with_memberships(self, rows: Rows) -> Rows:
        factors = []
        for name in dict.fromkeys(name for terms in self._terms for name in terms):
            factors.append(from_arrays.checked_labels(self._groupings[name].labels, f"the grouping {name!r}", self._n))
            if factors[-1].isna().any():
                raise DataError(
                    f"the grouping {name!r} lacks a label in row {listed(np.flatnonzero(factors[-1].isna()))}"
                )
        everywhere = np.arange(self._n)
        return rows.with_memberships(
            [(self._side_by_side(terms.values()), everywhere) for terms in self._terms], factors
        )

    def with_clusters(self, rows: Rows, cluster: ArrayLike) -> Rows:
        labels = from_arrays.checked_labels(cluster, "cluster", self._n)
        return rows.with_clusters(labels, rows.subject_in(self._labels))

    def rates(self, outcome: int, X_rate: Any, D_rate: Any, needed_for: str) -> Floats:
        """Return the rates of change of an outcome's X, D and Z side by side, in the given order."""
        name = self._names[outcome]
        of_X = for_each_outcome(X_rate, self._names, "X_rate")[name]
        of_D = for_each_outcome(D_rate, self._names, "D_rate")[name]
        with naming(name):
            rates = from_arrays.checked_rates(self._outcomes[outcome], self.kinds[name], of_X, of_D, needed_for)
            of_Z = self._terms_of(name, "Z_rate")
            if any(of_Z[grouping].shape != Z.shape for grouping, Z in self._terms[outcome].items()):
                raise DataError("each Z_rate must have the shape of its Z")
        return self._side_by_side([*rates, *of_Z.values()])

    def with_event(self, rows: Rows, causes: Mapping[str, Any], X_rate: Any, D_rate: Any) -> Rows:
        """Add what a joint model needs to `rows`. Each of the `causes` is an `ngme.arrays.Event`."""
        signals = []
        for number, outcome in enumerate(self._outcomes):
            rates = self.rates(number, X_rate, D_rate, needed_for="an event")
            design = self._side_by_side([outcome.X, outcome.D, *self._terms[number].values()])
            signals.append(from_arrays.signal_history(rows, design, rates))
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
