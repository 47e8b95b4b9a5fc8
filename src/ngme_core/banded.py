"""The Gibbs chain of a cohort on the vectorised, threaded kernels."""

from typing import NamedTuple, Protocol

import numpy as np

from ngme_core import codes
from ngme_core.codes import Families, Floats, Ints, Layout, Mixing
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh
from ngme_core.threads import share_out


class Run(NamedTuple):
    """What one call does: `burn` sweeps, then `sweeps` whose scores count, probed after every `probe_every`."""

    sweeps: int = 0
    burn: int = 0
    probe_every: int = 0
    key: int = 0
    loglik: bool = False
    steer: bool = True  # let the scores carry zero-mean terms that lower their noise


class Swept(NamedTuple):
    """Means over the sweeps of a call. The sums over subjects are weighted."""

    subjects: Ints
    weights: Floats
    scores: Floats  # a row for each of `subjects`
    logliks: Floats | None  # log p(y | V) at the last sweep
    square: Floats  # sum of E[s s']
    change: Floats  # a row for each probe: sum of E[s(probe) - s]


class Chain(Protocol):
    """Parameters and weighted subjects in, scores out. `theta` is the parameters and then the probes, by rows."""

    steps: int

    def restart(self) -> None: ...

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept: ...


def kernel_codes(families: Families, theta: Floats, steer: bool = False) -> tuple[int, ...]:
    """The families, and which of the kernels' optional steps pay at these parameters.

    They are proposals from the prior for the process's V, the steering of the process's and the noise's scores,
    and moves of the process's jumps.
    """
    process_nu, noise_nu = np.exp(theta[[codes.PROCESS_LOG_NU, codes.NOISE_LOG_NU]])
    skew_leads = theta[codes.PROCESS_MU] ** 2 > process_nu * np.exp(2 * theta[codes.PROCESS_LOG_SIGMA])
    refresh = families.process == Mixing.GAL or skew_leads
    return (*families, *map(int, (refresh, steer and process_nu > 0.5, steer and noise_nu > 1.5, process_nu <= 0.5)))


def pack(mesh: Mesh, y: Floats, X: Floats, D: Floats) -> "kernels.Packed":
    arrays = (np.ascontiguousarray(array, dtype=np.float64) for array in (y, X, D))
    return kernels.Packed(mesh.kind, mesh.first, mesh.row, mesh.cells, *arrays)


class BandedChain:
    """Subjects of like length share a block of lanes, and blocks are dealt into chunks of like work.

    The chunks do not depend on the number of threads, and each has its own sums, so neither do the results.
    """

    def __init__(self, mesh: Mesh, y: Floats, X: Floats, D: Floats, threads: int = 1) -> None:
        self.threads = threads
        self.steps = len(mesh.row)
        self._packed = pack(mesh, y, X, D)
        self._layout = Layout(X.shape[1], D.shape[1])
        self._lengths = np.diff(mesh.first)
        self._order = np.argsort(-self._lengths, kind="stable")
        self._all_chunks = self._chunks(self._order)
        self.restart()

    def restart(self) -> None:
        """Forget V; the next sweep starts from V = h."""
        self._state: tuple[Floats, Floats] | None = None

    @property
    def state(self) -> tuple[Floats, Floats]:
        """V / h of the process and noise at each step, and each subject's own V and the log nu that it last saw."""
        if self._state is None:
            carried = np.tile([1.0, 1.0, np.nan, np.nan, np.nan], (len(self._order), 1))
            self._state = np.ones((self.steps, 2)), carried
        return self._state

    @property
    def lane_use(self) -> float:
        """The share of the lanes' steps that is not padding."""
        return float(self.steps / (self._lengths[self._order[:: kernels.LANE_COUNT]].sum() * kernels.LANE_COUNT))

    def _chunks(self, subjects: Ints) -> Ints:
        work = np.cumsum(self._lengths[subjects[:: kernels.LANE_COUNT]] + 4)
        pieces = int(np.clip(len(work) // 2, 1, min(256, max(16, 200_000 // self._layout.size**2))))
        cuts = np.searchsorted(work, np.linspace(0, work.max(initial=0), pieces + 1)[1:]) + 1
        return np.unique(np.minimum(np.append(0, cuts) * kernels.LANE_COUNT, len(subjects)))

    def sweep(self, families: Families, theta: Floats, run: Run, weights: Floats | None = None) -> Swept:
        taken: Floats
        if weights is None:
            subjects, chunks, taken, steps = self._order, self._all_chunks, np.ones(len(self._order)), self.steps
        else:
            subjects = self._order[weights[self._order] > 0]
            chunks, taken, steps = self._chunks(subjects), weights[subjects], self._lengths[subjects].sum()
        size, probes = self._layout.size, len(theta) - 1
        scores = np.empty((len(subjects), size))
        logliks = np.empty(len(subjects)) if run.loglik else None
        squares, changes = np.empty((len(chunks) - 1, size, size)), np.empty((len(chunks) - 1, probes, size))
        ratios, carried = (None, None) if families.gaussian else self.state
        model = self._packed, kernel_codes(families, theta[0], run.steer), theta, self._layout.white_skew(theta[0])

        def call(ticket: Ints) -> None:
            kernels.sweep(
                *model, subjects, taken, chunks, ticket, run.burn, run.sweeps, run.probe_every, run.key,
                ratios, carried, scores, logliks, squares, changes,
            )  # fmt: skip

        share_out(call, self.threads, steps * (1 + run.burn + run.sweeps + probes))
        return Swept(subjects, taken, scores, logliks, squares.sum(axis=0), changes.sum(axis=0))
