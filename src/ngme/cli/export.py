"""What the command line writes for other programs: JSON, and CSV that is safe to open in a spreadsheet."""

import json
import math
from typing import Any

import pandas as pd

from ngme.reports.covariance import errors_of
from ngme.result import Fit

JSON_VERSION = 1


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float) else str(value)


def as_json(kind: str, content: dict[str, Any]) -> str:
    """A number that is not finite becomes null."""
    return json.dumps({"version": JSON_VERSION, "type": kind, **_strict(content)}, allow_nan=False)


def fit_content(fit: Fit, errors: str, alpha: float) -> dict[str, Any]:
    summary = fit.summary(errors, alpha)
    known = "AIC, BIC" in summary.facts
    return {
        "formula": summary.facts["Formula"],
        "response": fit._state.encoder.names["response"][0],
        "group": fit._state.encoder.group,
        "time": fit._state.encoder.time,
        "families": fit.families,
        "converged": fit.converged,
        "message": fit.message,
        "notes": fit.notes,
        "nobs": fit.nobs,
        "nsubjects": fit.nsubjects,
        "dropped": fit._state.estimate.counts.dropped,
        "left_censored": fit._state.estimate.counts.left,
        "right_censored": fit._state.estimate.counts.right,
        "time_unit": summary.facts.get("Time unit"),
        **{name: getattr(fit, name) if known else None for name in ("llf", "llf_se", "aic", "bic")},
        "errors": errors,
        "reml": fit._state.estimate.model.reml,
        "clusters": fit._state.estimate.counts.clusters or None,
        "events": fit._state.estimate.counts.events if fit._state.estimate.model.event else None,
        "hazard_ratios": summary.hazard_ratios.rename_axis("name").reset_index().to_dict("records"),
        "covariance": errors_of(fit._state, errors).covariance.tolist(),
        "collapse": errors_of(fit._state, errors).collapse_note(),
        "df": fit.df,
        "summary": str(summary),
        "tails": summary.tails.reset_index().to_dict("records"),
        "cauchy_scales": summary.cauchy_scales.reset_index().to_dict("records"),
        "parameters": summary.table.rename_axis("name").reset_index().to_dict("records"),
    }


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe in front keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def as_csv(frame: pd.DataFrame) -> str:
    columns = {
        _as_text(name): column if column.dtype.kind in "fiubM" else column.map(_as_text)
        for name, column in frame.items()
    }
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")
