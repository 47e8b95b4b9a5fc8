"""Decide: has the window converged, how many more sweeps does it need, and if it has run out of them, why?"""

from typing import NamedTuple

import numpy as np

from ngme.inference.louis import WindowStats
from ngme.inference.stages.tuning import TUNING

_RESUME = "Raise Control's max_sweeps, and continue with start=fit"
_SWINGS = "Swings that the process can follow only by several jumps do this; add a rough process, or leave them out"


class Verdict(NamedTuple):
    drifting: bool  # the window's halves differ by more than noise, in their points or in what their scores point to
    climbing: bool  # the score is not yet zero, or the point is a saddle
    needed: float  # sweeps in the window for the tolerance
    wanted: float  # and for more precision, as far as it is worth them
    sweeps: int  # that it has

    @property
    def settled(self) -> bool:
        return not (self.drifting or self.climbing)

    @property
    def precise(self) -> bool:
        return self.sweeps >= self.needed

    @property
    def converged(self) -> bool:
        return self.settled and self.precise

    @property
    def finished(self) -> bool:
        return self.converged and self.sweeps >= self.wanted


def worst_error(stats: WindowStats) -> float:
    """What the tolerance is compared with.

    Along a ridge a parameter's error says little. There it is enough to know the score so well that next to no
    likelihood is left to gain.
    """
    return float(max(stats.essential_error.max(), stats.step_noise.max() / TUNING.ridge_tolerance))


def decide(stats: WindowStats, tolerance: float, cheap: float = 0.0, patience: float = 0.0) -> Verdict:
    """`cheap` sweeps cost next to nothing, and `patience` sweeps may go to the plain tolerance along a ridge."""
    moved = np.maximum(np.abs(stats.trace_drift), np.abs(stats.chain_drift))
    by_noise = TUNING.beyond_noise * np.maximum(tolerance, stats.drift_noise)
    drifting = (moved > np.maximum(by_noise, tolerance * stats.leniency)).any()

    needed = stats.sweeps * (worst_error(stats) / tolerance) ** 2
    for_ridges = stats.sweeps * (stats.error.max() / tolerance) ** 2
    for_errors = stats.sweeps * (stats.louis_noise / TUNING.se_tolerance) ** 2
    wanted = max(needed, cheap, min(for_ridges, patience), min(for_errors, 2 * cheap))

    negligible_step = np.maximum(TUNING.ridge_tolerance * tolerance, TUNING.beyond_noise * stats.step_noise)
    sloping = (np.abs(stats.remaining) > negligible_step).any()
    on_saddle = stats.escape is not None and stats.sweeps >= needed
    return Verdict(bool(drifting), bool(sloping or on_saddle), needed, wanted, stats.sweeps)


def _rounded(sweeps: float) -> str:
    return f"{float(f'{sweeps:.2g}'):,.0f}"


def explain(
    stats: WindowStats | None,
    verdict: Verdict | None,
    coordinates: list[str],
    names: list[str],
    price: float = 1.0,
    spent: float = 0.0,
) -> str:
    """Why a fit that has `spent` all its sweeps has not converged, and what to do. `price` is that of a sweep."""
    if stats is None or verdict is None:
        return f"it was still climbing. {_RESUME}"
    at = stats.essential_error.argmax()
    if stats.disagreement[at] and not verdict.precise:
        return (
            f"chains from two starts still disagree about {names[at]} by {stats.disagreement[at]:.1f} standard "
            f"errors. {_RESUME}. {_SWINGS}"
        )
    if verdict.climbing:
        return f"it was still climbing, chiefly in {coordinates[np.abs(stats.remaining).argmax()]}. {_RESUME}"
    if verdict.drifting:
        at = np.abs(stats.chain_drift).argmax()
        return (
            f"the early and the late sweeps of its chains disagree about {coordinates[at]} by "
            f"{abs(stats.chain_drift[at]):.1f} standard errors, so the sampler has not settled. {_RESUME}"
        )
    problem = f"the Monte Carlo error of {names[at]} is still {stats.error[at]:.2f} of its standard error"
    total = spent + (verdict.needed - verdict.sweeps) * price
    remedy = f"It needs about {_rounded(total)} sweeps (Control's max_sweeps), or a larger tolerance"
    if stats.has_ridge:
        remedy += "; or, where the likelihood is nearly flat, hold a parameter with fixed=, or simplify that part"
    return f"{problem}. {remedy}"
