"""The hazard of one cause of an event: its parameters, and the map between the user's and the kernels'."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.errors import MANY_CHOICES, DataError, listed
from ngme_core.codes import Baselines, Floats, Ints

NO_STRATA = ("",)  # the labels of a baseline that all subjects share

_MOST_PIECES = 6  # of a piecewise constant baseline
_EVENTS_A_PIECE = 15  # at least, which gives its log hazard a standard error of about a quarter


def knots_for(event_times: Floats) -> tuple[float, ...]:
    """Return the knots of a piecewise baseline: quantiles of the event times, with some events after the last."""
    pieces = min(len(event_times) // _EVENTS_A_PIECE, _MOST_PIECES)
    if pieces <= 1:
        return ()
    levels = np.arange(1, pieces) / pieces
    knots = np.unique(np.quantile(event_times, levels, method="lower"))
    last_event = event_times.max(initial=0)
    return tuple(knots[knots < last_event].tolist())


@dataclass(frozen=True)
class CauseUnits:
    centres: tuple[float, ...]  # of the covariates
    scales: tuple[float, ...]
    crude: tuple[float, ...]  # in each stratum, the log of the events over the time at risk


@dataclass(frozen=True)
class EventUnits:
    """The centres and scales that make the numbers of an event of order 1 for the kernels."""

    time: float  # their unit of time for the baseline hazards
    signals: tuple[float, ...]  # the centre of each outcome's signal
    causes: tuple[CauseUnits, ...]


class HazardScaling(NamedTuple):
    """The kernels see each covariate and then each link as (value - centre) / scale."""

    time: float
    centres: Floats
    scales: Floats


@dataclass(frozen=True)
class Hazard:
    """One cause's part of a model. An array of its parameters is (batch, labels)."""

    name: str
    covariates: tuple[str, ...]  # with no intercept
    links: tuple[tuple[str, str], ...]  # an outcome, and what the hazard takes from its signal: "value" or "rate"
    knots: tuple[tuple[float, ...], ...] | None  # of each stratum; None for the Weibull
    strata: tuple[str, ...] = NO_STRATA

    @property
    def is_weibull(self) -> bool:
        return self.knots is None

    @property
    def link_labels(self) -> list[str]:
        return [_label(link, outcome) for outcome, link in self.links]

    @property
    def labels(self) -> list[str]:
        """The names of the parameters, without the cause's."""
        labels = [_label("Intercept", stratum) for stratum in self.strata]
        labels += [*self.covariates, *self.link_labels]
        if self.knots is None:
            return labels + [_label("shape", stratum) for stratum in self.strata]
        for stratum, knots in zip(self.strata, self.knots, strict=True):
            labels += [_label("baseline", stratum, str(piece + 1)) for piece in range(len(knots))]
        return labels

    # The places of the parameters

    @property
    def intercepts(self) -> slice:
        return slice(0, len(self.strata))

    @property
    def of_covariates(self) -> slice:
        return slice(len(self.strata), len(self.strata) + len(self.covariates))

    @property
    def of_links(self) -> slice:
        return slice(self.of_covariates.stop, self.of_covariates.stop + len(self.links))

    @property
    def coefficients(self) -> slice:
        """Those whose exponentials are hazard ratios."""
        return slice(self.of_covariates.start, self.of_links.stop)

    @property
    def of_baseline(self) -> slice:
        return slice(self.of_links.stop, None)

    # For the kernels

    def stratum_numbers(self, labels: np.ndarray) -> Ints:
        numbers = pd.Index(self.strata).get_indexer(labels)
        if (numbers < 0).any():
            unseen = listed(dict.fromkeys(labels[numbers < 0]))
            raise DataError(f"the fit has no stratum {unseen}; it knows {listed(self.strata, MANY_CHOICES)}")
        return numbers.astype(np.int64)

    def baselines(self, unit_of_time: float) -> Baselines:
        if self.knots is None:
            return Baselines.of_weibull(len(self.strata))
        return Baselines.piecewise([[knot / unit_of_time for knot in knots] for knots in self.knots])

    def _intercept_shifts(self, natural: Floats, scaling: HazardScaling) -> Floats:
        """Return the kernels' intercepts less the user's, which the centring and the unit of time cause."""
        at_centres = natural[:, self.coefficients] @ scaling.centres
        shapes = natural[:, self.of_baseline] if self.is_weibull else 1.0
        return at_centres[:, None] + shapes * np.log(scaling.time)

    def to_kernel(self, natural: Floats, scaling: HazardScaling) -> Floats:
        """Return the kernels' parameters for the user's."""
        theta = natural.copy()
        theta[:, self.intercepts] += self._intercept_shifts(natural, scaling)
        theta[:, self.coefficients] *= scaling.scales
        if self.is_weibull:
            theta[:, self.of_baseline] = np.log(natural[:, self.of_baseline])
        return theta

    def from_kernel(self, theta: Floats, scaling: HazardScaling) -> Floats:
        """Return the user's parameters for the kernels'. It is the inverse of `to_kernel`."""
        natural = theta.copy()
        natural[:, self.coefficients] /= scaling.scales
        if self.is_weibull:
            natural[:, self.of_baseline] = np.exp(theta[:, self.of_baseline])
        natural[:, self.intercepts] -= self._intercept_shifts(natural, scaling)
        return natural

    def with_one_covariate(self, theta: Floats) -> Floats:
        """Return one vector of the kernels' parameters, for a design whose one covariate is w'gamma itself."""
        return np.concatenate([theta[self.intercepts], [1.0], theta[self.of_covariates.stop :]])


def _label(name: str, *indices: str) -> str:
    """Return a name such as baseline[male,2]. An empty index is left out."""
    given = [index for index in indices if index]
    return f"{name}[{','.join(given)}]" if given else name
