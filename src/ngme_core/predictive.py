"""The filter and the smoother on a cohort's arrays, threaded over subjects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ngme_core.banded import kernel_codes, pack
from ngme_core.codes import Families, Floats, Ints
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh
from ngme_core.threads import share_out

# The columns of an answer, as in mixture.pxi. The quantiles and then the draws follow.
MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES = range(6)
SMOOTHER_BURN = 100

Watch = Callable[[int], None] | None


class Asked(NamedTuple):
    """Question j is about offset + load'state at step `at`, plus `lag` times the level at step `opens`."""

    first: Ints  # subject i asks the questions first[i] to first[i + 1], in order of time
    at: Ints
    opens: Ints
    load: Floats
    offset: Floats
    lag: float
    threshold: Floats  # (questions, 2): for BELOW and LOG_DENSITY, and for ABOVE
    levels: Floats
    draws: int
    before: bool  # the filter answers before it sees the row of step `at`
    with_noise: bool


class Posterior:
    """(U, W) and V given y, which is free of fixed effects. `theta` has no beta."""

    def __init__(
        self,
        mesh: Mesh,
        y: Floats,
        D: Floats,
        families: Families,
        theta: Floats,
        threads: int,
        asked: Asked | None = None,
    ) -> None:
        self._mesh, self._theta, self._threads, self._q = mesh, theta, threads, D.shape[1]
        self._codes = kernel_codes(families, theta)
        self._everyone = np.arange(len(mesh.first) - 1)
        if asked is None:
            none, state = np.empty(0, np.int64), mesh.kind.order + self._q
            asked = Asked(
                0 * mesh.first,
                none,
                none,
                np.empty((0, state)),
                np.empty(0),
                0,
                np.empty((0, 2)),
                np.empty(0),
                0,
                False,
                False,
            )
        self.questions = kernels.Questions(pack(mesh, y, np.empty((len(y), 0)), D), *asked)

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
                self.questions, self._codes, self._theta, chosen, ticket, particles, key, logliks, state, resume
            )

        share_out(call, self._threads, particles * np.diff(self._mesh.first)[chosen].sum(), watch)
        return logliks

    def new_state(self, particles: int) -> Floats:
        """Room for the filter's cloud."""
        m = self._mesh.kind.order + self._q
        return np.zeros((particles + 1, 3 + m + m * m))

    def smooth(self, components: int, key: int, record: bool = False, watch: Watch = None) -> tuple[Floats, Floats]:
        """Answer the questions given all rows. With `record`, return the posterior means that kernels.smooth lists."""
        steps = len(self._mesh.row)
        ratios, effects = np.zeros((steps * record, 2)), np.zeros((len(self._everyone), self._q + 1))
        model = self.questions, self._codes, self._theta

        def call(ticket: Ints) -> None:
            kernels.smooth(
                *model, self._everyone, ticket, SMOOTHER_BURN, components, key, ratios if record else None, effects
            )

        share_out(call, self._threads, steps * (components + 8 * SMOOTHER_BURN * any(self._codes[:3])), watch)
        return ratios, effects
