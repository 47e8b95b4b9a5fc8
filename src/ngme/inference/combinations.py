"""What a response that is not continuous combines with, and whether a fit integrates or samples."""

from collections.abc import Mapping
from dataclasses import replace

from ngme.engine.shard import Engine
from ngme.errors import ModelError, naming
from ngme.model.families import GAL, Normal
from ngme.model.model import Model, Outcome
from ngme.model.parameters import Role
from ngme.spec import Control
from ngme_core.lanes import kernels


def with_solver_for(model: Model, engine: Engine, control: Control, held: Mapping[str, float]) -> Engine:
    """Refuse what does not combine. Otherwise return the engine, made to sample where that is needed."""
    for outcome in model.outcomes:
        with naming(outcome.name):
            if outcome.response.is_discrete:
                _check_discrete(model, outcome, engine)
            if outcome.response.is_count:
                _check_count(model, outcome, engine, held)
    if engine.quadrature and not model.can_integrate:
        raise ModelError(
            f"solver='quadrature' is for one outcome with at most {kernels.EFFECT_LIMIT} random effects, "
            "and no process, repeated measures, event, GAL part or noise with one V a subject; leave it out"
        )
    if engine.quadrature and _may_lose_spread(model, held):
        raise ModelError("solver='quadrature' is not for skewed effects that have a held parameter or ||; leave it out")
    asks_for_sweeps = bool(control.max_sweeps or control.subsample) and not model.has_discrete
    if engine.quadrature is None and (asks_for_sweeps or _may_lose_spread(model, held)):
        return replace(engine, quadrature=False)
    return engine


def _may_lose_spread(model: Model, held: Mapping[str, float]) -> bool:
    """Return whether skewed effects can reach sd = 0 with mu ≠ 0, where they have no density to integrate.

    Their usual coordinates keep clear of that, but those of effects with a held parameter do not.
    """
    sds, corrs, mus = (model.named("effects", role) for role in (Role.SD, Role.CORR, Role.MU))
    is_skewed = any(held.get(name, True) for name in mus)
    return is_skewed and not held.keys().isdisjoint(sds + corrs + mus) and not set(sds) <= held.keys()


def _check_discrete(model: Model, outcome: Outcome, engine: Engine) -> None:
    what = f"response={outcome.response.kind!r}"
    if model.reml:
        raise ModelError(f"REML is defined only for Gaussian models, and not for {what}; leave out reml=True")
    if model.repeated:
        raise ModelError(f"repeated= is for a continuous response, and not for {what}; use random effects or a process")
    if not model.can_filter:
        raise ModelError(f"{what} needs a causal process, such as RandomWalk or Matern(causal=True)")
    if engine.solver == "cholmod":
        raise ModelError(f"{what} does not run on solver='cholmod'; leave it out")


def _check_count(model: Model, outcome: Outcome, engine: Engine, held: Mapping[str, float]) -> None:
    """Only quadrature fits a count. To predict in a new site, that site's effects are integrated too."""
    what = "a binary response with trials=" if outcome.response.has_trials else "a count"
    advice = "; give each trial its own row" if outcome.response.has_trials else ""
    lacking = {
        "a process": model.processes,
        "an event": model.causes,
        "other outcomes": len(model.outcomes) > 1,
        "GAL effects, for which NIG ones may serve": isinstance(model.effects, GAL),
        f"more than {kernels.EFFECT_LIMIT} random effects, of all grouping factors together": (
            len(model.effect_names) + len(outcome.grouping_names) > kernels.EFFECT_LIMIT
        ),
        "skewed effects that have a held parameter or ||; take NIG(skew=False)": _may_lose_spread(model, held),
        "solver='banded'": engine.quadrature is False,
    }
    for feature, is_asked_for in lacking.items():
        if is_asked_for:
            raise ModelError(f"{what} does not combine with {feature}{advice}")


def check_no_noise(outcome: Outcome, noise: object) -> None:
    """Refuse the user's `noise=` for a response that has none."""
    if outcome.response.is_discrete and not isinstance(noise, Normal):
        raise ModelError(
            f"response={outcome.response.kind!r} has no noise, so it takes no noise=. Heavy tails can be in the "
            "effects, and with several outcomes noise= can be a dict"
        )
