"""One shard's Gram matrix of a Gaussian model, for any parameters. See ngme_core/gram.py."""

import numpy as np
from scipy import linalg

from ngme.design.rows import Rows
from ngme.engine.levels import Levels
from ngme.engine.pool import Pool, sum_by_field
from ngme.model.coordinates import Basis
from ngme.model.kernel_rows import centred, fixed_columns, observed_in_basis
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme_core.codes import Floats
from ngme_core.gram import Covariance, GaussianProcess, Gram, GramRows, Pairs, gram_of
from ngme_core.repeated import covariances_in


def terms_in_basis(Z: Floats, model: Model, basis: Basis) -> Floats:
    """Return the columns that the kernels see of the user's Z, for one grouping factor after another."""
    by_factor = [Z[:, grouping.columns] @ basis.groupings[name] for name, grouping in model.groupings.items()]
    return np.hstack([Z[:, :0], *by_factor])


class Grams:
    """The Gram matrices of one shard's rows. The model must be Gaussian, and its processes causal."""

    def __init__(self, rows: Rows, model: Model, units: Units, basis: Basis, levels: Levels, threads: int) -> None:
        self._model = model
        self._threads = threads
        self._observed = observed_in_basis(rows, model, units, basis)
        self._layout = model.layout(basis.fixed.shape[1] + basis.scale.shape[1], basis.event)
        self._transitions: dict[int, tuple[bytes, tuple[Floats, ...]]] = {}  # the last of each process, and its rates

        D = rows.D @ basis.effects
        if model.repeated:
            D = np.eye(model.repeated.arms * model.repeated.visits)[rows.cell]
        self._gaps = list(basis.gaps)
        X = fixed_columns(rows, model, basis)
        X[:, self._gaps] = 0
        y = centred(rows, model, units, basis.origin)
        self.rows = GramRows(
            mesh=model.mesh(rows, units),
            outcome=rows.outcome,
            D=D,
            Z=np.ascontiguousarray(terms_in_basis(rows.memberships.Z if rows.memberships else D, model, basis)),
            Xy=np.ascontiguousarray(np.column_stack([X, y])),
            pairs=Pairs.of(rows.subject, levels.columns_of(rows), levels.blocks.columns),
            blocks=levels.blocks,
        )

    def at(self, thetas: Floats, variances: Floats | float = 1.0, loadings: Floats | float = 1.0) -> Gram:
        """Return the one for the mean of the covariances that these rows of theta give. Their beta does not count.

        `variances` multiply those of the rows' noise, and `loadings` (rows, 1) their X and Z.

        The gaps between cuts are no part of a signal. Each gets a unit of information, and none in common with another.
        """
        rows = self.rows
        if np.ndim(loadings):
            rows = rows._replace(Z=loadings * rows.Z, Xy=loadings * rows.Xy)
        covariance = _mean_of([self._covariance(theta) for theta in thetas])
        gram = gram_of(rows, covariance._replace(noise=variances * covariance.noise), self._threads)
        gram.XX[self._gaps, self._gaps] = 1
        return gram

    def _covariance(self, theta: Floats) -> Covariance:
        if self._model.repeated:
            return self._over_visits(covariances_in(theta, self._layout, self._model.repeated.visits))
        processes = []
        for number, (slots, loadings) in enumerate(
            zip(self._layout.processes, self._model.loadings(theta).T, strict=True)
        ):
            T, b, h = self._transitions_of(number, np.exp(theta[slots.log_rates]))
            processes.append(GaussianProcess(T, b, h, loadings * np.exp(theta[slots.log_sigma])))
        return Covariance(self._layout.root_of(theta), processes, self._noise_variances(theta))

    def _over_visits(self, covariances: Floats) -> Covariance:
        """Give the visits an effect each, and the noise half of the least eigenvalue."""
        whole = linalg.block_diag(*covariances)
        variances, axes = np.linalg.eigh(whole)
        noise = variances[0] / 2
        return Covariance(
            np.ascontiguousarray(axes * np.sqrt(variances - noise)), [], np.full(len(self.rows.Xy), noise)
        )

    def _transitions_of(self, process: int, rates: Floats) -> tuple[Floats, ...]:
        last_rates, transitions = self._transitions.get(process, (None, ()))
        if last_rates != rates.tobytes():
            T, b, h = transitions = self.rows.mesh.transitions(rates, process)
            if self.rows.mesh.kinds[process].order == 1:  # which has no slope
                T[:, 1] = T[:, :, 1] = b[:, 1] = 0
            self._transitions[process] = (rates.tobytes(), transitions)
        return transitions

    def _noise_variances(self, theta: Floats) -> Floats:
        log_sigmas = theta[[slots.log_sigma for slots in self._layout.noises]]
        variances = np.exp(2 * log_sigmas)[self.rows.outcome]
        S, log_scale, *_ = self._observed
        if S is None or log_scale is None:
            return variances
        gamma = theta[self._layout.p - S.shape[1] : self._layout.p]
        return variances * np.exp(2 * (log_scale + S @ gamma))


def _mean_of(covariances: list[Covariance]) -> Covariance:
    if len(covariances) == 1:
        return covariances[0]
    scale = len(covariances) ** -0.5
    processes = [process for covariance in covariances for process in covariance.processes]
    return Covariance(
        root=scale * np.linalg.qr(np.vstack([covariance.root.T for covariance in covariances])).R.T.copy(),
        processes=[process._replace(loadings=scale * process.loadings) for process in processes],
        noise=np.mean([covariance.noise for covariance in covariances], axis=0),
    )


def total_gram(grams: Pool[Grams], thetas: Floats) -> Gram:
    """Return `Grams.at` for all shards together."""
    return Gram(*sum_by_field(grams.map(Grams.at, thetas)))
