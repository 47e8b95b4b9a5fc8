"""The distribution of a signal given some of its subject's rows, by quadrature over the random effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Normal
from ngme.prediction.plan import Target, tie_groups
from ngme.prediction.query import Query
from ngme.prediction.uncertainty import Columns
from ngme_core.codes import Floats, Ints
from ngme_core.integrals import Standardised
from ngme_core.integrated import accuracy_for, in_threads

# The values of a distribution. They lie 0.07 standard deviations apart, which gives probabilities to 0.0002.
_VALUES = 128
_VALUES_WITH_TAILS = 384
# A sum has not converged if so many of its last terms hold so much of it.
_LAST_VALUES = 8
_MOST_AT_END = 0.01
_CHUNK = 500  # questions
_STEPS_A_QUESTION = 2000  # its cost, in steps of a sweep


class Signals(NamedTuple):
    """The distributions of some questions."""

    values: Floats  # (questions, count), rising
    masses: Floats
    given: Ints  # the number of rows on which each is conditioned

    def mean_of(self, function_values: Floats) -> Floats:
        """Return each question's mean of a function, from that at its `values`."""
        return np.einsum("nk,nk->n", self.masses, function_values)

    def exponential_mean(self, power: int) -> tuple[Floats, np.ndarray]:
        """Return each mean of exp(power signal), and whether its terms are still large where the `values` end."""
        log_terms = power * self.values + np.log(self.masses.clip(np.finfo(float).tiny))
        log_mean = special.logsumexp(log_terms, axis=1)
        at_end = np.exp(log_terms[:, -_LAST_VALUES:] - log_mean[:, None]).sum(axis=1)
        with np.errstate(over="ignore"):
            return np.exp(log_mean), at_end > _MOST_AT_END

    @property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.masses, axis=1) - self.masses / 2

    def below(self, threshold: Floats) -> Floats:
        """Return each question's probability below its threshold."""
        inside = _interpolated(threshold, self.values, self._cumulative)
        is_outside = [threshold <= self.values[:, 0], threshold > self.values[:, -1]]
        return np.select(is_outside, [0.0, 1.0], inside)

    def quantile(self, level: Floats) -> Floats:
        """Return each question's, at its own level."""
        return _interpolated(level, self._cumulative, self.values)


def _interpolated(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """Do as `np.interp` does, in each row."""
    right = (known_x < x[:, None]).sum(axis=1).clip(1, known_x.shape[1] - 1)
    around = np.column_stack([right - 1, right])
    x0, x1 = np.take_along_axis(known_x, around, axis=1).T
    y0, y1 = np.take_along_axis(known_y, around, axis=1).T
    share = ((x - x0) / np.where(x1 > x0, x1 - x0, np.inf)).clip(0, 1)
    return y0 + share * (y1 - y0)


def _rows_given(rows: Rows, asking: Ints, query: Query, span: float) -> tuple[Ints, Ints]:
    """Return where the rows on which each question is conditioned start and stop, among those with a response."""
    first_tied, last_tied = tie_groups(rows, span)
    subject = rows.subject[asking]
    start = rows.starts[subject]
    stops = {
        "smooth": rows.starts[subject + 1],
        "nowcast": last_tied[asking] + 1,
        "forecast": first_tied[asking],
        "population": start,
    }
    responses_before = np.append(0, np.cumsum(~np.isnan(rows.y)))
    return responses_before[start], responses_before[stops[query.kind]]


def summarise_signals(
    rows: Rows,
    target: Target,
    estimate: Estimate,
    query: Query,
    threads: int,
    summarise: Callable[[Signals, slice], Columns],
) -> Columns:
    """Return the columns that `summarise` makes of the signals of some of the questions, for all of them."""
    model = estimate.model
    plain = estimate.plain_rows(rows).take(np.flatnonzero(~np.isnan(rows.y)))
    standardised = Standardised(plain, model.families, model.layout(), estimate.theta[None])
    first, last = _rows_given(rows, target.row, query, estimate.units.span)
    accuracy = accuracy_for(plain, model.families)
    count = _VALUES if isinstance(model.effects, Normal) else _VALUES_WITH_TAILS

    def work(number: int, ticket: Ints) -> Columns:
        some = slice(number * _CHUNK, (number + 1) * _CHUNK)
        values, masses = standardised.marginals(first[some], last[some], target.effects[some], accuracy, count)
        return summarise(Signals(values + target.offset[some, None], masses, last[some] - first[some]), some)

    chunks = in_threads(work, 1 + (len(first) - 1) // _CHUNK, threads, _STEPS_A_QUESTION * len(first))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def prior_exponential_mean(estimate: Estimate, loadings: Floats) -> Floats:
    """Return E exp(d'U) for each row d of `loadings`. Heavy tails can make it infinite."""
    model = estimate.model
    layout = model.layout()
    skew = loadings @ estimate.theta[layout.skew]
    by_v = skew + ((loadings @ layout.root_of(estimate.theta)) ** 2).sum(axis=1) / 2  # given V it is exp(by_v V - skew)
    if isinstance(model.effects, Normal):
        return np.exp(by_v)
    nu = np.exp(estimate.theta[layout.effects_nu])
    if not isinstance(model.effects, NIG):
        return np.where(by_v > 0, np.inf, 1)
    return np.where(2 * by_v > nu, np.inf, np.exp(model.effects.log_laplace(-by_v.clip(max=nu / 2), nu) - skew))
