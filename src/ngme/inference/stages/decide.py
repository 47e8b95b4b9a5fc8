"""Decide: has the window converged, how many more sweeps does it need, and if it never will, why not?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ngme.inference.louis import Review
from ngme.inference.stages.tuning import TUNING


class Verdict(NamedTuple):
    drifting: bool  # the window's halves differ by more than noise, in their points or in what their scores point to
    climbing: bool  # the score is not yet zero, or the point is a saddle
    needed: float  # sweeps in the window for the tolerance
    wanted: float  # and for precise standard errors too, as far as they are worth it
    sweeps: int  # that it has

    @property
    def settled(self) -> bool:
        return not (self.drifting or self.climbing)

    @property
    def converged(self) -> bool:
        return self.settled and self.sweeps >= self.needed

    @property
    def finished(self) -> bool:
        return self.converged and self.sweeps >= self.wanted


def decide(review: Review, tolerance: float, cheap: float) -> Verdict:
    """`cheap` is a number of sweeps that costs next to nothing.

    Along a flat ridge a parameter's error says little. There the score must be known so well that a whole unit of the
    coordinate could gain next to no likelihood.
    """
    allowed = TUNING.slack * tolerance
    moved = np.maximum(np.abs(review.trace_drift), np.abs(review.chain_drift))
    drifting = bool((moved > np.maximum(allowed, TUNING.slack * review.drift_noise)).any())
    climbing = review.saddle or np.abs(review.remaining).max() > allowed
    shortfall = max(review.error.max() / tolerance, review.step_noise.max() / allowed) ** 2
    needed, for_errors = review.sweeps * shortfall, review.sweeps * review.louis_noise**2
    # Where Louis's estimate stays noisy the outer product stands in, so it never holds a fit up for long.
    wanted = max(
        cheap,
        min(for_errors / TUNING.se_tolerance**2, 2 * cheap),
        min(for_errors / tolerance**2, 2 * needed),
    )
    return Verdict(drifting, bool(climbing), needed, wanted, review.sweeps)


def explain(review: Review | None, verdict: Verdict | None, coordinates: Sequence[str], names: Sequence[str]) -> str:
    """Why a fit that has run out of sweeps has not converged, and what to do."""
    resume = "Raise Control's max_sweeps, and continue with start=fit"
    if review is None or verdict is None:
        return f"it was still climbing. {resume}"
    if verdict.drifting and np.abs(review.chain_drift).max() > np.abs(review.trace_drift).max() / 2:
        at = np.abs(review.chain_drift).argmax()
        return (
            f"the early and the late sweeps of its chains disagree about {coordinates[at]} by "
            f"{abs(review.chain_drift[at]):.1f} standard errors, so the sampler has not settled. {resume}"
        )
    if not verdict.settled:
        at = np.maximum(np.abs(review.remaining), np.abs(review.trace_drift)).argmax()
        return f"it was still climbing, chiefly in {coordinates[at]}. {resume}"
    name = names[review.error.argmax()]
    problem = f"the Monte Carlo error of {name} is still {review.error.max():.2f} of its standard error"
    remedy = f"It needs about {float(f'{verdict.needed:.2g}'):,.0f} sweeps (Control's max_sweeps), or a larger tolerance"
    if review.autocorrelation > TUNING.slow_mixing:
        return (
            f"{problem}, because chains disagree for some {review.autocorrelation:.0f} sweeps about where the jumps "
            f"and outliers are. {remedy}. Swings that the process can follow only by many jumps do this; try a "
            "rougher process, or leave that period out"
        )
    return (
        f"{problem}, because the likelihood is too flat there for the noise of its score. {remedy}; or hold it with "
        "fixed=, or simplify that part"
    )
