"""The filter and the smoother on a cohort's arrays, threaded over subjects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ngme_core.banded import pack
from ngme_core.codes import Ahead, Families, Floats, Ints, Observed
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh
from ngme_core.threads import share_out

MEAN, VARIANCE, BELOW, ABOVE, LOG_DENSITY, QUANTILES = kernels.ANSWER_COLUMNS  # the draws follow the quantiles
_SWEEPS_A_PARTICLE = 1.2  # the smoother's are correlated, and so many make its quantiles as good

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

    def smooth(self, components: int, key: int, record: bool = False, watch: Watch = None) -> tuple[Floats, Floats]:
        """Answer the questions given all rows. With `record`, return the posterior means that kernels.smooth lists."""
        steps = len(self._mesh.row)
        ratios, effects = (
            np.zeros((steps * record, len(self._mesh.kinds) + 1)),
            np.zeros((len(self._everyone), self._q + 1)),
        )
        components = components if self._families.gaussian else int(_SWEEPS_A_PARTICLE * components)
        model = self.questions, self._families, self._theta

        def call(ticket: Ints) -> None:
            kernels.smooth(*model, self._everyone, ticket, components, key, ratios if record else None, effects)

        share_out(call, self._threads, steps * components * (1 if self._families.gaussian else 2), watch)
        return ratios, effects
