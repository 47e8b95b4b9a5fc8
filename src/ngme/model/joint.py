"""The mesh of a joint model: the processes' cells, with the nodes of the event's hazard among the rows."""

from dataclasses import dataclass, replace

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.model.model import Model, Units
from ngme.model.quadrature import Quadrature, interleaved, midpoints
from ngme_core.codes import Ahead, Floats, Ints, Nodes
from ngme_core.mesh import Mesh

_CHUNK = 200_000  # nodes whose design is in memory at once
_CELLS_AHEAD = (4, 16, 32)  # in a horizon: the fewest, in one as long as a follow-up, and the most


@dataclass(frozen=True)
class Joint:
    """The kernels see the signal as (X origin - its centre) / units.y, plus X fixed and D effects; see `Basis`."""

    model: Model
    units: Units
    origin: Floats
    fixed: Floats
    effects: Floats

    @classmethod
    def at(cls, model: Model, units: Units, beta: Floats) -> "Joint":
        """For kernels that get no beta."""
        return cls(model, units, beta, np.empty((len(beta), 0)), np.eye(len(model.effect_names)))

    def numbers(self, rows: Rows, nodes: Quadrature) -> Floats:
        """Those of lanes/event/nodes.pxi."""
        hazard, units, p = self.model.event, self.units.event, len(self.origin)
        assert hazard and units and rows.between and rows.carried is not None
        zero = follow_up_of(rows).zero[nodes.subject]
        intervals = [((edge - zero) / units.time).clip(0) for edge in (nodes.low, nodes.high)]
        width = 1 + self.fixed.shape[1] + self.effects.shape[1]
        numbers = np.empty((len(zero), 3 + width * len(hazard.links)))
        numbers[:, :3] = np.column_stack([*intervals, nodes.events])
        for start in range(0, len(zero), _CHUNK):
            some = slice(start, start + _CHUNK)
            for i, order in enumerate(hazard.derivatives):
                design = rows.between(rows.carried[nodes.carrier[some]], nodes.time[some], order)
                X, D = np.split(design * self.units.span**order, [p], axis=1)
                offset = (X @ self.origin - units.signal * (order == 0)) / self.units.y
                numbers[some, 3 + i * width :][:, :width] = np.column_stack([offset, X @ self.fixed, D @ self.effects])
        return numbers

    def covariates(self, rows: Rows) -> Floats:
        assert self.units.event
        W = (follow_up_of(rows).W - self.units.event.centres) / self.units.event.scales
        return np.column_stack([np.ones(len(W)), W])

    def mesh(self, rows: Rows, nodes: Quadrature, exact: bool = False, wider: Rows | None = None) -> Mesh:
        """`wider` are the rows of the mesh, if it has more than those that the nodes were laid on."""
        hazard, units = self.model.event, self.units.event
        assert hazard and units
        merged, added = interleaved(wider or rows, nodes.subject, nodes.time)
        mesh = self.model.mesh(merged, self.units, exact)
        row, of_step = (np.append(np.where(own, np.cumsum(own) - 1, -1), -1)[mesh.row] for own in (~added, added))
        arrays = of_step, self.numbers(rows, nodes), self.covariates(rows)
        return replace(mesh, row=row, nodes=Nodes(*arrays, hazard.derivatives, hazard.kernel_knots(units)))

    def ahead(self, rows: Rows, horizons: Floats) -> tuple[Ahead, Ints]:
        """The time after each row, and the node that ends at each horizon."""
        fewest, in_a_span, most = _CELLS_AHEAD
        ends, n = np.unique(horizons), len(rows.y)
        cells = np.clip(in_a_span * ends[-1] / self.units.span, fewest, most)
        counts = np.ceil(cells * np.diff(ends, prepend=0) / ends[-1]).astype(np.int64)
        own = midpoints(np.zeros(len(ends), np.int64), np.append(0, ends[:-1]), ends, counts, rows)
        template = replace(rows, time=own.time, starts=np.array([0, counts.sum()]), origin=np.zeros(1), resumed=True)
        mesh, row = self.model.mesh(template, self.units, exact=True), np.repeat(np.arange(n), counts.sum())
        time, low, high = ((rows.time[:, None] + offsets).ravel() for offsets in (own.time, own.low, own.high))
        numbers = self.numbers(rows, Quadrature(rows.subject[row], time, low, high, np.zeros(len(row)), row))
        ahead = Ahead(mesh.step_of_row, mesh.cells, numbers.reshape(n, counts.sum(), -1))
        return ahead, (np.cumsum(counts) - 1)[np.searchsorted(ends, horizons)]
