"""Fitting a model from a formula and a table."""

import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ngme.design.assembly import rows_of
from ngme.design.design import Design
from ngme.design.groupings import choose_subject
from ngme.design.independence import zero_correlations
from ngme.design.learning import learn
from ngme.design.losses import warn_of_losses
from ngme.design.request import design_of, wanted_columns
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import LazyTable, distinct_rows, open_data, with_event_table, with_subjects
from ngme.engine.sources import LocalSource, TableSource
from ngme.errors import AliasedColumn, ModelError, listed
from ngme.inference import options
from ngme.inference.fitting import fit_rows
from ngme.model.event import Event
from ngme.model.families import Family, family_for
from ngme.model.processes import Process
from ngme.model.repeated import Repeated
from ngme.reports.covariates import columns_of_nested_factors
from ngme.result import Fit
from ngme.spec import ByOutcome, Control, Spec, named_outcomes
from ngme.state import FitState
from ngme.storage.archive import describe_rows
from ngme.tables.readers import as_table
from ngme.tables.table import Table
from ngme.tables.times import as_number


def fit(
    formula: str | Mapping[str, str],
    data: Any,
    *,
    response: ByOutcome[str] = "continuous",
    link: ByOutcome[str | None] = None,
    process: ByOutcome[Process | Sequence[Process] | None] = None,
    shared: Process | None = None,
    effects: Family | str = "normal",
    noise: ByOutcome[Family | str] = "normal",
    groups: str | None = None,
    repeated: Repeated | None = None,
    noise_scale: ByOutcome[str | None] = None,
    weights: ByOutcome[str | None] = None,
    left_censored: ByOutcome[str | None] = None,
    right_censored: ByOutcome[str | None] = None,
    rounded: ByOutcome[float | None] = None,
    upper: ByOutcome[str | None] = None,
    trials: ByOutcome[str | None] = None,
    offset: ByOutcome[str | None] = None,
    reml: bool = False,
    cluster: str | None = None,
    event: Event | Mapping[str, Event] | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Fit | Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
    solver: str | None = None,
    client: Any = None,
    control: Control | None = None,
) -> Fit:
    """Fit `y = x'beta + d'U + W(t) + Z` by maximum likelihood.

    Args:
        formula: As in lme4, with any number of `(terms | group)`. A dict of formulas, by name, fits several outcomes,
            whose random effects are correlated. `process`, `noise` and each option that describes the response are then
            one value for all outcomes, or a dict by their names.
        data: A pandas or polars frame, or a file's path. With `client`, also a Dask frame or a folder of Parquet files.
        response: `"continuous"`, `"binary"`, `"ordinal"`, `"poisson"` or `"negbin"`. Only the first has the noise Z.
        link: For a binary or an ordinal response, `"logit"`, the default, or `"probit"`. That of a count is the log.
        process: W, such as `IntegratedRandomWalk("time", "nig")`, or a list of independent processes that add up to it.
        shared: One more process, which is behind all outcomes, each with its own loading.
        effects: The family of U: `"normal"`, `"nig"`, `"gal"`, `"t"`, `"cauchy"`, or an object such as `NIG()`.
        noise: The family of Z, likewise.
        groups: The column of subjects. By default it is the formula's grouping factor with the most levels. The
            effects of any other factor are Normal.
        repeated: A `Repeated` covariance over fixed visits, in place of the subject's effects, process and noise.
        noise_scale: Terms in which the log of the noise's scale is linear, such as `"~ sex + time"`.
        weights: A column or an expression, by which the noise's variance is divided.
        left_censored: A column or an expression. Where it is true, the response lies below its value. A cell such as
            `<0.5` says so itself.
        right_censored: The same for a response above its value, such as `>500`.
        rounded: The step to which the response's column is rounded, such as 0.1. It then lies within half of that.
        upper: A column or an expression, on the scale of the left side. The response lies between the two. An end that
            is blank or infinite is open, and equal ends are an exact response.
        trials: A column or an expression. A binary response is then the number of events among so many trials.
        offset: One that is added to the signal of a response that is not continuous, such as `"log(days)"`.
        reml: Maximise the restricted likelihood of a Gaussian model. Tests and intervals then have Satterthwaite's
            degrees of freedom.
        cluster: A column, such as the hospital, over which `kind="robust"` sums the scores, in place of the subjects.
        event: An `Event`, such as death, whose hazard depends on the signal. It makes this a joint model. A dict of
            them, by name, gives competing causes.
        fixed: Parameters to hold, by name. Holding all gives a model to predict or simulate from.
        start: An earlier fit, or values by name, to start from.
        seed: The same seed gives the same result for any number of threads. `None` takes a new one.
        threads: By default, every core.
        progress: Whether to show a bar. By default one shows for long work on a terminal or in a notebook.
        solver: `"banded"` or `"cholmod"`, which sample what they cannot sum out, or for a model with no process
            `"quadrature"`. By default the best for the model.
        client: A `dask.distributed.Client` whose workers hold the subjects.
        control: Settings of the optimiser, which no ordinary fit needs.

    Examples:
        >>> data = ngme.datasets.pbcseq().eval("years = day / 365.25")
        >>> fit = ngme.fit("log(bili) ~ years + sex + (years | id)", data)
        >>> fit.params[["years", "noise.sigma"]].round(3).to_dict()
        {'years': 0.177, 'noise.sigma': 0.349}
    """
    spec = Spec.of(locals())
    caller = sys._getframe(1)
    namespace = ChainMap(caller.f_locals, caller.f_globals)
    return fit_table(spec, data, client=client, namespace=namespace)


def fit_table(spec: Spec, data: Any, *, client: Any = None, namespace: Mapping[str, Any] | None = None) -> Fit:
    """Fit what `spec` asks for. `namespace` has the functions and constants that the formula may use."""
    design, table = _read_formulas_and_data(spec, data, client, namespace or {})
    if client is None and isinstance(table, Table):
        return Fit(_fit_in_memory(spec, design, table))
    return Fit(_fit_on_cluster(spec, design, table, client))


def _fit_in_memory(spec: Spec, design: Design, table: Table) -> FitState:
    source = LocalSource(table)
    design = learn(design, table)
    warn_of_losses(source.tables, design)
    return _fit_source(spec, design, source, table, cluster_threads=None)


def _fit_on_cluster(spec: Spec, design: Design, table: Table | LazyTable, client: Any) -> FitState:
    """Fit on a cluster's workers, and leave a fit that stays usable after the cluster has gone."""
    source = DaskSource(client, table, design.group, design.columns, [design.group, design.time])
    sample = table if isinstance(table, Table) else source.sample(design)
    design = learn(design, sample)
    design.refuse_pooled()
    warn_of_losses(source.tables, design)
    rows_in_empty_shards = source.drop_empty(design)
    state = _fit_source(spec, design, source, sample, cluster_threads=source.threads)

    counts = state.estimate.counts
    counts = replace(counts, dropped=counts.dropped + rows_in_empty_shards)
    state.estimate = replace(state.estimate, counts=counts)
    if isinstance(table, Table):
        _bring_home(state, table, spec)
    else:
        describe_rows(state)
    return state


def _bring_home(state: FitState, table: Table, spec: Spec) -> None:
    """Let later work use the table in memory, with this machine's threads and not the workers'."""
    state.source = LocalSource(table)
    if spec.threads is None:
        engine = replace(state.recipe.engine, threads=None)
        state.recipe = replace(state.recipe, engine=engine)


def _fit_source(
    spec: Spec, design: Design, source: TableSource, sample: Table, cluster_threads: int | None
) -> FitState:
    """`sample` has the rows from which the design has learnt."""
    origin = options.origin_of(options.processes_of_all(spec, list(design.outcomes)))
    if origin is not None:
        design = replace(design, origin=as_number(origin, design.time_kind, "origin"))

    rows = source.tables.derive(rows_of, design)
    columns = {name: encoder.names for name, encoder in design.outcomes.items()}
    covariates = {name: encoder.names["event_terms"][1:] for name, encoder in design.causes.items()}
    implied = zero_correlations(design, sample)
    responses = {name: encoder.response for name, encoder in design.outcomes.items()}
    fit_holding = partial(
        fit_rows, spec, rows, columns, responses, covariates, design.time_kind, cluster_threads, design.visits
    )
    while True:
        try:
            estimate, recipe = fit_holding(implied)
            break
        except AliasedColumn as error:  # A nested factor's columns are meant to overlap with the outer one's.
            redundant = columns_of_nested_factors(source.tables, design, sample).intersection(error.columns)
            if error.column not in redundant:
                raise
            implied |= dict.fromkeys(redundant, 0.0)
    return FitState(design=design, estimate=estimate, source=source, recipe=recipe, progress=spec.progress)


def _read_formulas_and_data(
    spec: Spec, data: Any, client: Any, namespace: Mapping[str, Any]
) -> tuple[Design, Table | LazyTable]:
    """Return a design that knows its columns but not yet their values, and a table with the event's columns too."""
    options.check_repeated(spec)
    if spec.repeated and not spec.groups:
        raise ModelError("repeated= needs to know the subjects: give groups='id'")
    formulas = named_outcomes(spec.formula)
    outcomes = list(formulas)
    causes = options.causes_from(spec, outcomes, Event, example="ngme.Event('died ~ age', end='futime')")
    time = _time_column(options.processes_of_all(spec, outcomes), list(causes.values()))

    wanted = wanted_columns(spec, time)
    table = as_table(data) if client is None else open_data(data)
    if isinstance(table, Table):
        table = table.for_model(wanted).snapshot()
    columns = table.names
    event_table = None
    event_data = _event_data(list(causes.values()))
    if event_data is not None:
        event_table = as_table(event_data).for_model(wanted)
        columns = columns + event_table.names

    subject = choose_subject(formulas, spec.groups, columns, partial(distinct_rows, client, table))
    design = design_of(spec, columns, subject, time, namespace)
    table = with_subjects(table, design)
    if not design.group and _needs_subjects(spec, outcomes, time):
        raise ModelError("the model needs to know the subjects: add (1 | id) to the formula, or give groups='id'")
    if causes and not time:
        design = design.with_time(design.slope_column())
    if event_table is not None:
        table = with_event_table(client, table, event_table, design)
    return design, table


def _time_column(processes: Sequence[Process], causes: list[Event]) -> str | None:
    """Return the processes' time, or else the event's, if either is given."""
    of_causes = list(dict.fromkeys(cause.time for cause in causes if cause.time))
    if len(of_causes) > 1:
        raise ModelError(f"the causes of an event must run in one time, not in {listed(of_causes)}")
    of_event = of_causes[0] if of_causes else None
    if not processes:
        return of_event
    time = processes[0].time
    if of_event not in (None, time):
        raise ModelError(f"the process runs in {time!r}, so the event's time cannot be {of_event!r}")
    return time


def _event_data(causes: list[Event]) -> Any:
    """Return the event's own table, or None. Any one cause may give it for all."""
    given = [cause.data for cause in causes if cause.data is not None]
    for other in given[1:]:
        are_paths = isinstance(other, str | os.PathLike) and isinstance(given[0], str | os.PathLike)
        if not (other is given[0] or (are_paths and os.fspath(other) == os.fspath(given[0]))):
            raise ModelError("the causes of an event share one table; give data= to one of them, or the same to each")
    return given[0] if given else None


def _needs_subjects(spec: Spec, outcomes: list[str], time: str | None) -> bool:
    has_v_by_subject = any(family_for("noise", own.noise).per_subject for own in spec.by_outcome(outcomes).values())
    return bool(time or spec.causes or has_v_by_subject)
