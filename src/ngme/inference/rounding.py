"""Rounded responses. Their ties let a heavy-tailed model raise its likelihood without end, by narrowing its core."""

from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.errors import about
from ngme.inference.residuals import changes_within_subjects
from ngme.model.coordinates import Coordinates
from ngme.model.families import Normal
from ngme.model.model import Model
from ngme_core.codes import Floats

_MANY_TIES = 0.1  # fewer cannot outweigh the other rows, even under the heaviest tails that a fit may reach
_NARROWEST = 0.1  # of the rounding step. Rounding alone adds noise with a standard deviation of 0.29 steps.
_SMALL_CHANGE = 0.1  # the quantile of the changes that is taken for the rounding step


class _Ties(NamedTuple):
    """How coarsely one outcome is recorded."""

    share: float  # of the rows that repeat their subject's last response
    step: float  # a small change of the response, where it does change


class Rounding(NamedTuple):
    """How coarsely the responses are recorded."""

    outcomes: tuple[_Ties, ...] = ()

    def obstacle(self, coords: Coordinates, z: Floats) -> str | None:
        """Return why the likelihood has no maximum, if at z some noise has begun to fit the ties."""
        for number, ties in enumerate(self.outcomes):
            if _fits_ties(coords, z, number, ties):
                outcome = coords.model.outcomes[number]
                message = (
                    f"the response is rounded, in steps of about {ties.step:.2g}, and {ties.share:.0%} of the rows "
                    "repeat the last value. Heavy tails fit those ties ever more sharply, so the likelihood has no "
                    "useful maximum. Give rounded=, with the step of the response's own column"
                )
                return about(outcome.name, message)
        return None


def _fits_ties(coords: Coordinates, z: Floats, number: int, ties: _Ties) -> bool:
    model = coords.model
    noise = model.outcomes[number].noise_part
    if ties.share < _MANY_TIES:  # which counts only exact responses
        return False
    # A Gaussian process keeps the likelihood bounded whatever the noise does. Without a process, the noise decides.
    deciding_parts = list(model.processes_of(number)) or [noise]
    is_bounded = any(isinstance(model.parts[part], Normal) for part in deciding_parts)
    if is_bounded or f"{noise}.sigma" in coords.held:
        return False

    theta = coords.theta(z[None])[0]
    slots = model.slots[noise]
    sigma = coords.units.y[number] * np.exp(theta[slots.log_sigma])
    core_width = sigma / model.parts[noise].widening(np.exp(theta[slots.log_nu]))
    return not core_width > _NARROWEST * ties.step


def _count_ties(rows: Rows, model: Model, outcome: int) -> tuple[int, int, float]:
    """Return the number of pairs of successive responses, how many of them are tied, and a small change in the rest."""
    rows = model.rows_alone(rows, outcome)
    changes = changes_within_subjects(rows, rows.y, rows.side == 0)
    nonzero = changes[changes > 0]
    step = float(np.quantile(nonzero, _SMALL_CHANGE)) if len(nonzero) else 0.0
    return len(changes), len(changes) - len(nonzero), step


def rounding_of(pool: Pool[Rows], model: Model) -> Rounding:
    """Return how coarsely the responses of these rows are recorded."""
    outcomes = []
    for outcome in range(len(model.outcomes)):
        pairs, ties, steps = np.array(pool.map(_count_ties, model, outcome)).T
        share = ties.sum() / max(pairs.sum(), 1)
        outcomes.append(_Ties(share=float(share), step=float(np.median(steps))))
    return Rounding(tuple(outcomes))
