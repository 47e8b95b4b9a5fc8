"""Meshes for many subjects at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ngme_core import _mesh
from ngme_core.codes import Floats, Ints, Kind, Layout, Nodes, layout_of
from ngme_core.lanes import kernels

MAX_STEPS = 100_000_000
MAX_SUBJECT_STEPS = 1_000_000
TIE = _mesh.TIE


class MeshSizeError(ValueError):
    """The mesh would be larger than the stated limits."""


@dataclass(frozen=True)
class Mesh:
    """Subject i owns the steps first[i] to first[i + 1]. A step has a cell of each process, and at most one row."""

    kinds: tuple[Kind, ...]
    first: Ints
    row: Ints  # the row observed at the end of each step, or -1
    cells: np.ndarray  # (steps, processes), with the fields of cells.pxd
    nodes: Nodes | None = None  # of an event's hazard, which end steps that have no row

    def transitions(self, rates: ArrayLike, process: int = 0) -> tuple[Floats, Floats, Floats]:
        """T (steps, 2, 2), b (steps, 2) and h of a process's cells."""
        return kernels.transitions(self.kinds[process].code, self.cells[:, process], np.ravel(rates).tolist())

    def mass(self, rates: ArrayLike, process: int = 0) -> Floats:
        return self.transitions(rates, process)[2]

    def layout(self, p: int, q: int) -> Layout:
        return layout_of(p, q, tuple(kind.rates for kind in self.kinds), self.nodes.parameters if self.nodes else 0)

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
        origin = np.full(len(starts) - 1, np.nan) if kind.stationary else time[starts[:-1]]
    mesher = _mesh.Mesher(kind.scheme, kind.lead_in, time, starts, origin, max_step, exact)
    steps, longest = mesher.first[-1], int(np.diff(mesher.first).max())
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
    if len(meshes) < 2:
        return meshes[0] if meshes else bare_mesh(starts)
    counts = [np.diff(mesh.step_of_row, prepend=-1) for mesh in meshes]
    ends = np.cumsum(np.max(counts, axis=0))
    cells, row = np.zeros((ends[-1], len(meshes)), _mesh.CELL), np.full(ends[-1], -1)
    row[ends - 1] = np.arange(len(ends))
    for process, (mesh, count) in enumerate(zip(meshes, counts, strict=True)):
        cells[np.arange(len(mesh.row)) + np.repeat(ends - 1 - mesh.step_of_row, count), process] = mesh.cells[:, 0]
    return Mesh(tuple(mesh.kinds[0] for mesh in meshes), np.append(0, ends)[starts], row, cells)
