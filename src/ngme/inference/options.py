"""Checking a caller's options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ngme.design.responses import Response
from ngme.design.visits import Visits
from ngme.engine.shard import Engine
from ngme.errors import DataError, ModelError, did_you_mean, listed, naming, warn
from ngme.inference.combinations import check_no_noise
from ngme.model.families import GAL, Normal, family_for
from ngme.model.model import Model, Outcome
from ngme.model.processes import Process, Walk
from ngme.model.repeated import MAX_VISITS, Repeated, VisitCovariance
from ngme.spec import RESERVED_NAMES, Control, Spec, check_names, whole_number
from ngme_core.lanes import kernels
from ngme_core.normal_equations import require_cholmod

SOLVERS = ("banded", "cholmod", "quadrature")
_MOST_THREADS = 1024
_SEEDS = 2**32  # from which one is drawn if the user gave none


def processes_from(given: Process | Sequence[Process] | None) -> tuple[Process, ...]:
    """Return the user's `process=` as a tuple, if its processes can be summed."""
    if given is None:
        return ()
    items = given if isinstance(given, list | tuple) else [given]
    processes = tuple(item for item in items if isinstance(item, Process))
    if len(processes) < len(items):
        raise ModelError(
            "process must be an object such as ngme.IntegratedRandomWalk('time', 'nig'), or a list of them, "
            f"not {given!r}"
        )
    if len(processes) > 1:
        _check_sum(processes, "sum")
    return processes


def processes_of_all(spec: Spec, outcomes: list[str]) -> tuple[Process, ...]:
    """Return those of each outcome, and then any that they share, if they can all be in one model."""
    if len(outcomes) > kernels.NOISE_LIMIT:
        raise ModelError(f"a model can have at most {kernels.NOISE_LIMIT} outcomes, and this one has {len(outcomes)}")
    processes: list[Process] = []
    for name, own in spec.by_outcome(outcomes).items():
        with naming(name):
            processes += processes_from(own.process)
    if spec.shared is not None:
        if not isinstance(spec.shared, Process):
            raise ModelError(
                f"shared must be one process, such as ngme.IntegratedRandomWalk('time', 'nig'), not {spec.shared!r}"
            )
        if len(outcomes) == 1:
            raise ModelError("shared= is for a process behind several outcomes; with one, give process=")
        processes.append(spec.shared)

    if len(outcomes) > 1 and processes:
        _check_sum(tuple(processes), "model with several outcomes")
    return tuple(processes)


def causes_from(spec: Spec, outcomes: list[str], kind: type, example: str) -> dict[str, Any]:
    """Return the user's `event=` by the names of its causes, each of which must be of this `kind`."""
    causes = spec.causes
    if isinstance(spec.event, Mapping):
        check_names(causes, "cause")
    if len(causes) > kernels.CAUSE_LIMIT:
        raise ModelError(f"an event can have at most {kernels.CAUSE_LIMIT} causes, and this one has {len(causes)}")
    for name, cause in causes.items():
        if not isinstance(cause, kind):
            raise ModelError(f"event must be an object such as {example}, or a dict of them, not {cause!r}")
        if name in outcomes:
            raise ModelError(f"{name!r} names both an outcome and a cause; choose another name for one")
    return causes


def _check_sum(processes: tuple[Process, ...], whole: str) -> None:
    """Check that the processes can share one state. `whole` names what they are parts of."""
    if len(processes) > kernels.PROCESS_LIMIT:
        raise ModelError(f"a {whole} can have at most {kernels.PROCESS_LIMIT} processes")
    for process in processes:
        if not process.can_filter:
            raise ModelError(
                f"only causal processes can be in a {whole}, and the {process.title} one is not; "
                "try Matern(causal=True)"
            )
    times = dict.fromkeys(process.time for process in processes)
    if len(times) > 1:
        raise ModelError(f"the processes of a {whole} must run in one time, not in {listed(times)}")
    origins = {process.origin for process in processes if isinstance(process, Walk)}
    if len(origins) > 1:
        raise ModelError(f"the walks of a {whole} must have one origin")


def origin_of(processes: Sequence[Process]) -> Any:
    """Return the origin that the user gave for the walks, or None."""
    for process in processes:
        if isinstance(process, Walk):
            return process.origin
    return None


def model_from(
    spec: Spec,
    columns: Mapping[str, Mapping[str, Sequence[str]]],
    responses: Mapping[str, Response],
    time_kind: str,
    visits: Visits | None = None,
) -> Model:
    """Return the model of the measurements. `columns` has, for each outcome, those of each part of its formula."""
    outcomes = []
    for name, own in spec.by_outcome(list(columns)).items():
        with naming(name):
            processes = tuple(process.with_step_in(time_kind) for process in processes_from(own.process))
            noise = family_for("noise", own.noise)
            outcomes.append(Outcome.of(name, columns[name], processes, noise, responses[name]))
            check_no_noise(outcomes[-1], noise)
    if isinstance(spec.effects, Mapping):
        raise ModelError("the random effects of all outcomes have one family, so effects cannot be a dict")
    effects = family_for("effects", spec.effects)
    model = Model(tuple(outcomes), effects, shared=spec.shared and spec.shared.with_step_in(time_kind))
    if not model.effect_names and not isinstance(effects, Normal):
        raise ModelError(
            f"{effects.title} effects need the subject's random effects, such as (1 | id), and there are none"
        )
    if visits:
        model = _with_repeated(model, spec, visits)
    if model.groupings:
        _check_groupings(model, spec)
    if not isinstance(spec.reml, bool | np.bool_):
        raise ModelError(f"reml must be True or False, not {spec.reml!r}")
    if not spec.reml:
        return model

    for part, family in model.parts.items():
        if not isinstance(family, Normal):
            raise ModelError(
                f"REML is defined only for Gaussian models, and this one has {family.title} {part}. "
                "Leave out reml=True, or make every part Normal"
            )
    return replace(model, reml=True)


def check_repeated(spec: Spec) -> None:
    """Refuse what does not combine with the user's `repeated=`, as far as that needs no rows."""
    if spec.repeated is None:
        return
    if not isinstance(spec.repeated, Repeated):
        raise ModelError(f"repeated must be an object such as ngme.Repeated('visit'), not {spec.repeated!r}")
    of_rows = ("noise_scale", "weights", "left_censored", "right_censored", "rounded", "upper")
    for option in ("process", "shared", "event", *of_rows):
        given = getattr(spec, option)
        values = given.values() if isinstance(given, Mapping) else [given]
        if any(value is not None and not (isinstance(value, list | tuple) and not value) for value in values):
            raise ModelError(
                f"repeated= is the whole covariance of a subject's rows, and does not combine with {option}="
            )
    if spec.solver == "cholmod":
        raise ModelError("repeated= needs no solver; leave out solver='cholmod'")


def _with_repeated(model: Model, spec: Spec, visits: Visits) -> Model:
    """Return the model with a covariance over the visits, and with one V a subject in any heavy tails."""
    if len(model.outcomes) > 1 or model.outcomes[0].name:
        raise ModelError("repeated= takes one formula, and no dict of outcomes")
    if model.effect_names:
        raise ModelError(
            "repeated= is the whole covariance of a subject's rows. Leave the subject's bracket out of the formula, "
            "and name the subjects with groups="
        )
    if not 2 <= len(visits.visits) <= MAX_VISITS:
        raise DataError(f"repeated= needs from 2 to {MAX_VISITS} visits, and the rows have {listed(visits.visits)}")
    if len(visits.arms) * len(visits.visits) > 2 * MAX_VISITS:
        raise DataError(f"{len(visits.arms)} levels of Repeated's by, times the visits, are more than {2 * MAX_VISITS}")
    if visits.may_be_out_of_order and len(visits.visits) > 2 and spec.repeated.structure.startswith(("ar1", "toep")):
        warn(f"the visits are in the alphabetical order {listed(visits.visits)}; for another, number them")
    noise = model.outcomes[0].noise
    if noise.skew or isinstance(noise, GAL):
        raise ModelError(f"with repeated=, the noise must be Normal, t, NIG or Cauchy, and not {noise.describe()}")
    model = model.with_family("noise", replace(noise, per_subject=not isinstance(noise, Normal)))
    return replace(model, repeated=VisitCovariance(spec.repeated.structure, visits))


def _check_groupings(model: Model, spec: Spec) -> None:
    taken = {*RESERVED_NAMES, *model.parts, *spec.causes}
    for name in taken.intersection(model.groupings):
        raise ModelError(f"no grouping factor can be named {name!r}, as other parameters are; rename the column")
    for process in model.processes:
        if not process.can_filter:
            raise ModelError(
                f"further grouping factors need causal processes, and the {process.title} one is not; "
                "try Matern(causal=True)"
            )
    if spec.solver == "cholmod":
        raise ModelError("further grouping factors need solver='banded'")
    if (control_from(spec.control).subsample or 1) < 1:
        raise ModelError("further grouping factors need every subject in each iteration; leave out subsample")


def engine_from(solver: str | None, threads: int | None, processes: Sequence[Process]) -> Engine:
    """Return the engine. By default its solver is the fastest that can take these processes."""
    needs_cholmod = not all(process.banded for process in processes)
    quadrature = solver == "quadrature" if solver else None
    if not solver or quadrature:
        solver = "cholmod" if needs_cholmod else "banded"
    if solver not in SOLVERS:
        raise ModelError(f"unknown solver {solver!r}; {did_you_mean(solver, SOLVERS)}")
    if needs_cholmod and solver == "banded":
        raise ModelError("a custom process needs solver='cholmod'")
    if solver == "cholmod":
        require_cholmod()
    if threads is not None:
        threads = min(whole_number(threads, "threads", 1), _MOST_THREADS)
    return Engine(solver, threads, quadrature)


def control_from(control: Control | None) -> Control:
    """Return the user's settings, or the defaults."""
    if control is None:
        return Control()
    if not isinstance(control, Control):
        raise ModelError(f"control must be an ngme.Control, not {type(control).__name__}")
    return control


def seed_from(seed: int | None) -> int:
    """Return the user's seed, or for None a fresh one."""
    if seed is None:
        return int(np.random.default_rng().integers(_SEEDS))
    return whole_number(seed, "seed", 0)


def values_from(given: Any, model: Model, argument: str) -> dict[str, float]:
    """Return the user's `fixed=` or `start=` as a dict. Of an earlier fit, it takes what this model shares with it."""
    if given is None:
        return {}
    is_fit = hasattr(given, "params") and hasattr(given.params, "items")
    if is_fit:
        given = {name: value for name, value in given.params.items() if name in model.names}
    if not hasattr(given, "items"):
        raise ModelError(f"{argument} must map parameters' names to values, as in {{'noise.nu': 4}}")
    return model.checked(given, argument)
