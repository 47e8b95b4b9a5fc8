"""Fitting a model from a formula and a table."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ngme.data.formula import EVENT_PARTS, OPTIONS, two_sides, words
from ngme.data.learning import describe, learn
from ngme.data.losses import warn_of_losses
from ngme.data.readers import as_table
from ngme.data.table import Table
from ngme.data.times import as_number
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import open_data, with_event_table
from ngme.engine.sources import LocalSource, TableSource
from ngme.errors import ModelError
from ngme.inference import options
from ngme.inference.control import Control
from ngme.inference.estimate import estimate
from ngme.inference.events import with_hazard
from ngme.model.event import Event
from ngme.model.families import Family, family_for
from ngme.model.processes import Process
from ngme.prediction.validation import Recipe
from ngme.results.fit import Fit


def _event_options(event: Event | None, time: str | None) -> tuple[str | None, dict[str, str | None]]:
    """The time column, given that of the process, and the text of the event's parts of the formula."""
    if event is None:
        return time, {}
    if not isinstance(event, Event):
        raise ModelError(f"event must be an object such as ngme.Event('died ~ age', end='futime'), not {event!r}")
    if time and event.time not in (None, time):
        raise ModelError(f"the process runs in {time!r}, so the event's time cannot be {event.time!r}")
    happened, terms = two_sides(event.formula, "event")
    return time or event.time, dict(zip(EVENT_PARTS, (terms, event.entry, event.end, happened.strip()), strict=True))


def fit(
    formula: str,
    data: Any,
    *,
    process: Process | Sequence[Process] | None = None,
    effects: Family | str = "normal",
    noise: Family | str = "normal",
    groups: str | None = None,
    noise_scale: str | None = None,
    weights: str | None = None,
    left_censored: str | None = None,
    right_censored: str | None = None,
    reml: bool = False,
    cluster: str | None = None,
    event: Event | None = None,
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
        formula: As in lme4, with at most one `(terms | group)`.
        data: A pandas or polars frame, or a file's path. With `client`, also a Dask frame or a folder of Parquet files.
        process: W, such as `IntegratedRandomWalk("time", "nig")`, or a list of independent processes that add up to it.
        effects: The family of U: `"normal"`, `"nig"`, `"gal"`, `"t"`, `"cauchy"`, or an object such as `NIG()`.
        noise: The family of Z, likewise.
        groups: The column of subjects, when the formula has no random effects.
        noise_scale: Terms in which the log of the noise's scale is linear, such as `"~ sex + time"`.
        weights: A column or an expression, by which the noise's variance is divided.
        left_censored: A column or an expression. Where it is true, the response lies below its value. A cell such as
            `<0.5` says so itself.
        right_censored: The same for a response above its value, such as `>500`.
        reml: Maximise the restricted likelihood of a Gaussian model. Tests and intervals then have Satterthwaite's
            degrees of freedom.
        cluster: A column, such as the hospital, over which `kind="robust"` sums the scores, in place of the subjects.
        event: An `Event`, such as death, whose hazard depends on the signal. It makes this a joint model.
        fixed: Parameters to hold, by name. Holding all gives a model to predict or simulate from.
        start: An earlier fit, or values by name, to start from.
        seed: The same seed gives the same result for any number of threads. `None` takes a new one.
        threads: By default, every core.
        progress: Whether to show a bar. By default one shows for long work on a terminal or in a notebook.
        solver: `"banded"`, the default for the built-in processes, or `"cholmod"`.
        client: A `dask.distributed.Client` whose workers hold the subjects.
        control: Settings of the optimiser, which no ordinary fit needs.
    """
    processes = options.processes_from(process)
    engine, control = options.engine_from(solver, threads, processes), options.control_from(control)
    data = as_table(data) if client is None else open_data(data)
    time, given = _event_options(event, processes[0].time if processes else None)
    given |= zip(OPTIONS, (noise_scale, weights, left_censored, right_censored), strict=True)
    if not isinstance(cluster, str | None):
        raise ModelError("cluster must be the name of a column")
    texts = [text for text in (formula, *given.values()) if isinstance(text, str)]
    wanted = [*words(" ".join(texts)), *texts[1:], groups, time, cluster]
    data = data.for_model(wanted).snapshot() if isinstance(data, Table) else data
    subjects = None if event is None or event.data is None else as_table(event.data).for_model(wanted)
    caller = sys._getframe(1)
    # A formula may use its caller's functions and constants, but not those of ngme's own command line.
    from_cli = str(caller.f_globals.get("__name__")).startswith("ngme.cli.")
    names: Mapping[str, Any] = {} if from_cli else ChainMap(caller.f_locals, caller.f_globals)
    columns = data.names + (subjects.names if subjects else [])
    encoder = replace(describe(formula, columns, groups, time, names, given), cluster=cluster)
    if not encoder.group and (processes or event or family_for("noise", noise).per_subject):
        raise ModelError("the model needs to know the subjects: add (1 | id) to the formula, or give groups='id'")
    if event and not time:
        encoder = replace(encoder, time=encoder.slope_column())
    if subjects:
        data = with_event_table(client, data, subjects, encoder)

    local = LocalSource(data) if isinstance(data, Table) else None
    source: TableSource
    if client is None and local:
        source, working, encoder, skipped = local, engine, learn(encoder, data), 0
        warn_of_losses(source.tables, encoder)
    else:
        source = remote = DaskSource(client, data, encoder.group, encoder.columns, [encoder.group, encoder.time])
        working = replace(engine, threads=engine.threads or remote.threads)
        encoder = learn(encoder, data if local else remote.sample(encoder))
        encoder.refuse_pooled()
        warn_of_losses(source.tables, encoder)
        skipped = remote.drop_empty(encoder)
    if (origin := options.origin_of(processes)) is not None:
        encoder = replace(encoder, origin=as_number(origin, encoder.time_kind, "origin"))
    processes = tuple(own.with_step_in(encoder.time_kind) for own in processes)

    model = options.model_from(encoder.names, effects, processes, noise, reml)
    rows = source.tables.derive(encoder.rows)
    if event:
        model = with_hazard(model, rows, encoder.names["event_terms"][1:], event.association, event.baseline)
    held, first = options.values_from(fixed, model, "fixed"), options.values_from(start, model, "start")
    result = estimate(rows, model, held, first, control, working, options.seed_from(seed), progress)
    result = replace(result, counts=replace(result.counts, dropped=result.counts.dropped + skipped))
    options.warn_if_unconverged(result)
    # Rows that are here stay usable after the cluster has gone.
    made = Fit(encoder, result, local or source, Recipe(model, control, engine if local else working), progress)
    if not local:
        made._describe_rows()
    return made
