"""What each discrete row can say of its signal, for the Gaussian model that stands in for it among grouping factors.

A continuous row is as informative in one site as in another. A discrete one says little where events are rare.
"""

from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.model.coordinates import Basis
from ngme.model.links import LINK_OF, cuts_in, information
from ngme.model.model import Model
from ngme_core.codes import Floats

_PROCESS_SHARE = 0.5  # of its sigma², which is about a process's variance in the middle of a follow-up
_LEAST_INFORMATION = 1e-8


class RowInformation:
    """The running mean of each row's expected information, over that of its Gaussian noise."""

    def __init__(self, rows: Rows, model: Model, basis: Basis) -> None:
        self._rows = replace(rows, memberships=None, follow_up=None)
        self._model = model
        self._basis = basis
        self._D = rows.D @ basis.effects
        self._layout = model.layout(basis.fixed.shape[1] + basis.scale.shape[1], basis.event)
        self._ratios = np.ones(len(rows.y))

    def _subject_variances(self, theta: Floats) -> Floats:
        """Return roughly that of each row's d'U + W."""
        of_effects = ((self._D @ self._layout.root_of(theta)) ** 2).sum(axis=1)
        sigmas = np.exp([theta[slots.log_sigma] for slots in self._layout.processes])
        return of_effects + _PROCESS_SHARE * (self._model.loadings(theta) ** 2 @ sigmas**2)[self._rows.outcome]

    def add(self, theta: Floats, fixed: Floats, of_levels: Floats, scores: Floats, gain: float) -> None:
        """Move it by `gain` towards that at theta, where `fixed` is added to beta and `of_levels` to each signal.

        `scores` are those of the signals there.
        """
        if self._model.outcomes[0].response.link == "log":
            ratios = self._of_counts(theta, scores)
        else:
            ratios = self._of_chances(theta, fixed, of_levels)
        if np.isfinite(ratios).all():
            self._ratios += gain * (ratios.clip(_LEAST_INFORMATION) - self._ratios)

    def _of_counts(self, theta: Floats, scores: Floats) -> Floats:
        """That is k mean / (k + mean), for the dispersion k. The score is y - (y + k) mean / (k + mean)."""
        y = self._rows.y
        dispersion = np.exp(theta[self._layout.noises[0].log_nu]) if self._model.outcomes[0].dispersion else np.inf
        return (y - scores) / (1 + y / dispersion)

    def _of_chances(self, theta: Floats, fixed: Floats, of_levels: Floats) -> Floats:
        rows = self._rows
        beta = self._basis.origin + self._basis.fixed @ (theta[: len(fixed)] + fixed)
        signal = rows.X @ beta + of_levels + (0 if rows.offset is None else rows.offset)
        variances = self._subject_variances(theta)
        ratios = np.ones(len(signal))
        for number, outcome in enumerate(self._model.outcomes):
            response = outcome.response
            if not response.is_discrete:
                continue
            is_own = rows.outcome == number
            sigma = LINK_OF[response.link].sigma
            cuts = cuts_in(response, beta[self._model.columns[number].X])
            # The subjects' own variation flattens a probability's curve.
            flattening = sigma / np.sqrt(sigma**2 + variances[is_own].mean())
            ratios[is_own] = sigma**2 * information(response, flattening * cuts, flattening * signal[is_own])
        return ratios if rows.trials is None else ratios * rows.trials

    def variances_and_loadings(self) -> tuple[Floats | float, Floats | float]:
        """Return the factor on each row's noise variance, and that on its columns of X and Z.

        Counts pin their subject's effects down as they grow, as rows with less noise do. A subject whose every level is
        the lowest shows as little of their own effects as of the site's.
        """
        if self._model.outcomes[0].response.is_count:
            return 1 / self._ratios, 1.0
        return 1.0, np.sqrt(self._ratios)[:, None]
