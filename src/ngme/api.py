"""Fitting a model from a formula and a table."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ngme.data.formula import OPTIONS, words
from ngme.data.learning import describe, learn
from ngme.data.readers import as_table
from ngme.data.table import Table
from ngme.engine.distributed import DaskSource
from ngme.engine.partitions import open_data
from ngme.engine.sources import LocalSource, TableSource
from ngme.errors import ModelError
from ngme.inference import options
from ngme.inference.control import Control
from ngme.inference.estimate import estimate
from ngme.model.families import Family
from ngme.model.processes import Process
from ngme.prediction.validation import Recipe
from ngme.results.fit import Fit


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
    fixed: Mapping[str, float] | None = None,
    start: Fit | Mapping[str, float] | None = None,
    seed: int | None = 0,
    threads: int | None = None,
    progress: bool | None = None,
    solver: str | None = None,
    client: Any = None,
    control: Control | None = None,
) -> Fit:
    """Fit y = x'beta + d'U + W(t) + Z by maximum likelihood.

    formula: as in lme4, with at most one (terms | group).
    data: a pandas or polars frame or a file's path; with `client`, also a Dask frame or a folder of Parquet files.
    process: W, such as IntegratedRandomWalk("time", "nig"), or a list of independent processes that add up to it.
    effects, noise: the families of U and Z: "normal", "nig", "gal", "t", "cauchy", or an object such as NIG().
    groups: the column of subjects, when the formula has no random effects.
    noise_scale: terms in which the log of the noise's scale is linear, such as "~ sex + time".
    weights: a column or an expression, by which the noise's variance is divided.
    left_censored, right_censored: a column or an expression. Where it is true, the response lies below or above its
        value. A cell such as <0.5 or >500 says so itself.
    reml: maximise the restricted likelihood of a Gaussian model. Tests and intervals then have Satterthwaite's
        degrees of freedom.
    cluster: a column, such as the hospital, over which kind="robust" sums the scores, in place of the subjects.
    fixed: parameters to hold. Holding all gives a model to predict or simulate from.
    start: an earlier fit, or values, to start from.
    seed: the same seed gives the same result for any number of threads.
    threads: by default, every core.
    progress: by default a bar shows for long work on a terminal or in a notebook.
    solver: "banded", the default for the built-in processes, or "cholmod".
    client: a dask.distributed.Client whose workers hold the subjects.
    """
    processes = options.processes_from(process)
    engine, control = options.engine_from(solver, threads, processes), options.control_from(control)
    data = as_table(data) if client is None else open_data(data)
    time = processes[0].time if processes else None
    given = dict(zip(OPTIONS, (noise_scale, weights, left_censored, right_censored), strict=True))
    if not isinstance(cluster, str | None):
        raise ModelError("cluster must be the name of a column")
    if isinstance(data, Table):
        texts = [text for text in (formula, *given.values()) if isinstance(text, str)]
        data = data.for_model([*words(" ".join(texts)), *texts[1:], groups, time, cluster]).snapshot()
    caller = sys._getframe(1)
    # A formula may use its caller's functions and constants, but not those of ngme's own command line.
    names: Mapping[str, Any] = (
        {} if caller.f_globals.get("__name__") == "ngme.cli" else ChainMap(caller.f_locals, caller.f_globals)
    )
    encoder = replace(describe(formula, data.names, groups, time, names, given), cluster=cluster)

    local = LocalSource(data) if isinstance(data, Table) else None
    source: TableSource
    if client is None and local:
        source, working, encoder, skipped = local, engine, learn(encoder, data), 0
    else:
        source = remote = DaskSource(client, data, encoder.group, encoder.columns, [encoder.group, time])
        working = replace(engine, threads=engine.threads or remote.threads)
        encoder = learn(encoder, data if local else remote.sample(encoder))
        encoder.refuse_pooled()
        skipped = remote.drop_empty(encoder)
    if (origin := options.origin_of(processes)) is not None:
        encoder = replace(encoder, origin=encoder.time_value(origin, "origin"))

    model = options.model_from(encoder.names, effects, processes, noise, reml)
    if not encoder.group and (processes or model.noise.per_subject):
        raise ModelError("the model needs to know the subjects: add (1 | id) to the formula, or give groups='id'")
    held, first = options.values_from(fixed, model, "fixed"), options.values_from(start, model, "start")
    rows = source.tables.derive(encoder.rows)
    result = estimate(rows, model, held, first, control, working, options.seed_from(seed), progress)
    result = replace(result, counts=replace(result.counts, dropped=result.counts.dropped + skipped))
    options.warn_if_unconverged(result)
    # Rows that are here stay usable after the cluster has gone.
    return Fit(encoder, result, local or source, Recipe(model, control, engine if local else working), progress)
