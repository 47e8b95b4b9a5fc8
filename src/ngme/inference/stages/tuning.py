"""The settings of the stochastic ascent. Users have `Control`; these are for whoever works on the optimiser."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """A step is one mesh node of one sweep, some 30 ns. Coordinates are those of `Coordinates`, and of order 1."""

    # The size of the work.
    budget_steps: float = 6e9  # the default budget, within `budget_sweeps`
    budget_sweeps: tuple[int, int] = (15_000, 200_000)
    cheap_steps: float = 5e6  # work that nobody waits for. Small data get it even when the tolerance needs less.
    iteration_steps: tuple[float, float] = (2e5, 3e7)  # enough to hide Python's time; few enough for the progress bar
    probe_spacing: tuple[int, int] = (3, 12)  # sweeps a coordinate between probes of the Hessian; 3 cost a fifth
    pilot_subjects: int = 2000  # the first sub-sample of a large cohort; each next one is ten times as large

    # Start.
    autocorrelation: float = 3.0  # sweeps, of a score whose chain mixes well
    outer_share: float = 0.25  # of the scores' outer product, below which a noisy Louis's estimate is not believed
    least_information: float = 0.05  # a subject, on a fixed effect's coordinate; with less, its unit is too small
    retreats: int = 8  # from points whose scores are not finite, before the fit gives up

    # Approach.
    approach_sweeps: tuple[int, int] = (6, 60)  # of an iteration. Loading the subjects costs as much as 3.
    radius: float = 0.5  # the furthest that a coordinate moves in one iteration
    jitter: float = 0.15  # the furthest that noise alone moves it, as a standard deviation
    arrival: float = 0.3  # squared standard errors a coordinate, beyond the noise, at which the approach ends
    approach_iterations: int = 100  # after which the averaging takes over in any case

    # Average.
    average_sweeps: int = 50  # of an iteration, at least, so that loading the subjects for both chains costs little
    batch_iterations: int = 4  # where the batch is long enough
    batch_growth: tuple[float, float] = (0.07, 0.5)  # a batch's work, as a share of the averaging's so far
    gain: float = 0.6  # the largest share of a Newton step; it stays stable if the curvature is 3 times the estimate
    wander: float = 0.25  # the iterates' first variance about the optimum, in squared standard errors
    ridge_jitter: float = 0.05  # `jitter` while averaging, which only binds along a ridge
    degrees_of_freedom: int = 200  # for the Monte Carlo errors: subjects times pieces of the window
    outer_error: float = 0.4  # how far the outer product may be from the information; it replaces what is noisier

    # Decide.
    beyond_noise: float = 3.0  # Monte Carlo errors, from which a gap, drift, slope or curvature is taken for real
    firm: float = 10.0  # the information below which a direction is a ridge, and its tolerance widens,
    ridge_tolerance: float = 5.0  # at most so many times. By default it may then cost 1/8 of log-likelihood.
    patience: float = 2250.0  # sweeps that any cohort may take for the plain tolerance even along a ridge
    se_tolerance: float = 0.02  # the standard errors' relative error to aim for while that is cheap
    trusted: float = 0.15  # their relative error below which the information is good for a whole Newton step
    far: float = 3.0  # standard errors. After a longer Newton step, the window is of no more use.
    rough_tolerance: float = 0.3  # which is enough to choose between a family and its limit


TUNING = Tuning()
