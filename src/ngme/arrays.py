"""The interface for wrappers: arrays in, arrays out, and no formula."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ngme.design import from_arrays
from ngme.design.array_rows import ArrayInputs
from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine
from ngme.errors import DataError, ModelError, about, listed, naming
from ngme.inference import options
from ngme.inference.corrected import small_sample_of
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import fit_rows
from ngme.inference.flat import Flat
from ngme.inference.kenward_roger import KenwardRoger, kenward_roger
from ngme.inference.likelihood import log_likelihood
from ngme.model.event import Association
from ngme.model.families import Family
from ngme.model.model import Model, Outcome
from ngme.model.processes import Process
from ngme.model.repeated import Repeated
from ngme.prediction.discrete import predict_outcome
from ngme.prediction.plan import target_of
from ngme.prediction.query import PARTICLES, Query, cause_named
from ngme.reports.covariance import Errors, check_sandwich, kenward_roger_errors, small_sample_errors, standard_errors
from ngme.reports.hypotheses import hypotheses_about
from ngme.reports.levels import level_effects
from ngme.reports.summarising import fit_notes
from ngme.reports.wald import WaldTest, wald_test
from ngme.spec import ONLY_CAUSE, ByOutcome, Control, Spec, check_names, named_outcomes, outcome_number
from ngme_core.codes import Floats

__all__ = ["ArrayFit", "Event", "Grouping", "fit"]

_AN_EVENT = "ngme.arrays.Event(happened, end)"


@dataclass(frozen=True, eq=False)
class Event:
    """`ngme.Event` for arrays. Each array has a value for each row, and all but the covariates one for each subject.

    Args:
        happened: 1 for an event at `end`, and 0 for a subject who was last seen then. Predictions need neither.
        end: The time at which follow-up ended.
        covariates: (n, w), with no column of ones. Each row's hold from its time until the subject's next row.
        association: `"value"`, `"rate"` or a list of both; or a dict of those, by outcome.
        baseline: `"piecewise"` or `"weibull"`.
        entry: The time from which a subject was at risk. By default 0.
        strata: A label for each row. Each has its own baseline.
    """

    happened: ArrayLike | None = None
    end: ArrayLike | None = None
    covariates: ArrayLike | None = None
    _: KW_ONLY
    association: Association = "value"
    baseline: str = "piecewise"
    entry: ArrayLike | None = None
    strata: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Grouping:
    """A grouping factor beside the subject, such as the site, with Normal effects.

    Args:
        labels: One for each row.
        Z: The columns of its effects (n, k), which are named z0, z1, ... By default a column of ones.
        Z_rate: Their rates of change, wherever `X_rate` is needed.
    """

    labels: ArrayLike
    Z: ByOutcome[ArrayLike | None] = None
    Z_rate: ByOutcome[ArrayLike | None] = None


@dataclass(frozen=True)
class ArrayFit:
    """The result of `ngme.arrays.fit`. Its arrays follow `names`.

    Attributes:
        names: Of the parameters. The columns of X are x0, x1, ..., those of D d0, ..., those of `noise_scale` s0, ...
            and the event's covariates w0, ... Named outcomes and causes put their names first, as in `ngme.fit`.
        params: The estimates.
        bse: Their standard errors.
        mcse: Their Monte Carlo errors.
        cov: Their covariance, from the observed information.
        robust_cov: The sandwich over subjects or clusters. It is NaN with `groupings`.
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
    _offsets: tuple[str, ...] = field(default=(), repr=False)  # the outcomes that had one

    @cached_property
    def _kenward_roger(self) -> KenwardRoger:
        return kenward_roger(LocalPool(self._rows), self._estimate, self._engine)

    def loglik(self) -> tuple[float, float]:
        """The log-likelihood and its Monte Carlo error.

        Examples:
            >>> X = np.column_stack([np.ones(len(data)), data["years"]])
            >>> value, error = ngme.arrays.fit(np.log(data["bili"]), X, data["id"], D=X).loglik()
            >>> round(value, 1)
            -1525.9
        """
        if self._estimate.loglik is not None:
            return self._estimate.loglik, 0.0
        return log_likelihood(LocalPool(self._rows), self._estimate, self._engine, False)

    def random_effects_of(self, factor: str | None = None) -> tuple[list[str], Floats, Floats]:
        """The labels of a grouping's levels as text, their effects (levels, k), and the errors of those.

        Args:
            factor: Which one, if there are several.

        Examples:
            >>> X = np.column_stack([np.ones(len(data)), data["years"]])
            >>> result = ngme.arrays.fit(np.log(data["bili"]), X, data["id"], D=X, groupings={"site": data["id"] % 10})
            >>> labels, effects, errors = result.random_effects_of("site")
            >>> effects.shape
            (10, 1)
        """
        table = level_effects(self._estimate, factor, alpha=0.05)
        return list(map(str, table.index)), table["estimate"].to_numpy(), table["se"].to_numpy()

    def wald_test(
        self, contrasts: Any, robust: bool = False, small_sample: bool = False, *, kenward_roger: bool = False
    ) -> WaldTest:
        """As `Fit.wald_test`.

        Args:
            contrasts: With a row of X's columns for each, they are marginal means or slopes.
            robust: Use `robust_cov`.
            small_sample: Use the sandwich with a small-sample correction, and its degrees of freedom.
            kenward_roger: For a REML fit, use Kenward and Roger's correction.

        Examples:
            >>> X = np.column_stack([np.ones(len(data)), data["years"]])
            >>> result = ngme.arrays.fit(np.log(data["bili"]), X, data["id"], D=X)
            >>> result.wald_test([[1, 5]]).contrasts["estimate"].round(2).tolist()  # the mean at 5 years
            [1.38]
        """
        estimate = self._estimate
        if robust or small_sample:
            check_sandwich(estimate)
            if kenward_roger:
                raise ModelError("kenward_roger corrects the model's own errors, and not the sandwich")
        if kenward_roger:
            errors = kenward_roger_errors(estimate, self._kenward_roger)
        elif small_sample:
            correction = estimate.small_sample or small_sample_of(LocalPool(self._rows), estimate, self._engine)
            errors = small_sample_errors(estimate, correction)
        elif robust:
            errors = Errors(estimate, self.robust_cov, "robust")
        else:
            errors = Errors(estimate, self.cov, "observed")
        return wald_test(errors, hypotheses_about(estimate.model, contrasts))

    def predict(
        self,
        y: ByOutcome[ArrayLike],
        X: ByOutcome[ArrayLike],
        subject: ArrayLike,
        D: ByOutcome[ArrayLike | None] = None,
        time: ArrayLike | None = None,
        *,
        kind: str = "smooth",
        target: str = "signal",
        X_rate: ByOutcome[ArrayLike | None] = None,
        D_rate: ByOutcome[ArrayLike | None] = None,
        below: float | None = None,
        above: float | None = None,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: int = 0,
        window: float | None = None,
        particles: int = PARTICLES,
        seed: int = 0,
        processes: str | Sequence[str] | None = None,
        noise_scale: ByOutcome[ArrayLike | None] = None,
        weights: ByOutcome[ArrayLike | None] = None,
        left_censored: ByOutcome[ArrayLike | None] = None,
        right_censored: ByOutcome[ArrayLike | None] = None,
        uncertainty: bool = False,
        event: Event | Mapping[str, Event] | None = None,
        horizon: float | Sequence[float] | None = None,
        outcome: str | None = None,
        cause: str | None = None,
        groupings: Mapping[str, Grouping | ArrayLike] | None = None,
        repeated: Repeated | None = None,
        upper: ByOutcome[ArrayLike | None] = None,
        trials: ByOutcome[ArrayLike | None] = None,
        offset: ByOutcome[ArrayLike | None] = None,
    ) -> dict[str, Floats]:
        """The columns of `Fit.predict`, in the order of the rows.

        The rows are given as to `ngme.arrays.fit`, and the options are those of `Fit.predict`. A NaN in y marks a row
        that is only predicted. A fit that had `noise_scale`, `weights`, `trials`, an `offset`, `groupings`,
        `repeated` or an `event` needs them here too.

        Args:
            X_rate: The rate of change of X, for `target="rate"` or an event.
            D_rate: The same for D, if there are random effects.
            horizon: For a nowcast of a joint model, add the `event_probability` within it.
            outcome: Which one to predict, if there are several.
            cause: Give that probability for this cause. By default it is that of any.

        Examples:
            >>> y, X = np.log(data["bili"]), np.column_stack([np.ones(len(data)), data["years"]])
            >>> result = ngme.arrays.fit(y, X, data["id"], D=X)
            >>> result.predict(y, X, data["id"], D=X, time=data["years"], kind="nowcast")["mean"].shape
            (1945,)
        """
        estimate = self._estimate
        model = estimate.model
        names = [own.name for own in model.outcomes]
        query = Query(
            kind=kind,
            target=target,
            level=level,
            below=below,
            above=above,
            quantiles=quantiles,
            draws=draws,
            window=window,
            particles=particles,
            seed=seed,
            processes=processes,
            uncertainty=uncertainty,
            horizon=horizon,
            outcome=outcome_number(outcome, names),
            cause=cause_named(model, cause),
        )
        if query.horizons and (kind != "nowcast" or uncertainty):
            raise ModelError("horizon= goes with kind='nowcast', and not with uncertainty=True")
        query.check(model)

        if (repeated is None) != (model.repeated is None):
            raise ModelError("repeated= must be given here if, and only if, the fit had it")
        if time is None and (query.is_causal or model.processes) and not model.repeated:
            raise ModelError(f"a {kind} needs time" if query.is_causal else "a model with a process needs time")
        spec = Spec(
            noise_scale=noise_scale,
            weights=weights,
            left_censored=left_censored,
            right_censored=right_censored,
            event=event,
            repeated=repeated,
            upper=upper,
            trials=trials,
            offset=offset,
        )
        for name, own in spec.by_outcome(names).items():
            if own.offset is None and name in self._offsets:
                raise ModelError(about(name, "the fit had an offset, so a prediction needs offset= too"))
            if own.offset is not None and name not in self._offsets:
                raise ModelError(about(name, "the fit had no offset, so a prediction takes no offset="))
        responses = _in_order(y, names, "outcomes")
        kinds = {own.name: own.response for own in model.outcomes}
        inputs = ArrayInputs(spec, responses, X, subject, D, time, _groupings(groupings, model), kinds)
        _check_columns_match(inputs, model)
        visits = model.repeated.labels if model.repeated else None
        rows = inputs.rows(options.origin_of(model.processes), visits, query.outcome)
        if model.causes and kind != "population":
            causes = options.causes_from(spec, names, Event, example=_AN_EVENT)
            if not causes:
                raise ModelError("a joint model needs time, and an ngme.arrays.Event")
            causes = _in_order(causes, [hazard.name for hazard in model.causes], "causes")
            rows = inputs.with_event(rows, causes, X_rate, D_rate)
            _check_covariates_match(rows, model)

        asking = np.flatnonzero(rows.outcome == query.outcome)
        positions = rows.position[asking]
        flat = Flat(estimate, has_new_levels=True)
        rates = None
        if target == "rate":
            rates = inputs.rates(query.outcome, X_rate, D_rate, needed_for="target='rate'")[positions]
            rates = flat.design(query.outcome, rates, flat.levels(rows)[asking])
        rows = flat.rows(rows)
        thresholds = np.full(len(asking), _threshold(below, above))
        predicted = target_of(rows, asking, flat.estimate, query, rates, thresholds)
        columns = predict_outcome(rows, predicted, flat.estimate, query, self._engine.thread_count, False)

        given_order = np.argsort(positions)
        return {name: values[given_order] for name, values in columns.items() if name != "log_density"}


def fit(
    y: ByOutcome[ArrayLike],
    X: ByOutcome[ArrayLike],
    subject: ArrayLike,
    D: ByOutcome[ArrayLike | None] = None,
    time: ArrayLike | None = None,
    *,
    response: ByOutcome[str] = "continuous",
    link: ByOutcome[str | None] = None,
    process: ByOutcome[Process | Sequence[Process] | None] = None,
    shared: Process | None = None,
    effects: Family | str = "normal",
    noise: ByOutcome[Family | str] = "normal",
    groupings: Mapping[str, Grouping | ArrayLike] | None = None,
    repeated: Repeated | None = None,
    noise_scale: ByOutcome[ArrayLike | None] = None,
    weights: ByOutcome[ArrayLike | None] = None,
    left_censored: ByOutcome[ArrayLike | None] = None,
    right_censored: ByOutcome[ArrayLike | None] = None,
    rounded: ByOutcome[float | None] = None,
    upper: ByOutcome[ArrayLike | None] = None,
    trials: ByOutcome[ArrayLike | None] = None,
    offset: ByOutcome[ArrayLike | None] = None,
    reml: bool = False,
    cluster: ArrayLike | None = None,
    event: Event | Mapping[str, Event] | None = None,
    X_rate: ByOutcome[ArrayLike | None] = None,
    D_rate: ByOutcome[ArrayLike | None] = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    solver: str | None = None,
    control: Control | None = None,
    progress: bool | None = False,
) -> ArrayFit:
    """`ngme.fit` for arrays, in any order of rows. Every value must be finite. The other options are `ngme.fit`'s.

    For several outcomes, `y` is a dict by their names, with NaN where a row lacks one. The arrays of an outcome's
    design are then each one for all, or such a dict. In a joint model, a row may lack every response, and only say
    that the hazard's covariates change.

    Args:
        y: The responses (n). A binary or an ordinal one may also be text or a `pd.Categorical`.
        X: The columns of the fixed effects (n, p). For an ordinal response it has no column of ones, and the cuts
            come first among the parameters.
        subject: A label for each row.
        D: The columns of the random effects (n, q).
        time: For a process or an event (n). The name that `process` gives its time column is only a label here.
        groupings: The grouping factors beside the subject, by their names. Each is its labels, or a `Grouping`.
        repeated: An `ngme.Repeated` whose `visit` and `by` have a label for each row.
        noise_scale: (n, s), with no column of ones.
        weights: A value for each row.
        left_censored: True or false for each row.
        right_censored: Likewise.
        upper: A value for each row. It and y may then be infinite or NaN, for an open end.
        trials: A count for each row.
        offset: A value for each row.
        cluster: A label for each row.
        event: An `ngme.arrays.Event`, or a dict of them for competing causes.
        X_rate: For an event, the rate of change of X, at which each row goes on until the next. A column whose rate
            is 0 is carried forward.
        D_rate: The same for D.

    Examples:
        >>> X = np.column_stack([np.ones(len(data)), data["years"]])
        >>> result = ngme.arrays.fit(np.log(data["bili"]), X, data["id"], D=X)
        >>> result.params[:2].round(3).tolist()
        [0.496, 0.177]
    """
    spec = Spec.of(locals())
    options.check_repeated(spec)
    responses = named_outcomes(y)
    processes = options.processes_of_all(spec, list(responses))
    causes = options.causes_from(spec, list(responses), Event, example=_AN_EVENT)
    if processes and time is None:
        raise ModelError("a model with a process needs time")

    inputs = ArrayInputs(spec, responses, X, subject, D, time, _groupings(groupings))
    inputs.check_responses(may_be_missing=bool(causes) or len(responses) > 1)
    visits = inputs.visits()
    rows = inputs.rows(options.origin_of(processes), visits)
    if cluster is not None:
        rows = inputs.with_clusters(rows, cluster)
    covariates = {}
    if causes:
        rows = inputs.with_event(rows, causes, X_rate, D_rate)
        if any(cause.happened is None or cause.end is None for cause in causes.values()):
            raise ModelError("a fit needs the event's `happened` and `end`")
        covariates = dict(zip(causes, map(from_arrays.covariate_names, follow_up_of(rows).covariates), strict=True))

    estimate, recipe = fit_rows(spec, LocalPool(rows), inputs.column_names(), inputs.kinds, covariates, visits=visits)
    return ArrayFit(
        names=list(estimate.model.names),
        params=estimate.params.copy(),
        bse=standard_errors(estimate.covariance),
        mcse=estimate.mcse,
        cov=estimate.covariance,
        robust_cov=estimate.robust_covariance,
        converged=estimate.failure is None,
        notes=fit_notes(estimate),
        _estimate=estimate,
        _rows=rows,
        _engine=recipe.engine,
        _offsets=tuple(name for name, own in spec.by_outcome(list(responses)).items() if own.offset is not None),
    )


def _groupings(given: Any, model: Model | None = None) -> dict[str, Grouping]:
    """Return the user's `groupings=`. For a `model`'s prediction they must be its own, and get its order."""
    if not isinstance(given, Mapping | None):
        raise ModelError("groupings must be a dict of them by their names, as in {'site': labels}")
    if given:
        check_names(given, "grouping")
    groupings = {name: own if isinstance(own, Grouping) else Grouping(own) for name, own in (given or {}).items()}
    if model is None:
        return groupings
    if groupings.keys() != model.groupings.keys():
        raise DataError(
            f"the fit had {'the groupings ' + listed(model.groupings) if model.groupings else 'no groupings'}"
        )
    return {name: groupings[name] for name in model.groupings}


def _in_order(given: Any, names: list[str], what: str) -> dict[str, Any]:
    """Return the outcomes or the causes to predict from, in the order of the fit's, which have these names."""
    by_name = dict(given) if isinstance(given, Mapping) else named_outcomes(given)
    if by_name.keys() != set(names):
        had = "no names" if names in ([""], [ONLY_CAUSE]) else f"the names {listed(names)}"
        raise DataError(f"the fit's {what} had {had}, and these must have the same")
    return {name: by_name[name] for name in names}


def _check_columns_match(inputs: ArrayInputs, model: Model) -> None:
    """Check that rows to predict have as many columns of each kind as the fit had."""
    for outcome, columns in zip(model.outcomes, inputs.column_names().values(), strict=True):
        given = Outcome.of(outcome.name, columns, outcome.processes, outcome.noise, outcome.response)
        with naming(outcome.name):
            if given.scale_columns != outcome.scale_columns:
                weights = "weights" if outcome.weighted else "no weights"
                raise DataError(f"the fit had {len(outcome.scale_names)} columns in noise_scale, and {weights}")
            if sorted(given.grouping_names) != sorted(outcome.grouping_names):
                raise DataError("each grouping's Z must have the columns that it had in the fit")
            if given != outcome:
                fixed = len(outcome.fixed_names) - len(outcome.response.cut_names)
                raise DataError(f"the fit had {fixed} columns in X and {len(outcome.effect_names)} in D")


def _check_covariates_match(rows: Rows, model: Model) -> None:
    for hazard, history in zip(model.causes, follow_up_of(rows).covariates, strict=True):
        if len(from_arrays.covariate_names(history)) != len(hazard.covariates):
            raise DataError(f"the fit's {hazard.name} had {len(hazard.covariates)} covariates")


def _threshold(below: float | None, above: float | None) -> float:
    """Return the threshold that was given, or NaN."""
    threshold = below if above is None else above
    if threshold is None:
        return np.nan
    return float(from_arrays.checked_numbers(threshold, "the threshold", ()))
