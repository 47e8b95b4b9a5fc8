"""A shard whose subjects share the effects of further grouping factors. Its chains see those as an offset."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ngme.design.rows import Rows
from ngme.engine.grams import Grams, terms_in_basis
from ngme.engine.levels import Levels
from ngme.engine.row_information import RowInformation
from ngme.engine.shard import Engine, Request, Shard, Sums
from ngme.model.coordinates import Basis
from ngme.model.joint import Joint
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme.model.quadrature import over_follow_up
from ngme_core.banded import Chain, Run, Swept
from ngme_core.codes import Floats, Ints
from ngme_core.gram import Gram
from ngme_core.integrated import IntegratedChain

_SHIFT_STEP = 0.02  # of a central difference, which is wide enough for the error of the nodes not to matter


class Offsets(NamedTuple):
    """The signal of each of the two chains gains Z effects + X fixed."""

    effects: Floats  # (2, columns)
    fixed: Floats  # (2, fixed effects)
    gain: float = 0.0  # the weight of this run in the running mean of the subjects' scores. With 0 none are taken.


class EffectScores(NamedTuple):
    """What a run says of those effects. Each has an entry for each column of Z."""

    score: Floats  # the mean over the chains
    squares: Floats  # the sum over subjects of the square of their running mean score


class GroupedShard(Shard):
    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, engine: Engine, levels: Levels) -> None:
        super().__init__(rows, model, units, basis, engine)
        if not model.families.gaussian:  # Its Gaussian twin is only a guide, and needs no finer mesh than the visits.
            units = replace(units, steps=dict.fromkeys(units.steps, np.inf))
        self._grams = Grams(rows, model.as_gaussian(), units, basis, levels, engine.thread_count)
        self._information = RowInformation(rows, model, basis) if model.has_discrete else None
        self._pairs = self._grams.rows.pairs
        self._columns = levels.blocks.columns

        # The offsets of the rows and then of the nodes' links, as a product with the effects of the pairs.
        self._design = self._by_pair(self._grams.rows.Z, np.arange(len(rows.y)))
        if self._nodes:
            self._design = sparse.vstack([self._design, self._design_of_nodes(rows, model, units, basis)]).tocsr()
            self._plain_node_offsets = self._nodes.offset.copy()
        self._offsets = Offsets(np.zeros((2, self._columns)), np.zeros((2, self._X.shape[1])))
        self._scores: list[Floats] = []  # of the pairs, from each chain that has run
        self._mean_scores = np.zeros(len(self._pairs.column))

    def _by_pair(self, Z: Floats, rows: Ints) -> sparse.csr_array:
        """Return the sparse matrix (any, pairs) with these entries, each at the levels of one of the `rows`."""
        starts = Z.shape[1] * np.arange(len(Z) + 1)
        return sparse.csr_array(
            (Z.ravel(), self._pairs.of_entry[rows].ravel(), starts), (len(Z), len(self._pairs.column))
        )

    def _design_of_nodes(self, rows: Rows, model: Model, units: Units, basis: Basis) -> sparse.csr_array:
        """A subject stays at the levels of one row until the next."""
        assert rows.memberships
        joint = Joint(model, units, basis.origin, basis.fixed, basis.effects)
        nodes = over_follow_up(rows, units.span)
        Z = np.zeros((len(nodes.time), len(model.links), rows.memberships.Z.shape[1]))
        for number, link in enumerate(model.links):
            _, _, Z[:, number, model.columns[link.noise].Z] = joint.signal_design(rows, nodes, link)
        latest = rows.latest_rows(nodes.subject, nodes.known_at).repeat(len(model.links))
        return self._by_pair(terms_in_basis(Z.reshape(-1, Z.shape[2]), model, basis), latest)

    def gram(self, thetas: Floats) -> Gram:
        """Return `Grams.at`, which no offset changes unless some rows are discrete."""
        if self._information is None:
            return self._grams.at(thetas)
        return self._grams.at(thetas, *self._information.variances_and_loadings())

    def integrates(self) -> bool:
        return isinstance(self.chain, IntegratedChain)

    def shift_information(self, model: Model, theta: Floats) -> float:
        """Return minus the second derivative of the log-likelihood, as every effect rises alike from the last draw."""
        shift = self._design @ np.ones(len(self._pairs.column))
        scores = []
        for step in (-_SHIFT_STEP, _SHIFT_STEP):
            self._apply_offsets(chain=0)
            self._y -= step * shift
            swept = self.chain.sweep(model.families, theta[None], Run(offset_scores=True))
            assert swept.offset_scores is not None
            scores.append(swept.offset_scores @ shift)
        self._apply_offsets(chain=0)
        return float(scores[0] - scores[1]) / (2 * _SHIFT_STEP)

    def subjects_by_column(self) -> Ints:
        return np.bincount(self._pairs.column, minlength=self._columns)

    def sweep_with(self, request: Request, offsets: Offsets) -> tuple[Sums, EffectScores]:
        """Return `sweep` with these offsets."""
        self._offsets = offsets
        self._scores = []
        self._apply_offsets(chain=0)  # for any burn-in
        sums = self.sweep(request)
        scores = np.mean(self._scores, axis=0) if self._scores else np.zeros_like(self._mean_scores)
        if np.isfinite(scores).all():
            self._mean_scores += offsets.gain * (scores - self._mean_scores)
        by_column: list[Any] = [
            np.bincount(self._pairs.column, x, self._columns) for x in (scores, self._mean_scores**2)
        ]
        return sums, EffectScores(*by_column)

    def _of_levels(self, chain: int) -> Floats:
        """Return Z times the chain's effects, at the rows and then at the nodes."""
        return self._design @ self._offsets.effects[chain, self._pairs.column]

    def _apply_offsets(self, chain: int) -> None:
        """Change the arrays that the kernels read."""
        fixed = self._offsets.fixed[chain]
        of_rows, of_nodes = np.split(self._of_levels(chain), [len(self._y)])
        self._y[:] = self._grams.rows.Xy[:, -1] - of_rows - self._X @ fixed
        if self._nodes:
            of_nodes = of_nodes.reshape(self._nodes.offset.shape)
            self._nodes.offset[:] = self._plain_node_offsets + of_nodes + self._nodes.X @ fixed

    def _run_chain(self, number: int, chain: Chain, request: Request, run: Run, weights: Floats | None) -> Swept:
        if number:
            self._apply_offsets(number)
        swept = super()._run_chain(number, chain, request, run._replace(offset_scores=self._offsets.gain > 0), weights)
        if swept.offset_scores is not None:
            self._scores.append(swept.offset_scores @ self._design)
            if self._information:
                of_levels = self._of_levels(number)[: len(self._y)]
                fixed = self._offsets.fixed[number]
                self._information.add(request.theta[0], fixed, of_levels, swept.offset_scores, self._offsets.gain)
        return swept
