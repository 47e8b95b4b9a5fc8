"""Clusters' leverages: what they do to the sandwich, and the degrees of freedom of a sandwich that allows for them.

In coordinates where the information is the identity, cluster g holds the share H_g of it. At the estimate its score has
the covariance H_g (1 - H_g), not H_g, so the plain sandwich is too small, and is zero along a direction that one
cluster holds alone. Times (1 - H_g)^(-1/2), the scores give Bell and McCaffrey's (2002) unbiased sandwich, CR2. Its
degrees of freedom are those of the Wishart with the same total variance (Pustejovsky and Tipton 2018).
"""

from typing import NamedTuple

import numpy as np

from ngme_core.codes import Floats, Ints

_WHOLE = 1e-6  # from 1, within which a cluster holds a direction alone; and from 0, within which it has none of it
_MOST_KEPT = 200  # clusters, by their leverage. The others enter the degrees of freedom as copies of their mean.


class SmallSample(NamedTuple):
    """With p parameters and k coordinates."""

    covariance: Floats  # (p, p), by CR2
    loading: Floats  # (p, k): an estimate's error is its row times the sum of the scores
    plain_mean: Floats  # (k, k): the plain sandwich's expectation, which would be the identity if it had no bias
    corrected_mean: Floats  # (k, k): the same for CR2
    directions: Floats  # (n, k): the eigenvectors of each H_g, one cluster's after another's
    leverages: Floats  # (n,): their eigenvalues
    starts: Ints  # where each cluster's begin
    copies: Floats  # the clusters for which each stands

    def shares(self, R: Floats, corrected: bool) -> Floats:
        """Of the true variance of each combination R params, what the sandwich shows on average."""
        u = R @ self.loading
        true = (u * u).sum(axis=1)
        shown = ((u @ (self.corrected_mean if corrected else self.plain_mean)) * u).sum(axis=1)
        return np.divide(shown, true, out=np.ones(len(R)), where=true > 0)

    def independent(self, R: Floats, rank: int) -> Floats:
        """So many combinations of R's rows, which are uncorrelated, and each uncorrelated in CR2's mean too."""
        u = R @ self.loading
        scale = np.linalg.norm(u, axis=1, keepdims=True)
        left, values, _ = np.linalg.svd(u / scale, full_matrices=False)
        white = (left[:, :rank] / values[:rank]).T @ (R / scale)
        u = white @ self.loading
        return np.linalg.eigh(u @ self.corrected_mean @ u.T)[1].T @ white

    def df(self, R: Floats) -> float:
        """Of CR2 for the q combinations R params, which must be `independent` if there are several.

        With x_g = u (1 - H_g)^(-1/2) S_g, CR2 is the sum of x_g x_g', and Cov(x_g, x_h) = [g = h] D_g - B_g B_h'.
        """
        u = R @ self.loading
        u = u / np.sqrt(((u @ self.corrected_mean) * u).sum(axis=1, keepdims=True))
        along = self.directions @ u.T
        odds = self.leverages / (1 - self.leverages)
        weighted = along * np.sqrt(self.leverages * odds)[:, None]
        clusters = [slice(start, stop) for start, stop in zip(self.starts[:-1], self.starts[1:], strict=True)]
        B = np.array([weighted[own].T @ self.directions[own] for own in clusters])

        def variance(covariances: Floats) -> Floats:
            """What the covariance of x_g and x_h adds to the total variance of CR2's entries."""
            return np.einsum("...ss->...", covariances) ** 2 + np.einsum("...st,...ts->...", covariances, covariances)

        total = 0.0
        for g, own in enumerate(clusters):
            between = -B @ B[g].T
            within = along[own].T @ (odds[own, None] * along[own]) + between[g]
            total += self.copies[g] * (self.copies @ variance(between) - variance(between[g]) + variance(within))
        return len(R) * (len(R) + 1) / total


def small_sample(informations: Floats, scores: Floats, influence: Floats) -> SmallSample:
    """From each cluster's information (G, k, k) and score (G, k), and the parameters' change for a unit of score."""
    values, vectors = np.linalg.eigh(informations.sum(axis=0))
    values = np.maximum(values, 1e-12 * values.max())
    whitener, loading = vectors / np.sqrt(values), influence @ (vectors * np.sqrt(values))
    H = whitener.T @ informations @ whitener
    leverages, directions = np.linalg.eigh(H)
    leverages = leverages.clip(0, 1)
    shared = leverages < 1 - _WHOLE

    def summed(weights: Floats) -> Floats:
        return np.tensordot(directions * weights[:, None, :], directions, axes=([0, 2], [0, 2]))

    along = np.einsum("gik,gi->gk", directions, scores @ whitener)
    along = along * shared / np.sqrt(np.where(shared, 1 - leverages, 1))
    effects = np.einsum("gik,gk->gi", directions, along) @ loading.T
    plain_mean = summed(leverages * (1 - leverages)) * len(H) / (len(H) - 1)
    return SmallSample(effects.T @ effects, loading, plain_mean, summed(leverages * shared), *_in_brief(H))


def _in_brief(H: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """The last four fields of `SmallSample`."""
    order = np.argsort(-np.einsum("gii->g", H), kind="stable")
    kept, others = H[order[:_MOST_KEPT]], order[_MOST_KEPT:]
    copies = np.ones(len(kept))
    if len(others):
        kept = np.concatenate([kept, H[others].mean(axis=0, keepdims=True)])
        copies = np.append(copies, len(others))
    leverages, directions = np.linalg.eigh(kept)
    counted = (leverages > _WHOLE / len(H)) & (leverages < 1 - _WHOLE)
    starts = np.append(0, np.cumsum(counted.sum(axis=1)))
    return directions.transpose(0, 2, 1)[counted], leverages[counted], starts, copies
