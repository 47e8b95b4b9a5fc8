"""What a fit keeps of its further grouping factors: each level's effects, and how well few levels fix their variance.

With few levels, intervals cannot rest on large samples. So each factor is likened to a balanced one, whose levels'
own estimates have the covariance S = G + floor, for the effects' covariance G. The restricted estimate of S is then a
Wishart matrix. Let K be Z'P Z in that factor's columns, for the projection P of REML, and a the
levels' scores Z'P y. Matching the first two moments gives

    sum of the levels' blocks of K = df S⁻¹,     |K| squared, in units of S, = df times the terms,
    the estimate of S = S (sum of a a') S / df.
"""

from typing import NamedTuple

import numpy as np

from ngme.errors import DataError
from ngme.inference.groupings.system import System, bands_of
from ngme.inference.matrices import square_root
from ngme.model.coordinates import Coordinates
from ngme_core.blocks import band_product
from ngme_core.codes import Floats

_NOTHING_LEFT = 1e-8  # of a factor's information, below which the fixed effects have taken it all


class FactorFit(NamedTuple):
    """One grouping factor, in the user's units. The fields are keys in saved fits."""

    labels: list[str]
    effects: Floats  # (levels, terms): their posterior means
    roots: Floats  # (levels, terms, terms): of their posterior covariances, given the parameters
    by_beta: Floats  # (levels, terms, fixed effects): how far the means fall for a unit of each fixed effect
    df: float  # 0 if nothing of its covariance was estimated
    spread: Floats  # (terms,): the diagonal of the estimate of S,
    floor: Floats  # and of the floor

    @property
    def errors(self) -> Floats:
        """The posterior standard deviations (levels, terms)."""
        return np.linalg.norm(self.roots, axis=2)


class GroupingsFit(NamedTuple):
    """All further grouping factors of a fit. The fields are keys in saved fits."""

    factors: tuple[FactorFit, ...]
    fixed_covariance: Floats  # (X'V⁻¹X)⁻¹
    restricted_change: Floats  # what the restricted estimates of S would add to that
    loglik_change: float  # the log-likelihood less that given the effects' posterior means


class _Wishart(NamedTuple):
    """One factor's, in the kernels' units."""

    df: float
    root: Floats  # of S
    estimate: Floats  # of S, in units of that root


def _wishart(system: System, factor: int, K: Floats, explained: Floats, scores: Floats, name: str) -> _Wishart:
    """Z'P Z is `K`, which is in blocks, less explained explained'."""
    levels = system.levels
    blocks = levels.blocks
    columns = levels.columns[factor]
    unrestricted = K[blocks.entries_among(columns)].sum(axis=0)
    total = unrestricted - np.einsum("lap,lbp->ab", explained[columns], explained[columns])
    if np.linalg.eigvalsh(total)[0] <= _NOTHING_LEFT * np.linalg.eigvalsh(unrestricted)[0]:
        raise DataError(
            f"the fixed effects explain every difference between the levels of {name!r}, so its random effects cannot "
            "be estimated; keep it in only one of the two"
        )
    root = np.linalg.cholesky(np.linalg.inv(total))
    roots = [root if other == factor else np.zeros((1, 1)) for other in range(len(levels.columns))]
    bands = bands_of(levels, roots)
    K = blocks.bands_times(bands, blocks.times_bands(K, bands), transpose=True)
    U = band_product(bands, explained, transpose=True)
    squared_norm = K @ K - 2 * (U * blocks.times(K, U)).sum() + ((U.T @ U) ** 2).sum()
    df = float(len(root) / squared_norm)
    whitened = scores[columns] @ root
    return _Wishart(df, np.sqrt(df) * root, whitened.T @ whitened)


def _wishart_axes(wishart: _Wishart) -> list[Floats]:
    """Return the change of S over one standard error along each of its independent axes, in units of its root."""
    axes = []
    for i, j in zip(*np.tril_indices(len(wishart.root)), strict=True):
        axis = np.zeros_like(wishart.root)
        axis[i, j] = axis[j, i] = np.sqrt((2 if i == j else 1) / wishart.df)
        axes.append(axis)
    return axes


def describe_groupings(system: System, coords: Coordinates, z: Floats, w: Floats) -> tuple[GroupingsFit, Floats]:
    """Return the factors of the fit at z, whose system has this w, and `Estimate.fixed_slopes` by their Wisharts."""
    levels = system.levels
    blocks = levels.blocks
    H = system.gram.ZZ
    K = H - blocks.product(H, blocks.product(system.covariance, H))
    covariance = np.linalg.inv(system.fixed_information)
    explained = system.ZX[:, :-1] @ np.linalg.cholesky(covariance)
    influence = system.ZX[:, :-1] @ covariance @ coords.to_beta.T  # of each column's effect on the user's beta
    is_free = coords.basis.fixed.any(axis=1)
    from_beta = np.zeros(coords.to_beta.T.shape)
    from_beta[:, is_free] = np.linalg.inv(coords.to_beta[is_free])

    factors = []
    slopes = [np.empty((0, len(coords.to_beta), len(coords.to_beta)))]
    restricted_change = np.zeros(slopes[0].shape[1:])
    for number, (name, grouping) in enumerate(coords.model.groupings.items()):
        columns = levels.columns[number]
        to_user = coords.units.y_of(np.array(grouping.outcomes))[:, None] * coords.basis.groupings[name]
        covariances = to_user @ system.covariance[blocks.entries_among(columns)] @ to_user.T
        factor = FactorFit(
            labels=levels.labels[number].tolist(),
            effects=(system.LE @ w)[columns] @ to_user.T,
            roots=square_root(covariances),
            by_beta=to_user @ system.LE[columns, :-1] @ from_beta,
            df=0.0,
            spread=np.zeros(len(to_user)),
            floor=np.zeros(len(to_user)),
        )
        if coords.parts[name].labels:
            wishart = _wishart(system, number, K, explained, system.ZX @ w, name)
            root = to_user @ wishart.root
            effects_root = to_user @ coords.grouping_roots(z[None])[number][0]
            floor = (root**2).sum(axis=1) - (effects_root**2).sum(axis=1)
            factor = factor._replace(df=wishart.df, spread=np.diag(root @ wishart.estimate @ root.T), floor=floor)

            whitened = wishart.root.T @ influence[columns]
            by_entry = np.einsum("lap,lbq->abpq", whitened, whitened, optimize=True)  # the change of beta's covariance
            slopes.append(np.tensordot(_wishart_axes(wishart), by_entry, 2))
            restricted_change += np.tensordot(wishart.estimate - np.eye(len(root)), by_entry, 2)
        factors.append(factor)

    u = system.E @ w
    fit = GroupingsFit(
        factors=tuple(factors),
        fixed_covariance=coords.to_beta @ covariance @ coords.to_beta.T,
        restricted_change=restricted_change * (not coords.model.reml),
        loglik_change=-float(u @ u + system.log_determinant_of_m) / 2,
    )
    return fit, np.concatenate(slopes)
