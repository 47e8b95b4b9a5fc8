"""Checking a caller's options, for the formula and the array interface alike."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ngme.errors import ConvergenceWarning, ModelError, nearest
from ngme.inference.control import Control, whole_number
from ngme.inference.estimate import Estimate
from ngme.inference.shard import Engine
from ngme.model.families import Family, Normal, family_for
from ngme.model.model import Model
from ngme.model.processes import Process
from ngme_core.normal_equations import require_cholmod

SOLVERS = ("banded", "cholmod")


def check_process(process: object) -> None:
    if process is not None and not isinstance(process, Process):
        raise ModelError(f"process must be an object such as ngme.IntegratedRandomWalk('time', 'nig'), not {process!r}")


def model_from(
    fixed: Sequence[str], random: Sequence[str], effects: Family | str, process: Process | None, noise: Family | str
) -> Model:
    family = family_for("effects", effects)
    if not random and not isinstance(family, Normal):
        raise ModelError(f"{family.title} effects need random effects, such as (1 | id), and the model has none")
    return Model(tuple(fixed), tuple(random), family, process, family_for("noise", noise))


def engine_from(solver: str | None, threads: int | None, process: Process | None) -> Engine:
    needs_cholmod = process is not None and not process.banded
    solver = solver or ("cholmod" if needs_cholmod else "banded")
    if solver not in SOLVERS:
        raise ModelError(f"unknown solver {solver!r}; {nearest(solver, SOLVERS)}")
    if needs_cholmod and solver == "banded":
        raise ModelError("a custom process needs solver='cholmod'")
    if solver == "cholmod":
        require_cholmod()
    return Engine(solver, None if threads is None else min(whole_number(threads, "threads", 1), 1024))


def control_from(control: Control | None) -> Control:
    if not isinstance(control, Control | None):
        raise ModelError(f"control must be an ngme.Control, not {type(control).__name__}")
    return control or Control()


def seed_from(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**32)) if seed is None else whole_number(seed, "seed", 0)


def values_from(given: Any, model: Model, argument: str) -> dict[str, float]:
    """A mapping of parameters. Of an earlier fit, those that this model shares."""
    if hasattr(given, "params") and hasattr(given.params, "items"):
        given = {name: value for name, value in given.params.items() if name in model.names}
    if not (given is None or isinstance(given, Mapping) or hasattr(given, "items")):
        raise ModelError(f"{argument} must map parameters' names to values, as in {{'noise.nu': 4}}")
    return model.checked({} if given is None else given, argument)


def warn_if_unconverged(estimate: Estimate) -> None:
    if estimate.failure:
        warnings.warn(f"the fit has not converged: {estimate.failure}", ConvergenceWarning, stacklevel=3)
