"""Gathering the facts, tables and notes of a fit's `Summary`."""

import numpy as np
import pandas as pd

from ngme.design.design import Design
from ngme.design.encoder import CENSORING, Encoder
from ngme.inference.estimate import Estimate
from ngme.model.hazard import NO_STRATA, Hazard
from ngme.model.links import LINK_OF
from ngme.model.model import Model
from ngme.model.processes import Process
from ngme.reports.covariance import ERROR_KINDS, SANDWICHES, Errors
from ngme.reports.intervals import cauchy_scales, intervals
from ngme.reports.summary import Summary
from ngme.reports.tails import tails_of
from ngme.reports.wald import p_values
from ngme.spec import ONLY_CAUSE
from ngme.state import FitState

_FEW_CLUSTERS = 30  # the usual rule of thumb
_P_RANGE_MCSES = 2  # p-lower and p-upper allow for so many Monte Carlo errors.
_LARGEST_LOG = 700  # whose exponential a double can hold
_OPTION_TITLES = {"noise_scale": "Noise scale", "weights": "Weights", "upper": "Upper end", "offset": "Offset"}


def summarise(state: FitState, errors: Errors, alpha: float) -> Summary:
    design = state.design
    estimate = errors.estimate
    model = estimate.model
    facts = _model_facts(design, model, is_sampled=not state.recipe.engine.integrates(model))
    facts |= _data_facts(design, estimate)
    facts |= _event_facts(design, estimate)
    facts |= _time_facts(design)
    facts |= _likelihood_facts(state)
    facts["Standard errors"] = _describe_errors(errors, design.cluster)
    facts["Converged"] = _describe_convergence(estimate)

    table = _parameter_table(errors, alpha)
    return Summary(
        facts=facts,
        table=table,
        fixed=len(model.fixed_names),
        remarks=dict.fromkeys(estimate.boundary, "boundary") | dict.fromkeys(estimate.held, "held"),
        notes=_notes(errors),
        alpha=alpha,
        tails=tails_of(estimate, table["upper"]),
        hazard_ratios=_hazard_ratios(model, table),
        event=len(model.event_names),
        cauchy_scales=cauchy_scales(errors, alpha),
        reml=model.reml,
        has_link=model.has_discrete,
    )


def _titled(title: str, name: str) -> str:
    """Return the title of a fact about one outcome or one cause, with its name if it has one."""
    return f"{title} ({name})" if name else title


def _describe_process(process: Process) -> str:
    return f"{process.title} in {process.time}, driven by {process.family.describe()} noise"


def _describe_response(encoder: Encoder, is_sampled: bool) -> str:
    response = encoder.response
    name = encoder.names["response"][0]
    link = f"{response.link} link"
    error = LINK_OF[response.link].error
    if is_sampled and error:
        link += f" (to within {np.format_float_positional(error)})"
    if response.has_trials:
        return f"binomial, {link}; {name} events in {encoder.options['trials']} trials"
    if response.kind == "binary":
        no, yes = response.levels
        return f"binary, {link}; the event is {name} = {yes!r}, against {no!r}"
    if response.kind == "ordinal":
        return f"ordinal, {link}; {' < '.join(map(str, response.levels))}"
    return f"{'Poisson' if response.kind == 'poisson' else 'negative binomial'}, {link}"


def _model_facts(design: Design, model: Model, is_sampled: bool) -> dict[str, str]:
    facts = {_titled("Formula", name): encoder.text for name, encoder in design.outcomes.items()}
    if model.effect_names:
        facts["Random effects"] = model.effects.describe()
    if model.shared:
        facts["Shared process"] = _describe_process(model.shared)
    for outcome, encoder in zip(model.outcomes, design.outcomes.values(), strict=True):
        own = {}
        for number, process in enumerate(outcome.processes, start=1):
            own["Process" if len(outcome.processes) == 1 else f"Process {number}"] = _describe_process(process)
        if outcome.response.is_discrete:
            own["Response"] = _describe_response(encoder, is_sampled)
        else:
            own["Noise"] = outcome.noise.describe()
        if outcome.response.rounded:
            own["Rounded"] = f"{encoder.measured_column} to {outcome.response.rounded:g}"
        if model.repeated:
            by = f", for each {encoder.options['arm']}" if "arm" in encoder.options else ""
            own["Covariance"] = model.repeated.describe() + by
        own |= {title: encoder.options[part] for part, title in _OPTION_TITLES.items() if part in encoder.options}
        facts |= {_titled(title, outcome.name): text for title, text in own.items()}
    return facts


def _data_facts(design: Design, estimate: Estimate) -> dict[str, str]:
    counts = estimate.counts
    rows = f"{counts.rows:,}"
    if design.group:
        rows += f" in {counts.subjects:,} subjects ({design.group})"
    if counts.dropped:
        rows += f"; {counts.dropped:,} dropped for missing values"

    facts = {"Rows": rows}
    if len(design.outcomes) > 1:
        for name, own in zip(design.outcomes, counts.outcomes, strict=True):
            facts[_titled("Rows", name)] = f"{own.rows:,}" + (f" in {own.subjects:,} subjects" if design.group else "")
    if estimate.groupings:
        factors = zip(estimate.model.groupings, estimate.groupings.factors, strict=True)
        facts["Other factors"] = ", ".join(f"{name} ({len(factor.labels):,} levels)" for name, factor in factors)
    if counts.clusters:
        facts["Clusters"] = f"{counts.clusters:,} ({design.cluster})"
    for (name, encoder), own in zip(design.outcomes.items(), counts.outcomes, strict=True):
        has_flags = any(part in encoder.options for part in CENSORING)
        if (own.left or own.right or has_flags) and not encoder.response.is_discrete:
            facts[_titled("Censored", name)] = f"{own.left:,} left-censored and {own.right:,} right-censored rows"
        if encoder.has_intervals:
            facts[_titled("Intervals", name)] = f"{own.between:,} rows lie between two ends"
    return facts


def _event_facts(design: Design, estimate: Estimate) -> dict[str, str]:
    facts: dict[str, str] = {}
    model = estimate.model
    for hazard, encoder, events in zip(model.causes, design.causes.values(), estimate.counts.events, strict=True):
        own = {
            "Event": _describe_event(encoder, events),
            "Association": _describe_association(model, hazard),
            "Baseline hazard": _describe_baselines(hazard, encoder.strata),
        }
        name = "" if hazard.name == ONLY_CAUSE else hazard.name
        facts |= {_titled(title, name): text for title, text in own.items()}
    return facts


def _describe_event(encoder: Encoder, events: int) -> str:
    texts = {part: text.strip() for part, text in encoder.options.items()}
    description = f"{texts['event']} ~ {texts['event_terms']}; {events:,} events"
    if texts.get("entry"):
        description += f" from {texts['entry']}"
    return f"{description} by {texts['end']}"


def _describe_association(model: Model, hazard: Hazard) -> str:
    descriptions = []
    for number, outcome in enumerate(model.outcomes):
        links = [link for name, link in hazard.links if name == outcome.name]
        if not links:
            continue
        description = f"{outcome.name or 'the signal'}'s current {' and '.join(links)}"
        has_rough_process = any(process.order < 2 for process in model.processes_of(number).values())
        if "rate" in links and has_rough_process:
            description += " (of its smooth parts)"
        descriptions.append(description)
    return "; ".join(descriptions) or "none"


def _describe_baselines(hazard: Hazard, column: str | None) -> str:
    if hazard.knots is None:
        return "Weibull" if hazard.strata == NO_STRATA else f"Weibull, for each {column}"
    descriptions = []
    for stratum, knots in zip(hazard.strata, hazard.knots, strict=True):
        description = "constant"
        if knots:
            description += " between the times " + ", ".join(f"{knot:.4g}" for knot in knots)
        descriptions.append(f"for {column} {stratum}, {description}" if stratum else description)
    return "; ".join(descriptions)


def _time_facts(design: Design) -> dict[str, str]:
    units = {}
    for encoder in design.encoders:
        for name, kind in encoder.kinds.items():
            if kind == "duration":
                units[name] = f"{name} in years"
            elif kind not in ("number", "factor"):
                units[name] = f"{name} in years since {kind}"
    return {"Time unit": "; ".join(units.values())} if units else {}


def _likelihood_facts(state: FitState) -> dict[str, str]:
    if not state.has_likelihood():
        return {"Log-likelihood": "not computed yet; ask for llf"}
    llf, error = state.likelihood()
    aic, bic = state.criteria()
    text = f"{llf:.3f}"
    if error:
        text += f" (Monte Carlo error {error:.2g})"
    if state.estimate.model.reml:
        text += " (restricted)"
    if state.estimate.groupings and state.estimate.loglik is None:
        text += " (Laplace's approximation for the other factors)"
    return {"Log-likelihood": text, "AIC, BIC": f"{aic:.2f}, {bic:.2f}"}


def _describe_errors(errors: Errors, cluster: str | None) -> str:
    text = ERROR_KINDS[errors.kind]
    if errors.kind in SANDWICHES:
        return f"{text}, by {cluster or 'subject'}"
    if errors.estimate.counts.clusters:
        return f"{text}; the robust ones allow for the clusters"
    return text


def _describe_convergence(estimate: Estimate) -> str:
    if estimate.failure:
        return "NO: do not rely on these numbers"
    if estimate.sweeps:
        return f"yes, after {estimate.sweeps:,} Gibbs sweeps (seed {estimate.seed})"
    return "yes"


def fit_notes(estimate: Estimate) -> list[str]:
    """Return why a fit has not converged, if so, and then its boundaries and switches of family."""
    if estimate.failure:
        return [f"Not converged: {estimate.failure}.", *estimate.notes]
    return list(estimate.notes)


def _notes(errors: Errors) -> tuple[str, ...]:
    notes = fit_notes(errors.estimate)
    collapse = errors.collapse_note()
    if collapse:
        notes.append(collapse)
    clusters = errors.estimate.counts.clusters
    if errors.kind == "robust" and 0 < clusters < _FEW_CLUSTERS:
        advice = "kind='small-sample' corrects them"
        notes.append(f"With only {clusters} clusters, robust errors tend to be too small; {advice}.")
    return tuple(notes)


def _parameter_table(errors: Errors, alpha: float) -> pd.DataFrame:
    estimate = errors.estimate
    table = pd.DataFrame({"estimate": estimate.params, "se": errors.se}, index=estimate.model.names)
    table = table.join(intervals(errors, alpha))
    table["mcse"] = estimate.mcse
    table["pvalue"] = p_values(errors)
    table["p_lower"] = p_values(errors, shift=_P_RANGE_MCSES)
    table["p_upper"] = p_values(errors, shift=-_P_RANGE_MCSES)
    if errors.has_df:
        table["df"] = errors.df()
    return table


def _hazard_ratios(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    names = [name for hazard in model.causes for name in model.named(hazard.name)[hazard.coefficients]]
    logs = table.loc[names, ["estimate", "lower", "upper"]]
    ratios = logs.clip(upper=_LARGEST_LOG).apply(np.exp)
    return ratios.rename(columns={"estimate": "ratio"})
