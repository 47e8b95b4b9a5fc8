"""The effects b of the further grouping factors, integrated out of a Gaussian model.

Write b = L u for a standard Normal u, where L has each factor's root once for each of its levels. The Gram matrix gives
H = Z'C⁻¹Z and B = Z'C⁻¹[X y]. With w = (-beta, 1), u has the posterior precision and mean

    M = I + L'H L,     E w  for  E = M⁻¹L'B,

and the covariance V = C + Z L L'Z' of all rows has log |V| = log |C| + log |M| and

    [X y]'V⁻¹[X y] = [X y]'C⁻¹[X y] - B'L E.

A root may be singular, so a standard deviation may be zero.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ngme.engine.levels import Levels
from ngme_core.blocks import band_product, bands_of_outer
from ngme_core.codes import Floats
from ngme_core.gram import Gram


def bands_of(levels: Levels, roots: Sequence[Floats]) -> Floats:
    """Return L as its bands, from the lower triangular root of each factor."""
    bands = np.zeros((max(map(len, roots), default=1), levels.blocks.columns))
    for columns, root in zip(levels.columns, roots, strict=True):
        for i, j in zip(*np.tril_indices(len(root)), strict=True):
            bands[i - j, columns[:, j]] = root[i, j]
    return bands


class System:
    """It raises LinAlgError if the Gram matrix or the roots are not finite."""

    def __init__(self, gram: Gram, levels: Levels, roots: Sequence[Floats]) -> None:
        self.levels = levels
        self._blocks = blocks = levels.blocks
        self._bands = bands_of(levels, roots)
        self._HL = blocks.times_bands(gram.ZZ, self._bands)
        M = blocks.bands_times(self._bands, self._HL, transpose=True)
        M[blocks.diagonal] += 1
        self._factor, self._inverse = blocks.cholesky_and_inverse(M)
        self.log_determinant_of_m = 2 * float(np.log(self._factor[blocks.diagonal]).sum())
        self._solve(gram)

    def _solve(self, gram: Gram) -> None:
        self.gram = gram
        LB = band_product(self._bands, gram.ZX, transpose=True)
        self.E = self._blocks.times(self._inverse, LB)
        self.LE = band_product(self._bands, self.E)
        self.ZX = gram.ZX - self._blocks.times(self._HL, self.E)  # Z'V⁻¹[X y]
        self.XX = gram.XX - LB.T @ self.E  # [X y]'V⁻¹[X y]

    def with_response(self, gram: Gram) -> Self:
        """Return the system of a Gram matrix that has the same H, which needs no new factor."""
        other = copy.copy(self)
        other._solve(gram)
        return other

    @property
    def log_determinant(self) -> float:
        """Of 2 pi V."""
        return self.gram.log_determinant + self.log_determinant_of_m

    @property
    def fixed_information(self) -> Floats:
        """X'V⁻¹X."""
        return self.XX[:-1, :-1]

    @property
    def best_w(self) -> Floats:
        """The w of the generalised least squares."""
        return np.append(-np.linalg.solve(self.fixed_information, self.XX[:-1, -1]), 1)

    @property
    def explained_shares(self) -> Floats:
        """The share of each u's prior variance that the data remove."""
        return 1 - self._inverse[self._blocks.diagonal]

    @cached_property
    def covariance(self) -> Floats:
        """That of b given the data and beta, L M⁻¹L', in blocks."""
        half = self._blocks.times_bands(self._inverse, self._bands, transpose=True)
        return self._blocks.bands_times(self._bands, half)

    def draw_errors(self, rng: np.random.Generator, count: int) -> Floats:
        """Return draws (count, columns) with that covariance."""
        normals = rng.standard_normal((self._blocks.columns, count))
        u = self._blocks.times(self._inverse, self._blocks.times(self._factor, normals))
        return band_product(self._bands, u).T

    def loglik(self, w: Floats) -> float:
        return -float(self.log_determinant + w @ self.XX @ w) / 2

    def root_scores(self, w: Floats) -> list[Floats]:
        """Return the derivatives of `loglik` in each factor's root. That in L is Z'V⁻¹r u' - H L M⁻¹."""
        width = len(self._bands)
        bands = bands_of_outer((self.ZX @ w)[:, None], (self.E @ w)[:, None], width)
        bands -= self._blocks.bands_of_product(self._HL, self._inverse, width)
        scores: list[Floats] = []
        for columns in self.levels.columns:
            score = np.zeros((columns.shape[1], columns.shape[1]))
            for i, j in zip(*np.tril_indices(len(score)), strict=True):
                score[i, j] = bands[i - j, columns[:, j]].sum()
            scores.append(score)
        return scores

    def expected_loglik(self, w: Floats, grams: Sequence[Gram]) -> Floats:
        """Return the mean of log p(y | b) over this posterior of b, under each of some other Gram matrices.

        Its derivative in the parameters of C is that of `loglik`, by Fisher's identity.
        """
        b = self.LE @ w
        deviances = []
        for gram in grams:
            Hb = self._blocks.times(gram.ZZ, b[:, None])[:, 0]
            at_mean = w @ gram.XX @ w + b @ (Hb - 2 * gram.ZX @ w)
            deviances.append(gram.log_determinant + at_mean + self.covariance @ gram.ZZ)
        return -np.array(deviances) / 2
