"""Meshes for many subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ngme_core import _mesh
from ngme_core.codes import Floats, Ints, Kind, Layout, Nodes, Observed
from ngme_core.lanes import kernels

MAX_STEPS = 100_000_000
MAX_SUBJECT_STEPS = 1_000_000
TIE = _mesh.TIE


class MeshSizeError(ValueError):
    """The mesh would be larger than the stated limits."""


@dataclass(frozen=True)
class Mesh:
    """Subject i has the steps first[i] to first[i + 1]. A step has a cell of each process, and at most one row."""

    kinds: tuple[Kind, ...]
    first: Ints
    row: Ints  # the row observed at the end of each step, or -1
    cells: np.ndarray  # (steps, processes), with the fields of cells.pxd
    nodes: Nodes | None = None  # of an event's hazard, which end steps that have no row

    def transitions(self, rates: ArrayLike, process: int = 0) -> tuple[Floats, Floats, Floats]:
        """T (steps, 2, 2), b (steps, 2) and h of a process's cells."""
        cells = np.ascontiguousarray(self.cells[:, process])
        return kernels.transitions(self.kinds[process].code, cells, np.ravel(rates).tolist())

    def mass(self, rates: ArrayLike, process: int = 0) -> Floats:
        """h of a process's cells."""
        _, _, h = self.transitions(rates, process)
        return h

    def layout(self, p: int, q: int, observed: Observed | None = None) -> Layout:
        """For p fixed effects and q random ones, in rows that were so observed."""
        rates = tuple(kind.rates for kind in self.kinds)
        event = self.nodes.parameters if self.nodes else 0
        return (observed or Observed()).layout(p, q, rates, event)

    @property
    def step_of_row(self) -> Ints:
        return np.flatnonzero(self.row >= 0)


def bare_mesh(starts: Ints) -> Mesh:
    """One step a row, for a model with no process."""
    return Mesh((), starts, np.arange(starts[-1]), np.empty((starts[-1], 0), _mesh.CELL))


def build_mesh(
    kind: Kind, time: Floats, starts: Ints, max_step: float, origin: Floats | None = None, exact: bool = False
) -> Mesh:
    """The mesh of one process, for times sorted within each subject, in units in which a follow-up lasts about 1.

    `origin` is where each subject's recursion starts; by default the first visit, or the infinite past for a
    stationary process. `exact` gives an integrated random walk two cells in even the shortest gap.
    """
    if origin is None:
        origin = time[starts[:-1]]
        if kind.stationary:
            origin = np.full(len(origin), np.nan)
    mesher = _mesh.Mesher(kind.scheme, kind.lead_in, time, starts, origin, max_step, exact)
    steps = mesher.first[-1]
    longest = int(np.diff(mesher.first).max())
    if steps > MAX_STEPS or longest > MAX_SUBJECT_STEPS:
        raise MeshSizeError(
            f"the mesh would have {steps:,} nodes, {longest:,} of them in one subject; the limits are "
            f"{MAX_STEPS:,} and {MAX_SUBJECT_STEPS:,}. Raise max_step, and check the times and the origin"
        )
    row, cells = mesher.lay()
    return Mesh((kind,), mesher.first, row, cells[:, None])


def summed(meshes: Sequence[Mesh], starts: Ints) -> Mesh:
    """The mesh of a sum of causal processes, from the mesh of each.

    They are independent, so their cells need meet only at the rows. On the way to a row, a process that has fewer
    cells than another first waits, in cells that change nothing.
    """
    if len(meshes) == 0:
        return bare_mesh(starts)
    if len(meshes) == 1:
        return meshes[0]
    cells_to_row = [np.diff(mesh.step_of_row, prepend=-1) for mesh in meshes]
    ends = np.cumsum(np.max(cells_to_row, axis=0))  # of each row's steps in the sum
    step_of_row = ends - 1
    steps = ends[-1]

    row = np.full(steps, -1)
    row[step_of_row] = np.arange(len(ends))
    cells = np.zeros((steps, len(meshes)), _mesh.CELL)
    for process, mesh in enumerate(meshes):
        delay = np.repeat(step_of_row - mesh.step_of_row, cells_to_row[process])
        cells[np.arange(len(mesh.row)) + delay, process] = mesh.cells[:, 0]
    first = np.append(0, ends)[starts]
    return Mesh(tuple(mesh.kinds[0] for mesh in meshes), first, row, cells)
