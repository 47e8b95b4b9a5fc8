"""The effects of a further grouping factor's levels, such as each hospital's."""

import numpy as np
import pandas as pd

from ngme.errors import ModelError, did_you_mean, listed
from ngme.inference.estimate import Estimate
from ngme.reports.wald import critical_value

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"


def level_effects(estimate: Estimate, factor: str | None, alpha: float) -> pd.DataFrame:
    """Return the table of `Fit.random_effects_of`. An only factor need not be named."""
    names = list(estimate.model.groupings)
    if not estimate.groupings:
        raise ModelError("the fit has no grouping factor beside the subject, whose effects are random_effects")
    if factor is None and len(names) > 1:
        raise ModelError(f"say which grouping factor: one of {listed(names, len(names))}")
    if factor is not None and factor not in names:
        raise ModelError(f"the fit has no grouping factor {factor!r} beside the subject; {did_you_mean(factor, names)}")
    name = factor or names[0]
    fitted = estimate.groupings.factors[names.index(name)]

    index = pd.Index(fitted.labels, name=name)
    if index.str.fullmatch(_PLAIN_INTEGER).all():
        index = index.astype(np.int64)
    half_width = critical_value(alpha, np.inf) * fitted.errors
    columns = {
        "estimate": fitted.effects,
        "se": fitted.errors,
        "lower": fitted.effects - half_width,
        "upper": fitted.effects + half_width,
    }
    terms = list(estimate.model.groupings[name].effect_names)
    return pd.concat({what: pd.DataFrame(values, index, terms) for what, values in columns.items()}, axis=1)
