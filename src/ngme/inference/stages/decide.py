"""Decide: has the window converged, how many more sweeps does it need, and if it never will, why not?"""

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


def decide(
    stats: WindowStats, tolerance: float, cheap: float = 0.0, patience: float = 0.0, elapsed: int = 0
) -> Verdict:
    """`cheap` sweeps cost next to nothing, and `patience` sweeps may go to the plain tolerance along a ridge.

    Along a ridge a parameter's error says little. There it is enough to know the score so well that next to no
    likelihood is left to gain. The window must also hold a good share of the `elapsed` sweeps, or a slow drift could
    pass unseen.
    """
    sweeps, along_ridge = stats.sweeps, TUNING.ridge_tolerance * tolerance
    moved = np.maximum(np.abs(stats.trace_drift), np.abs(stats.chain_drift))
    drifting = (moved > TUNING.slack * np.maximum(tolerance, stats.drift_noise)).any()
    needed = sweeps * max(stats.essential_error.max() / tolerance, stats.step_noise.max() / along_ridge) ** 2
    needed = max(needed, elapsed / TUNING.slack)
    wanted = max(
        needed,
        cheap,
        min(sweeps * (stats.error.max() / tolerance) ** 2, patience),
        min(sweeps * (stats.louis_noise / TUNING.se_tolerance) ** 2, 2 * cheap),
    )
    climbing = (np.abs(stats.remaining) > np.maximum(along_ridge, TUNING.slack * stats.step_noise)).any()
    on_saddle = stats.escape is not None and sweeps >= needed
    return Verdict(bool(drifting), bool(climbing or on_saddle), needed, wanted, sweeps)


def _rounded(sweeps: float) -> str:
    return f"{float(f'{sweeps:.2g}'):,.0f}"


def explain(
    stats: WindowStats | None, verdict: Verdict | None, coordinates: list[str], names: list[str], price: float = 1.0
) -> str:
    """Why a fit that has run out of sweeps has not converged, and what to do. `price` is that of a sweep."""
    if stats is None or verdict is None:
        return f"it was still climbing. {_RESUME}"
    if verdict.drifting and not verdict.climbing:
        at = np.abs(stats.chain_drift).argmax()
        return (
            f"the early and the late sweeps of its chains disagree about {coordinates[at]} by "
            f"{abs(stats.chain_drift[at]):.1f} standard errors, so the sampler has not settled. {_RESUME}"
        )
    if verdict.climbing:
        return f"it was still climbing, chiefly in {coordinates[np.abs(stats.remaining).argmax()]}. {_RESUME}"
    at = stats.essential_error.argmax()
    problem = f"the Monte Carlo error of {names[at]} is still {stats.error[at]:.2f} of its standard error"
    remedy = f"It needs about {_rounded(verdict.needed * price)} sweeps (Control's max_sweeps), or a larger tolerance"
    if stats.autocorrelation * price > TUNING.slow_mixing:
        return (
            f"{problem}, because chains disagree for some {_rounded(stats.autocorrelation * price)} sweeps about "
            f"where the jumps and outliers are. {remedy}. {_SWINGS}"
        )
    if stats.ridges.size:
        return (
            f"{problem}, because the likelihood is too flat there for the noise of its score. {remedy}; or hold it "
            "with fixed=, or simplify that part"
        )
    return f"{problem}. {remedy}"


def explain_disagreement(offset: float, needed: float) -> str:
    return (
        f"chains from two starts disagree by {offset:.0f} standard errors about where the jumps and outliers are, and "
        f"would need about {_rounded(needed)} sweeps to settle it (Control's max_sweeps). {_SWINGS}"
    )


def stuck_note(offset: float) -> str:
    return (
        f"Chains from two starts at first disagreed by {offset:.0f} standard errors about which swings are jumps and "
        "which are outliers. Some subjects may still rest in one account, so with another seed the scales and shapes "
        "of the process and the noise can differ by several times their mcse."
    )
