"""Marginal means in the response's own unit, where the model is of a transformation of it."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.errors import ModelError, listed
from ngme.model.links import LINK_OF
from ngme.prediction.scales import original_scale
from ngme_core.codes import Floats

_STEP = 1e-6  # of a central difference, relative to the value or 1
_PROBES = np.array([0.25, 0.5, 1.0])  # at which a map shows whether it is exponential


class Back(NamedTuple):
    """The monotone map from the model's scale."""

    title: str  # of what it gives
    function: Callable[[Floats], Floats]
    ratio: str | None = None  # what the contrasts are, if a difference d on the model's scale is the ratio exp(rate d)
    rate: float = 1.0

    def slope(self, values: Floats) -> Floats:
        step = _STEP * np.maximum(np.abs(values), 1)
        return (self.function(values + step) - self.function(values - step)) / (2 * step)

    def of_ratios(self) -> "Back":
        return Back(str(self.ratio), lambda differences: np.exp(self.rate * differences))

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of estimates with their limits mapped, and their errors by the delta method."""
        estimates = table["estimate"].to_numpy()
        limits = np.sort([self.function(table[name].to_numpy()) for name in ("lower", "upper")], axis=0)
        se = table["se"] * np.abs(self.slope(estimates))
        return table.assign(estimate=self.function(estimates), se=se, lower=limits[0], upper=limits[1])


def undoing(encoder: Encoder, varying: Collection[str]) -> Back:
    """Return the map that undoes a formula's left side, or else the link."""
    if encoder.response.is_discrete:
        return _of_link(encoder)
    scale = original_scale(encoder, varying)
    if scale.other_columns:
        raise ModelError(
            f"scale='original' needs a left side of one column, and this one also has {listed(scale.other_columns)}. "
            "Make their ratio or difference a column first"
        )

    def function(values: Floats) -> Floats:
        return scale.back(values, scale.operands(pd.DataFrame(index=range(len(values)))))

    back = Back(f"mean of {encoder.names['response'][0]}, in the unit of {scale.column}", function)
    with np.errstate(all="ignore"):
        rates = np.diff(np.log(function(_PROBES))) / np.diff(_PROBES)
    if np.isfinite(rates).all() and rates[0] and np.isclose(rates[0], rates[1], rtol=1e-9, atol=0):
        return back._replace(title=f"geometric mean of {scale.column}", ratio="ratio", rate=float(rates[0]))
    return back


def _of_link(encoder: Encoder) -> Back:
    """The random effects are at zero. A graded response's means are of its first cut; its odds ratios hold for each."""
    response = encoder.response
    name = encoder.names["response"][0]
    inverse = LINK_OF[response.link].inverse
    if response.link == "log":
        return Back(f"{'rate' if 'offset' in encoder.options else 'mean'} of {name}", inverse, ratio="rate ratio")
    event = name
    if response.has_levels:
        event += f" > {response.levels[0]!r}" if response.kind == "ordinal" else f" = {response.levels[1]!r}"
    return Back(f"probability of {event}", inverse, ratio="odds ratio" if response.link == "logit" else None)
