"""A test for each term of the formula."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.data.encoder import Encoder
from ngme.results.grid import any_row
from ngme.results.hypotheses import Hypotheses
from ngme.results.wald import Errors, wald_test

_COLUMNS = ["statistic", "df", "df_denom", "pvalue"]


def anova(encoder: Encoder, errors: Errors) -> pd.DataFrame:
    """Type II: a term is tested in the model without the terms that contain it.

    There its coefficients b would be b - V_bc V_cc⁻¹ c, for the containing terms' c and the covariance V. So the test
    does not depend on how factors are coded, or on where a number has its zero.
    """
    estimate, tests = errors.estimate, {}
    model, V, encoder = estimate.model, estimate.covariance, replace(encoder, pooled=[])
    parts = {"fixed": (list(model.fixed_names), "{}"), "noise_scale": (["", *model.named("scale")], "noise.scale[{}]")}
    parts["event_terms"] = model.named("event"), "event.{}"
    for part in (part for part in parts if part in encoder.names):
        names, label = parts[part]
        terms = {
            factors: [model.names.index(names[i]) for i in columns if names[i] not in estimate.held]
            for factors, columns in encoder.term_columns(part, any_row(encoder, part)).items()
            if factors != ("1",)
        }
        for factors, own in terms.items():
            above = [i for wider, columns in terms.items() if set(wider) > set(factors) for i in columns]
            if own:
                R = np.eye(len(V))[own]
                R[:, above] = -np.linalg.solve(V[np.ix_(above, above)], V[np.ix_(above, own)]).T
                test = wald_test(errors, Hypotheses(R, np.zeros(len(own))))
                tests[label.format(":".join(factors))] = [getattr(test, column) for column in _COLUMNS]
    for name in (f"event.{link}" for link in (model.event.links if model.event else ())):
        if name not in estimate.held:
            test = wald_test(errors, Hypotheses(np.eye(len(V))[[model.names.index(name)]], np.zeros(1)))
            tests[name] = [getattr(test, column) for column in _COLUMNS]
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), _COLUMNS)
