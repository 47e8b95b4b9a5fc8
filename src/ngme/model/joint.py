"""The mesh of a joint model: the processes' cells, with the nodes of the event's hazard among the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.errors import DataError, listed
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme.model.quadrature import Quadrature, interleaved, midpoints
from ngme_core.codes import Ahead, Cause, Floats, Ints, Link, NodeDesign, Nodes
from ngme_core.mesh import Mesh

_CHUNK = 200_000  # nodes whose design is in memory at once

# The cells into which the longest horizon is cut.
_HORIZON_CELLS_PER_SPAN = 16
_FEWEST_HORIZON_CELLS = 4
_MOST_HORIZON_CELLS = 32


@dataclass(frozen=True)
class Joint:
    """Builds what the kernels need of an event.

    They see a signal as (X origin - its centre) / units.y, plus the columns X fixed and D effects; see `Basis`.
    """

    model: Model
    units: Units
    origin: Floats
    fixed: Floats
    effects: Floats
    gammas: tuple[Floats, ...] | None = None  # of each cause's covariates, if they are built in

    @classmethod
    def at(cls, model: Model, units: Units, values: Mapping[str, float]) -> "Joint":
        """Make one for `Model.kernel_parameters`, with the fixed effects and the covariates' coefficients built in.

        Each cause then has the one covariate w'gamma.
        """
        beta = np.array([values[name] for name in model.fixed_names])
        gammas = []
        for cause, hazard in enumerate(model.causes):
            gammas.append(model.cause_parameters(cause, values, units)[hazard.of_covariates])
        no_columns = np.empty((len(beta), 0))
        return cls(model, units, beta, fixed=no_columns, effects=np.eye(len(model.effect_names)), gammas=tuple(gammas))

    def causes(self, rows: Rows) -> tuple[Cause, ...]:
        """Return each cause as the kernels take it."""
        assert self.units.event
        causes = []
        for number, hazard in enumerate(self.model.causes):
            cause = Cause(
                covariates=self._covariate_counts[number],
                links=tuple(self.model.links.index(link) for link in self.model.links_of(hazard)),
                baselines=hazard.baselines(self.units.event.time),
                stratum=hazard.stratum_numbers(follow_up_of(rows).strata[:, number]),
            )
            causes.append(cause)
        return tuple(causes)

    @property
    def _covariate_counts(self) -> list[int]:
        return [1 if self.gammas else len(hazard.covariates) for hazard in self.model.causes]

    def node_design(self, rows: Rows, nodes: Quadrature) -> NodeDesign:
        """Return each node's interval on the hazard's clock, its events, its covariates and each link's design."""
        assert self.units.event
        self._check_signals(rows)
        zero = follow_up_of(rows).zero[nodes.subject]
        shape = (len(nodes.time), len(self.model.links))
        design = NodeDesign(
            low=((nodes.low - zero) / self.units.event.time).clip(0),
            high=((nodes.high - zero) / self.units.event.time).clip(0),
            events=np.ascontiguousarray(nodes.events),
            offset=np.empty(shape),
            X=np.empty((*shape, self.fixed.shape[1])),
            D=np.empty((*shape, self.effects.shape[1])),
            W=np.empty((len(nodes.time), sum(self._covariate_counts))),
        )

        for start in range(0, len(nodes.time), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            some_nodes = Quadrature._make(array[chunk] for array in nodes)
            design.W[chunk] = self._covariates(rows, some_nodes)
            for number, link in enumerate(self.model.links):
                offset, X, D = self._link_design(rows, some_nodes, link)
                design.offset[chunk, number] = offset
                design.X[chunk, number] = X
                design.D[chunk, number] = D
        return design

    def _check_signals(self, rows: Rows) -> None:
        for outcome, _ in self.model.links:
            lacks_entries = np.diff(follow_up_of(rows).signals[outcome].starts) == 0
            if lacks_entries.any():
                raise DataError(
                    f"the hazard depends on outcome {self.model.outcomes[outcome].name!r}, but no visit of subject "
                    f"{listed(rows.ids[lacks_entries])} has that outcome's covariates; fill them, or leave such out"
                )

    def signal_design(self, rows: Rows, nodes: Quadrature, link: Link) -> list[Floats]:
        """Return the user's X, D and Z of an outcome's signal or of its rate, at each node."""
        outcome = self.model.outcomes[link.noise]
        history = follow_up_of(rows).signals[link.noise]
        entries = history.latest(nodes.subject, nodes.known_at)
        design = history.at(entries, nodes.time, link.derivative) * self.units.span**link.derivative
        return np.split(design, np.cumsum([len(outcome.fixed_names), len(outcome.effect_names)]), axis=1)

    def _link_design(self, rows: Rows, nodes: Quadrature, link: Link) -> tuple[Floats, Floats, Floats]:
        """Return the offset, X and D of an outcome's signal or of its rate."""
        assert self.units.event
        outcome, derivative = link
        columns = self.model.columns[outcome]
        X, D, _ = self.signal_design(rows, nodes, link)
        origin = self.origin[columns.X]
        centre = self.units.event.signals[outcome] if derivative == 0 else 0.0
        offset = (X @ origin - centre) / self.units.y[outcome]
        return offset, X @ self.fixed[columns.X], D @ self.effects[columns.D]

    def _covariates(self, rows: Rows, nodes: Quadrature) -> Floats:
        """Return the standardised covariates of one cause after another."""
        assert self.units.event
        blocks = []
        for cause, history in enumerate(follow_up_of(rows).covariates):
            units = self.units.event.causes[cause]
            W = history.at(history.latest(nodes.subject, nodes.known_at), nodes.time)
            W = (W - units.centres) / units.scales
            blocks.append(W @ self.gammas[cause][:, None] if self.gammas else W)
        return np.hstack(blocks)

    def mesh(self, rows: Rows, nodes: Quadrature, exact: bool = False, mesh_rows: Rows | None = None) -> Mesh:
        """Return a mesh with a step for each row and each node.

        `mesh_rows` are the rows of the mesh, if it has more than the `rows` on which the nodes were laid.
        """
        merged, is_node = interleaved(mesh_rows or rows, nodes.subject, nodes.time)
        mesh = self.model.mesh(merged, self.units, exact)
        kernel_nodes = Nodes(
            of_step=_number_among(is_node, mesh.row),
            design=self.node_design(rows, nodes),
            links=self.model.links,
            causes=self.causes(rows),
        )
        return replace(mesh, row=_number_among(~is_node, mesh.row), nodes=kernel_nodes)

    def ahead(self, rows: Rows, asking: Ints, horizons: Floats) -> tuple[Ahead, Ints]:
        """Return the mesh and the nodes for the time after each `asking` row, and the node that ends at each horizon.

        Every row has the same cells, counted from its time, so one small mesh serves them all.
        """
        ends = np.unique(horizons)
        counts = self._cells_between(ends)
        n_nodes = counts.sum()
        starts = np.append(0, ends[:-1])
        offsets = midpoints(np.zeros(len(ends), np.int64), starts, ends, counts, causes=0)
        template = replace(rows, time=offsets.time, starts=np.array([0, n_nodes]), origin=np.zeros(1), resumed=True)
        mesh = self.model.mesh(template, self.units, exact=True)

        now = rows.time[asking, None]
        nodes = Quadrature(
            subject=rows.subject[asking].repeat(n_nodes),
            time=(now + offsets.time).ravel(),
            low=(now + offsets.low).ravel(),
            high=(now + offsets.high).ravel(),
            events=np.zeros((len(asking) * n_nodes, len(self.model.causes))),
            known_at=now.repeat(n_nodes),
        )
        design = self.node_design(rows, nodes)
        last_nodes = np.cumsum(counts) - 1
        return Ahead(mesh.step_of_row, mesh.cells, design), last_nodes[np.searchsorted(ends, horizons)]

    def _cells_between(self, ends: Floats) -> Ints:
        """Return the number of cells from each of these sorted horizons back to the one before it, or to zero."""
        longest = ends[-1]
        total = _HORIZON_CELLS_PER_SPAN * longest / self.units.span
        total = np.clip(total, _FEWEST_HORIZON_CELLS, _MOST_HORIZON_CELLS)
        lengths = np.diff(ends, prepend=0)
        return np.ceil(total * lengths / longest).astype(np.int64)


def _number_among(is_chosen: NDArray[np.bool_], entries: Ints) -> Ints:
    """Return the number of each of `entries` among the chosen ones. It is -1 for any other, and for an entry of -1."""
    numbers = np.where(is_chosen, np.cumsum(is_chosen) - 1, -1)
    return np.append(numbers, -1)[entries]
