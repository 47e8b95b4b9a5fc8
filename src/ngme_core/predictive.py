"""The filter and the smoother on a cohort's arrays, threaded over subjects."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ngme_core.banded import pack
from ngme_core.checks import stream_key
from ngme_core.codes import Ahead, Families, Floats, Ints, Observed
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh
from ngme_core.schedule import TEMPERED_COST
from ngme_core.threads import share_out

MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES = kernels.ANSWER_COLUMNS  # the draws follow the quantiles
_SWEEPS_A_PARTICLE = 1.2  # the smoother's are correlated, and so many make its quantiles as good
# The smoother's runs: its sweeps for each component, and whether they are tempered. Each costs some 7 times the last.
Efforts = tuple[tuple[int, bool], ...]
PLAIN_FIRST: Efforts = ((1, False), (5, False), (7, True))
TEMPERED: Efforts = ((1, True), (7, True))  # for subjects that are known to be hard

Watch = Callable[[int], None] | None


class Asked(NamedTuple):
    """The kernels' struct of this name, in questions.pxi."""

    first: Ints
    at: Ints
    opens: Ints
    load: Floats
    lag: Floats
    offset: Floats
    noise_scale: Floats
    threshold: Floats
    levels: Floats
    draws: int
    before: bool
    with_noise: bool
    ahead: Ahead | None = None

    @classmethod
    def nothing(cls, subjects: int, state: int) -> "Asked":
        steps, numbers = np.empty(0, np.int64), np.empty(0)
        first, load, lag = np.zeros(subjects + 1, np.int64), np.empty((0, state)), np.zeros(state)
        return cls(first, steps, steps, load, lag, numbers, numbers, np.empty((0, 2)), numbers, 0, False, False)

    def one_each(self, questions: Ints) -> "Asked":
        """Only these questions, of which each subject has one."""
        by_question = ("at", "opens", "load", "offset", "noise_scale", "threshold")
        kept = {name: getattr(self, name)[questions] for name in by_question}
        return self._replace(first=np.arange(len(questions) + 1), **kept)


class Smoothed(NamedTuple):
    """See `kernels.smooth`."""

    errors: Floats
    ratios: Floats  # empty unless they were recorded
    effects: Floats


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
        self._mesh, self._theta, self._threads, self._q = mesh, theta, threads, D.shape[1]
        self._families, self._everyone = families, np.arange(len(mesh.first) - 1)
        self._packed = pack(mesh, y, np.empty((len(y), 0)), D, observed)
        state = sum(kind.order for kind in mesh.kinds) + self._q
        self.questions = kernels.Questions(self._packed, *(asked or Asked.nothing(len(self._everyone), state)))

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

        def call(ticket: Ints) -> None:
            kernels.forward(
                self.questions, self._families, self._theta, chosen, ticket, particles, key, logliks, state, resume
            )

        share_out(call, self._threads, particles * np.diff(self._mesh.first)[chosen].sum(), watch)
        return logliks

    def new_state(self, particles: int) -> Floats:
        """Room for the filter's cloud."""
        return np.zeros((particles + 1, kernels.state_width(self._packed)))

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
        lengths = np.diff(self._mesh.first)
        errors = np.zeros(len(lengths))
        ratios = np.zeros((lengths.sum() * record, len(self._mesh.kinds) + 1))
        effects = np.zeros((len(lengths), self._q + 1))
        components = components if self._families.gaussian else int(_SWEEPS_A_PARTICLE * components)
        recorded = ratios if record else None

        def call(subjects: Ints, spacing: int, tempered: bool, key: int, ticket: Ints) -> None:
            model = self.questions, self._families, self._theta
            kernels.smooth(*model, subjects, ticket, components, spacing, tempered, key, errors, recorded, effects)

        subjects, rng = self._everyone, np.random.default_rng(key)
        for spacing, tempered in efforts:
            work = lengths[subjects].sum() * components * spacing * (1 if self._families.gaussian else 2)
            work *= TEMPERED_COST if tempered else 1
            share_out(partial(call, subjects, spacing, tempered, stream_key(rng)), self._threads, work, watch)
            subjects, watch = np.flatnonzero(errors > tolerance), None
            if not (len(subjects) and self._families.jumps):
                break
        return Smoothed(errors, ratios, effects)
