"""Checking a caller's options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ngme.engine.shard import Engine
from ngme.errors import ModelError, listed, nearest
from ngme.model.families import Family, Normal, family_for
from ngme.model.model import Model
from ngme.model.processes import Process, Walk
from ngme.spec import Control, whole_number
from ngme_core.lanes import kernels
from ngme_core.normal_equations import require_cholmod

SOLVERS = ("banded", "cholmod")


def processes_from(given: Process | Sequence[Process] | None) -> tuple[Process, ...]:
    processes = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    checked = tuple(own for own in processes if isinstance(own, Process))
    if len(checked) < len(processes):
        raise ModelError(
            "process must be an object such as ngme.IntegratedRandomWalk('time', 'nig'), or a list of them, "
            f"not {given!r}"
        )
    if len(checked) > kernels.PROCESS_LIMIT:
        raise ModelError(f"a sum can have at most {kernels.PROCESS_LIMIT} processes")
    if len(checked) > 1 and (odd := [own.title for own in checked if not own.can_filter]):
        raise ModelError(f"only causal processes can be summed, and the {odd[0]} one is not; try Matern(causal=True)")
    if len(times := dict.fromkeys(own.time for own in checked)) > 1:
        raise ModelError(f"the processes of a sum must run in one time, not in {listed(times)}")
    if len({own.origin for own in checked if isinstance(own, Walk)}) > 1:
        raise ModelError("the walks of a sum must have one origin")
    return checked


def origin_of(processes: Sequence[Process]) -> Any:
    return next((own.origin for own in processes if isinstance(own, Walk)), None)


def model_from(
    columns: Mapping[str, Sequence[str]],
    effects: Family | str,
    processes: tuple[Process, ...],
    noise: Family | str,
    reml: bool,
) -> Model:
    """`columns` are those of each part of the formula."""
    family = family_for("effects", effects)
    if not columns["effects"] and not isinstance(family, Normal):
        raise ModelError(f"{family.title} effects need random effects, such as (1 | id), and the model has none")
    if not isinstance(reml, bool | np.bool_):
        raise ModelError(f"reml must be True or False, not {reml!r}")
    model = replace(Model.of(columns, family, processes, family_for("noise", noise)), reml=bool(reml))
    if reml and (others := [(part, own) for part, own in model.parts.items() if not isinstance(own, Normal)]):
        raise ModelError(
            f"REML is defined only for Gaussian models, and this one has {others[0][1].title} {others[0][0]}. "
            "Leave out reml=True, or make every part Normal"
        )
    return model


def engine_from(solver: str | None, threads: int | None, processes: Sequence[Process]) -> Engine:
    needs_cholmod = not all(process.banded for process in processes)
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
