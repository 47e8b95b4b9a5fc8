"""Rounded responses. Their ties let a heavy-tailed model raise its likelihood without end, by narrowing its core."""

from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.model.coordinates import Coordinates
from ngme.model.families import Normal
from ngme_core.codes import Floats

_MANY_TIES = 0.1  # fewer cannot outweigh the other rows, even under the heaviest tails that a fit may reach
_NARROWEST = 0.1  # of the rounding step. Rounding alone adds noise with a standard deviation of 0.29 steps.


class Rounding(NamedTuple):
    ties: float = 0.0  # the share of the rows that repeat their subject's last response
    step: float = 0.0  # a small change of the response, where it does change

    def obstacle(self, coords: Coordinates, z: Floats) -> str | None:
        model = coords.model
        # A Gaussian process keeps the likelihood bounded whatever the noise does.
        if self.ties < _MANY_TIES or any(
            isinstance(model.parts[part], Normal) for part in model.process_parts or ["noise"]
        ):
            return None
        theta, at = coords.theta(z[None])[0], model.slots["noise"]
        core = coords.units.y * np.exp(theta[at.log_sigma]) / model.noise.widening(np.exp(theta[at.log_nu]))
        if core > _NARROWEST * self.step or "noise.sigma" in coords.held:
            return None
        return (
            f"the response is rounded, in steps of about {self.step:.2g}, and {self.ties:.0%} of the rows repeat the "
            "last value. Heavy tails fit those ties ever more sharply, so the likelihood has no useful maximum. Use "
            "Normal parts, hold noise.sigma with fixed=, or add uniform noise of one step's width to the response"
        )


def _changes(rows: Rows) -> tuple[int, int, float]:
    changes = np.abs(np.delete(np.diff(np.where(rows.side == 0, rows.y, np.nan)), rows.starts[1:-1] - 1))
    changes = changes[~np.isnan(changes)]
    moved = changes[changes > 0]
    return len(changes), len(changes) - len(moved), float(np.quantile(moved, _MANY_TIES)) if len(moved) else 0.0


def rounding_of(pool: Pool[Rows]) -> Rounding:
    pairs, ties, steps = np.array(pool.map(_changes)).T
    return Rounding(float(ties.sum() / max(pairs.sum(), 1)), float(np.median(steps)))
