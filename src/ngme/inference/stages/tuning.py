"""The settings of the stochastic ascent. Users have `Control`; these are for whoever works on the optimiser."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """A step is one mesh node of one sweep, some 30 ns. Coordinates are those of `Coordinates`, and of order 1."""

    # The size of the work.
    budget_steps: float = 3e8  # the default budget, within `budget_sweeps`
    budget_sweeps: tuple[int, int] = (15_000, 200_000)
    budget_effort: float = 5.0  # the most by which the extra sweeps of stuck subjects raise the least budget
    cheap_steps: float = 5e6  # work that nobody waits for. Small data get it even when the tolerance needs less.
    iteration_steps: float = 2e5  # at least, which keeps Python's share of the time small
    iteration_sweeps: tuple[int, int] = (6, 25)  # the least of the approach and the averaging: loading costs 3 sweeps
    ample_sweeps: int = 50  # in an iteration, from which that cost is slight
    call_steps: float = 3e7  # at most in one iteration, which keeps the progress bar alive
    probe_spacing: int = 3  # sweeps a coordinate between probes of the Hessian, which then take a fifth of the time
    pilot_subjects: int = 2000  # the first sub-sample of a large cohort; each next one is ten times as large

    # Start.
    autocorrelation: float = 3.0  # sweeps, of a score whose chain mixes well
    outer_share: float = 0.25  # of the scores' outer product, below which a noisy Louis's estimate is not believed
    retreats: int = 8  # from points whose scores are not finite, before the fit gives up

    # Approach.
    radius: float = 0.5  # the furthest that a coordinate moves in one iteration
    jitter: float = 0.15  # the furthest that noise alone moves it, as a standard deviation
    arrival: float = 0.3  # squared standard errors a coordinate, beyond the noise, at which the approach ends
    approach_iterations: int = 100  # after which the averaging takes over in any case

    # Average.
    gain: float = 0.6  # the largest share of a Newton step; it stays stable if the curvature is 3 times the estimate
    wander: float = 0.25  # the iterates' first variance about the optimum, in squared standard errors
    batch_iterations: int = 4  # where the batch is long enough
    batch_growth: tuple[float, float] = (0.07, 0.5)  # a batch's length, as a share of the averaging so far
    forgotten: float = 0.1  # the earliest share of the averaging, whose iterates wandered most, is dropped
    degrees_of_freedom: int = 40  # for the Monte Carlo errors: subjects times batches
    outer_error: float = 0.4  # how far the outer product may be from the information; it replaces what is noisier
    rival_sweeps: tuple[int, int] = (60, 40)  # the burn-in and the run of a chain from the other start
    long_run: int = 1000  # sweeps, from which that chain is worth its cost even where it is not cheap

    # Decide.
    slack: float = 3.0  # times the tolerance or a Monte Carlo error: beyond noise, or roughly converged
    firm: float = 10.0  # the information below which a direction is a ridge, and its tolerance widens,
    ridge_tolerance: float = 5.0  # at most so many times. By default it may then cost 1/8 of log-likelihood.
    patience: float = 0.15  # of the budget, which is spent on the plain tolerance even along a ridge
    se_tolerance: float = 0.02  # the standard errors' relative error to aim for while that is cheap
    trusted: float = 0.15  # their relative error below which the information is good for a whole Newton step
    far: float = 2.0  # standard errors, from which such a step is worth a new window
    hopeless: float = 1.5  # times the budget. A fit that would need more stops early.
    slow_mixing: float = 50.0  # sweeps of autocorrelation, from which a failure is laid to the chain


TUNING = Tuning()
