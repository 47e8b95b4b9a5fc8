"""The filter and the smoother on a cohort's arrays, threaded over subjects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ngme_core.checks import stream_key
from ngme_core.codes import Ahead, Families, Floats, Ints, Observed
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import TEMPERED_COST
from ngme_core.strands import pack
from ngme_core.threads import share_out

# The columns of the answers. The draws follow the quantiles.
MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES = kernels.ANSWER_COLUMNS

_SWEEPS_A_PARTICLE = 1.2  # the smoother's sweeps are correlated, and so many make its quantiles as good as the filter's


class SmootherRun(NamedTuple):
    spacing: int  # sweeps for each component
    tempered: bool


# The runs that a subject gets until its error is small enough. Each costs some 7 times the last.
Efforts = tuple[SmootherRun, ...]
PLAIN_FIRST: Efforts = (SmootherRun(1, False), SmootherRun(5, False), SmootherRun(7, True))
TEMPERED: Efforts = (SmootherRun(1, True), SmootherRun(7, True))  # for subjects that are known to be hard

Watch = Callable[[int], None] | None  # is told how many subjects have been started


class Asked(NamedTuple):
    """For the state s, question j is about offset[j] + load[j]'s at step at[j], plus lag's at step opens[j]."""

    first: Ints  # subject i asks the questions first[i] to first[i + 1], in order of time
    at: Ints
    opens: Ints
    load: Floats  # (questions, m)
    lag: Floats  # (m)
    offset: Floats
    noise_scale: Floats  # of a new measurement
    threshold: Floats  # (questions, 2): for BELOW and LOG_DENSITY, and for ABOVE; NaN to skip
    levels: Floats  # of the quantiles
    draws: int
    before: bool  # the filter answers before it sees the step's row
    with_noise: bool  # the questions are about a new measurement
    ahead: Ahead | None = None
    noise: int = 0  # which of the model's noises that measurement has

    @classmethod
    def nothing(cls, subjects: int, state_size: int) -> "Asked":
        return cls(
            first=np.zeros(subjects + 1, np.int64),
            at=np.empty(0, np.int64),
            opens=np.empty(0, np.int64),
            load=np.empty((0, state_size)),
            lag=np.zeros(state_size),
            offset=np.empty(0),
            noise_scale=np.empty(0),
            threshold=np.empty((0, 2)),
            levels=np.empty(0),
            draws=0,
            before=False,
            with_noise=False,
        )


class Smoothed(NamedTuple):
    """What the smoother finds beside the answers. The two posterior means are filled only if `ratios` has rows."""

    errors: Floats  # for each subject, the largest Monte Carlo error of a probability
    ratios: Floats  # (steps, processes + noises): V / h
    effects: Floats  # (subjects, q + 1): U, and then its V


class Posterior:
    """(U, W) and V given y, which is free of fixed effects. `theta` has no beta or gamma."""

    def __init__(
        self,
        mesh: Mesh,
        y: Floats,
        D: Floats,
        observed: Observed,
        families: Families,
        theta: Floats,
        threads: int,
        asked: Asked | None = None,
    ) -> None:
        self._families = families
        self._theta = theta
        self._threads = threads
        self._q = D.shape[1]
        self._lengths = np.diff(mesh.first)
        self._everyone = np.arange(len(self._lengths))
        self._packed = pack(mesh, y, np.empty((len(y), 0)), D, observed)
        if asked is None:
            state_size = sum(kind.order for kind in mesh.kinds) + self._q
            asked = Asked.nothing(len(self._everyone), state_size)
        self.questions = kernels.Questions(self._packed, asked)

    @property
    def answers(self) -> Floats:
        return self.questions.out

    def filter(
        self,
        particles: int,
        key: int,
        subjects: Ints | None = None,
        state: Floats | None = None,
        resume: bool = False,
        watch: Watch = None,
    ) -> Floats:
        """Answer the questions going forward, and return the log of an unbiased estimate of each subject's p(y)."""
        chosen = self._everyone if subjects is None else subjects
        logliks = np.empty(len(chosen))

        def work(ticket: Ints) -> None:
            kernels.forward(
                self.questions, self._families, self._theta, chosen, ticket, particles, key, logliks, state, resume
            )

        share_out(work, self._threads, particles * self._lengths[chosen].sum(), watch)
        return logliks

    def new_state(self, particles: int) -> Floats:
        """Room for the filter's cloud: a row for each particle, and a last one for what follows a shock."""
        return np.zeros((particles + 1, kernels.state_width(self._packed)))

    def _run_smoother(
        self, subjects: Ints, components: int, run: SmootherRun, key: int, results: Smoothed, watch: Watch
    ) -> None:
        def work(ticket: Ints) -> None:
            model = (self.questions, self._families, self._theta)
            kernels.smooth(*model, subjects, ticket, components, run.spacing, run.tempered, key, results)

        steps = self._lengths[subjects].sum() * components * run.spacing
        if not self._families.gaussian:
            steps *= 2  # for the burn-in and the draws of V
        if run.tempered:
            steps *= TEMPERED_COST
        share_out(work, self._threads, steps, watch)

    def smooth(
        self,
        components: int,
        key: int,
        record: bool = False,
        watch: Watch = None,
        tolerance: float = np.inf,
        efforts: Efforts = PLAIN_FIRST,
    ) -> Smoothed:
        """Answer the questions given all rows. A subject whose error is above `tolerance` is run again, for longer."""
        recorded_steps = self._lengths.sum() if record else 0
        parts = len(self._families.processes) + len(self._families.noises)
        results = Smoothed(
            errors=np.zeros(len(self._everyone)),
            ratios=np.zeros((recorded_steps, parts)),
            effects=np.zeros((len(self._everyone), self._q + 1)),
        )
        if not self._families.gaussian:
            components = int(_SWEEPS_A_PARTICLE * components)

        rng = np.random.default_rng(key)
        subjects = self._everyone
        for run in efforts:
            self._run_smoother(subjects, components, run, stream_key(rng), results, watch)
            watch = None  # it counts each subject once
            subjects = np.flatnonzero(results.errors > tolerance)
            if len(subjects) == 0 or not self._families.jumps:
                break
        return results
