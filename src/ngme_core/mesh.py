"""Meshes for many subjects at once."""

from dataclasses import dataclass

import numpy as np

from ngme_core import _mesh
from ngme_core.codes import Floats, Ints, Kind

MAX_STEPS = 100_000_000
MAX_SUBJECT_STEPS = 1_000_000
TIE = 1e-9  # as in _mesh.pyx


class MeshSizeError(ValueError):
    """The mesh would be larger than the stated limits."""


@dataclass(frozen=True)
class Mesh:
    """Subject i owns the steps first[i] to first[i + 1]. See _mesh.pyx for `cells`."""

    kind: Kind
    first: Ints
    row: Ints  # the row observed at the end of each step, or -1
    cells: Floats
    end: Floats  # the time at which each step ends

    def mass(self, kappa: float) -> Floats:
        """h of every step."""
        return self.cells[:, 1] + self.cells[:, 3] / kappa

    @property
    def step_of_row(self) -> Ints:
        return np.flatnonzero(self.row >= 0)


def bare_mesh(starts: Ints) -> Mesh:
    """One step a row, for a model with no process."""
    return Mesh(Kind.NONE, starts, np.arange(starts[-1]), np.empty((0, 4)), np.empty(0))


def build_mesh(
    kind: Kind, time: Floats, starts: Ints, max_step: float, origin: Floats | None = None, exact: bool = False
) -> Mesh:
    """The mesh for times sorted within each subject, in units in which a follow-up lasts about 1.

    `origin` is where each subject's recursion starts; by default the first visit, or the infinite past for a
    stationary process. `exact` gives an integrated random walk two cells in even the shortest gap.
    """
    if kind == Kind.NONE:
        return bare_mesh(starts)
    if origin is None:
        origin = np.full(len(starts) - 1, np.nan) if kind.stationary else time[starts[:-1]]
    arguments = (kind, time, starts, origin, max_step, exact)
    first = _mesh.count_steps(*arguments)
    longest = int(np.diff(first).max())
    if first[-1] > MAX_STEPS or longest > MAX_SUBJECT_STEPS:
        raise MeshSizeError(
            f"the mesh would have {first[-1]:,} nodes, {longest:,} of them in one subject; the limits are "
            f"{MAX_STEPS:,} and {MAX_SUBJECT_STEPS:,}. Raise max_step, and check the times and the origin"
        )
    return Mesh(kind, first, *_mesh.lay_steps(*arguments))
