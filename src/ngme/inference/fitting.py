"""From a `Spec` and its rows to the estimates. Every way in ends here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ngme.design.responses import Response
from ngme.design.rows import Rows
from ngme.design.visits import Visits
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine
from ngme.errors import ConvergenceWarning, warn
from ngme.inference import options
from ngme.inference.combinations import with_solver_for
from ngme.inference.estimate import Estimate
from ngme.inference.estimation import estimate_model
from ngme.inference.events import with_causes
from ngme.model.model import Model
from ngme.spec import Control, Spec


@dataclass(frozen=True)
class Recipe:
    """How a fit was asked for, so that it can be made again on other rows."""

    model: Model
    control: Control = Control()
    engine: Engine = Engine()


def fit_rows(
    spec: Spec,
    rows: Pool[Rows],
    columns: Mapping[str, Mapping[str, Sequence[str]]],
    responses: Mapping[str, Response],
    covariates: Mapping[str, Sequence[str]],
    time_kind: str = "number",
    threads: int | None = None,
    visits: Visits | None = None,
    implied: Mapping[str, float] | None = None,
) -> tuple[Estimate, Recipe]:
    """Check the options, fit the model, and warn if that has not converged.

    `columns` has each outcome's names in each part of its design, and `covariates` each cause's, with no intercept.
    `threads` are those of a cluster's workers, and `visits` those of repeated measures. `implied` are the parameters
    that the formula itself holds.
    """
    model = options.model_from(spec, columns, responses, time_kind, visits)
    engine = options.engine_from(spec.solver, spec.threads, model.processes)
    engine = replace(engine, threads=engine.threads or threads)
    control = options.control_from(spec.control)
    if spec.causes:
        model = with_causes(model, rows, spec.causes, covariates)
    held = dict(implied or {}) | options.values_from(spec.fixed, model, "fixed")
    start = options.values_from(spec.start, model, "start")
    seed = options.seed_from(spec.seed)
    engine = with_solver_for(model, engine, control, held)

    estimate = estimate_model(
        rows, model, held=held, start=start, control=control, engine=engine, seed=seed, progress=spec.progress
    )
    if estimate.failure:
        warn(f"the fit has not converged: {estimate.failure}", ConvergenceWarning)
    return estimate, Recipe(model, control, engine)
