"""What the command line writes for other programs: JSON, and CSV that is safe to open in a spreadsheet."""

import json
import math
from typing import Any

import pandas as pd

from ngme.design.responses import Response
from ngme.reports.covariance import errors_of
from ngme.reports.summarising import summarise
from ngme.result import Fit
from ngme.state import FitState

JSON_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@")  # A spreadsheet would run a cell that starts with one of these.


def as_json(kind: str, content: dict[str, Any]) -> str:
    """Return a document of this kind as strict JSON. A number that is not finite becomes null."""
    document = {"version": JSON_VERSION, "type": kind, **content}
    return json.dumps(_json_value(document), allow_nan=False)


def _json_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str | int | float):
        return value
    return str(value)


def fit_content(fit: Fit, kind: str, alpha: float) -> dict[str, Any]:
    """Return the content of a fit's JSON, with this `kind` of standard errors."""
    state = fit._state
    design = state.design
    model = state.estimate.model
    counts = state.estimate.counts
    errors = errors_of(state, kind)
    summary = summarise(state, errors, alpha)
    by_outcome = zip(model.outcomes, counts.outcomes, strict=True)
    continuous = [own for outcome, own in by_outcome if not outcome.response.is_discrete]
    likelihood = dict.fromkeys(["llf", "llf_se", "aic", "bic"])
    if state.has_likelihood():
        likelihood = {name: getattr(fit, name) for name in likelihood}
    return {
        "formula": design.first.text,
        "response": design.first.names["response"][0],
        "responses": [_response(encoder.response) for encoder in design.outcomes.values()],
        "outcomes": _outcomes(state) if design.has_named_outcomes else None,
        "group": design.group,
        "groupings": {name: list(columns) for name, columns in design.groupings.items()} or None,
        "repeated": model.repeated and {"structure": model.repeated.structure, **model.repeated.labels._asdict()},
        "time": design.time,
        "families": fit.families,
        "converged": fit.converged,
        "message": fit.message,
        "notes": fit.notes,
        "nobs": fit.nobs,
        "nsubjects": fit.nsubjects,
        "dropped": counts.dropped,
        "left_censored": sum(outcome.left for outcome in continuous),
        "right_censored": sum(outcome.right for outcome in continuous),
        "time_unit": summary.facts.get("Time unit"),
        **likelihood,
        "errors": kind,
        "reml": model.reml,
        "clusters": counts.clusters or None,
        "events": sum(counts.events) if model.causes else None,
        "causes": _causes(state) or None,
        "hazard_ratios": _records(summary.hazard_ratios, index_name="name"),
        "covariance": errors.covariance.tolist(),
        "collapse": errors.collapse_note(),
        "df": fit.df,
        "summary": str(summary),
        "tails": _records(summary.tails, index_name="part"),
        "cauchy_scales": _records(summary.cauchy_scales, index_name="name"),
        "parameters": _records(summary.table, index_name="name"),
    }


def _response(response: Response) -> dict[str, Any]:
    return {"kind": response.kind, "link": response.link, "levels": list(map(str, response.levels)) or None}


def _outcomes(state: FitState) -> list[dict[str, Any]]:
    outcomes = []
    for (name, encoder), counts in zip(state.design.outcomes.items(), state.estimate.counts.outcomes, strict=True):
        response = encoder.names["response"][0]
        outcomes.append({"name": name, "formula": encoder.text, "response": response, "nobs": counts.rows})
    return outcomes


def _causes(state: FitState) -> list[dict[str, Any]]:
    by_cause = zip(state.design.causes, state.estimate.counts.events, strict=True)
    return [{"name": name, "events": events} for name, events in by_cause]


def _records(table: pd.DataFrame, index_name: str) -> list[dict[Any, Any]]:
    return table.reset_index(names=index_name).to_dict("records")


def as_csv(frame: pd.DataFrame) -> str:
    columns = {}
    for name, column in frame.items():
        may_have_text = column.dtype.kind not in "fiubM"
        if may_have_text:
            column = column.map(_safe_in_spreadsheet)
        columns[_safe_in_spreadsheet(name)] = column
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")


def _safe_in_spreadsheet(cell: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which keeps it text."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
