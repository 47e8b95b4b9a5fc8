"""The optimiser's coordinates for one random part of a model, for loadings, a dispersion and a cause.

`coordinates.py` says why they are chosen so, and puts them together. Arrays have a batch of points on their first axis.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ngme.model.families import Normal
from ngme.model.model import Model
from ngme.model.parameters import Role, Units, covariance_root
from ngme_core.codes import Floats

LINEAR_BELOW = 0.1  # where a scale turns from linear to logarithmic, relative to the residuals
MOST_SKEW = 0.99  # mu carries at most this share, squared, of a part's variance

ByName = dict[str, Floats]  # a batch of values for each name


class PartValues(NamedTuple):
    """The parameters of a part, in the kernels' units."""

    root: Floats  # (batch, d, d): Sigma = root root'
    mu: Floats  # (batch, d)
    nu: Floats  # (batch,), and 1 for a family that has none
    rates: Floats  # (batch, rates)


class RateRange(NamedTuple):
    """The map log rate = middle + radius sin(z / radius), which makes each end of a range a stationary point."""

    middle: float
    radius: float

    @classmethod
    def between(cls, low: float, high: float) -> "RateRange":
        return cls(middle=np.log(high * low) / 2, radius=np.log(high * low**-1) / 2)

    def rate(self, z: Floats) -> Floats:
        """Return the rate at each coordinate."""
        return np.exp(self.middle + self.radius * np.sin(z / self.radius))

    def coordinate(self, rate: float) -> float:
        """Return the coordinate of a rate, or that of the nearer end if the rate is out of range."""
        sine = (np.log(rate) - self.middle) / self.radius
        return float(self.radius * np.arcsin(np.clip(sine, -1, 1)))


class PartCoordinates:
    """The coordinates of a grouping factor's effects, a process or a noise. The last two have the dimension 1.

    Usually they are the entries of a Cholesky factor L of the part's covariance, skew included, and a vector of angles
    that says how much of it mu carries. If the user holds a standard deviation, a correlation or a mu, the part
    `is_constrained`, and each of those parameters has a coordinate to itself instead.

    `basis` (d, d) takes the part from the kernels' columns to the user's. It is diagonal for a constrained part.
    """

    def __init__(self, part: str, model: Model, units: Units, basis: Floats, held: Mapping[str, float]) -> None:
        self.family = model.parts.get(part) or Normal(skew=False)  # which a further grouping factor's effects are
        self.process = model.process_parts.get(part)
        self.dimension = len(basis)
        self._basis = basis
        self._upper = np.triu_indices(self.dimension, 1)

        # The names of the parameters: all of them, those with each role, and those that have a coordinate.
        self.names = model.named(part)
        self.sds = model.named(part, Role.SD)
        self.corrs = model.named(part, Role.CORR)
        self.mus = model.named(part, Role.MU)
        self.nus = model.named(part, Role.NU)
        self.rates = model.named(part, Role.RATE)
        self.labels = [name for name in self.names if name not in held]

        parameters = [parameter for parameter in model.parameters if parameter.block == part]
        self._units = {parameter.name: units.of(parameter) for parameter in parameters}
        self._held = {name: held[name] / self._units[name] for name in self.names if name in held}
        self.is_constrained = any(name in held for name in self.sds + self.corrs + self.mus)

        self.typical_scale = units.typical_scale(part)
        self.linear_below = LINEAR_BELOW * self.typical_scale
        self._least_scale = 0.0 if part == "effects" or part in model.groupings else units.least_sigma(part)

        self.rate_ranges: dict[str, RateRange] = {}
        if self.process:
            ends = self.process.rate_ranges(units.span, units.gap, units.steps[part])
            for name, (low, high) in zip(self.rates, ends, strict=True):
                self.rate_ranges[name] = RateRange.between(low, high)

    def _sigma_per_width(self, nu: Floats, rates: Floats) -> Floats:
        """Return sigma over the width of the part's core, which is what a scale's coordinate measures."""
        widening = self.family.widening(nu)
        if self.process:
            return widening * self.process.sigma_per_sd(rates)
        return widening

    # From coordinates to the kernels' parameters

    def _columns(self, names: list[str], free: ByName, batch: int) -> Floats:
        """Return the values (batch, names) of these parameters, which are held or else in `free`."""
        columns = np.empty((batch, len(names)))
        for i, name in enumerate(names):
            columns[:, i] = self._held[name] if name in self._held else free[name]
        return columns

    def _scale(self, z: Floats) -> Floats:
        """Return c sinh(z), which is linear near zero, kept away from zero where the kernels need that."""
        scale = self.linear_below * np.sinh(z)
        if self._least_scale:
            return np.hypot(scale, self._least_scale)
        return scale

    def _scale_coordinates(self, scales: Floats) -> Floats:
        """Return the inverse of `_scale`."""
        above_least = np.sqrt(np.maximum(scales**2 - self._least_scale**2, 0))
        return np.arcsinh(above_least / self.linear_below)

    def decode(self, z: ByName, batch: int) -> PartValues:
        """Return the part's parameters at a batch of points."""
        free_nus = {name: np.exp(z[name]) for name in self.nus if name in z}
        nu = self._columns(self.nus, free_nus, batch).prod(axis=1)
        free_rates = {name: self.rate_ranges[name].rate(z[name]) for name in self.rates if name in z}
        rates = self._columns(self.rates, free_rates, batch)
        if self.is_constrained:
            root, mu = self._decode_constrained(z, batch)
        else:
            root, mu = self._decode_cholesky(z, nu, rates)
        return PartValues(root, mu, nu, rates)

    def _decode_constrained(self, z: ByName, batch: int) -> tuple[Floats, Floats]:
        """Return the root and mu, where each standard deviation, correlation and mu has a coordinate or is held."""
        column_scales = np.diag(self._basis)
        free = {name: np.sin(z[name]) for name in self.corrs if name in z}
        for name, column_scale in zip(self.sds, column_scales, strict=True):
            if name in z:
                free[name] = np.abs(self._scale(z[name])) * column_scale
        for name, column_scale in zip(self.mus, column_scales, strict=False):
            if name in z:
                free[name] = z[name] * column_scale

        sd = self._columns(self.sds, free, batch) / column_scales
        sd = np.where(sd > 0, sd, self._least_scale)
        root = covariance_root(sd, self._columns(self.corrs, free, batch))
        if not self.mus:
            return root, np.zeros((batch, self.dimension))
        return root, self._columns(self.mus, free, batch) / column_scales

    def _decode_cholesky(self, z: ByName, nu: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Return the root and mu, from the factor L of the whole covariance, L L' = Sigma + mu mu' / nu.

        The angles a give the share s = MOST_SKEW sin(|a|) a / |a|. Then mu = sqrt(nu) L s, and Sigma = L (I - s s') L'
        has the root L (I - s s' / (1 + sqrt(1 - s's))).
        """
        batch = len(nu)
        entries = {name: self._scale(z[name]) for name in self.sds + self.corrs}
        diagonal = self._columns(self.sds, entries, batch)
        L = diagonal[:, :, None] * np.eye(self.dimension)
        L[:, self._upper[1], self._upper[0]] = self._columns(self.corrs, entries, batch)
        L *= self._sigma_per_width(nu, rates)[:, None, None]
        if not self.mus:
            return L, np.zeros((batch, self.dimension))

        angles = self._columns(self.mus, z, batch)
        length = np.linalg.norm(angles, axis=1, keepdims=True)
        share = MOST_SKEW * angles * np.sinc(length / np.pi)
        skew = np.einsum("bij,bj->bi", L, share)
        squared_share = (share**2).sum(axis=1, keepdims=True)
        shrunk_share = share / (1 + np.sqrt(1 - squared_share))
        root = L - skew[:, :, None] * shrunk_share[:, None, :]
        return root, skew * np.sqrt(nu)[:, None]

    def natural(self, values: PartValues) -> ByName:
        """Return the user's parameters, from those of the kernels."""
        root = self._basis @ values.root
        sd = np.linalg.norm(root, axis=2)
        unit_rows = root / np.where(sd > 0, sd, 1)[:, :, None]
        correlations = np.clip(unit_rows @ unit_rows.transpose(0, 2, 1), -1, 1)
        corr = correlations[:, *self._upper]
        mu = values.mu @ self._basis.T

        scaled = dict.fromkeys(self.nus, values.nu)
        scaled.update(zip(self.sds, sd.T, strict=True))
        scaled.update(zip(self.corrs, corr.T, strict=True))
        scaled.update(zip(self.mus, mu.T, strict=False))  # a symmetric part has no names for its zeros
        scaled.update(zip(self.rates, values.rates.T, strict=True))
        return {name: scaled[name] * self._units[name] for name in self.names}

    # From the user's parameters to coordinates

    def encode(self, natural: Mapping[str, float]) -> dict[str, float]:
        """Return the coordinates of one set of the user's parameters."""

        def scaled(names: list[str]) -> Floats:
            return np.array([natural[name] / self._units[name] for name in names])

        sd = scaled(self.sds)
        corr = scaled(self.corrs)
        mu = scaled(self.mus)
        nu = scaled(self.nus).prod()
        rates = scaled(self.rates)
        if self.is_constrained:
            column_scales = np.diag(self._basis)
            scales = sd / column_scales
            z_corrs = np.arcsin(corr)
            z_mus: Floats = mu / column_scales[: len(mu)]
        else:
            L, z_mus = self._factor_and_angles(sd, corr, mu, nu)
            L /= self._sigma_per_width(np.array([nu]), rates[None])
            scales = np.diag(L)
            z_corrs = np.arcsinh(L.T[self._upper] / self.linear_below)

        z = dict.fromkeys(self.nus, np.log(nu))
        z.update(zip(self.sds, self._scale_coordinates(scales), strict=True))
        z.update(zip(self.corrs, z_corrs, strict=True))
        z.update(zip(self.mus, z_mus, strict=False))
        for name, rate in zip(self.rates, rates, strict=True):
            z[name] = self.rate_ranges[name].coordinate(rate)
        return {name: float(z[name]) for name in self.labels}

    def _factor_and_angles(self, sd: Floats, corr: Floats, mu: Floats, nu: float) -> tuple[Floats, Floats]:
        """Return the L (d, d) and the angles (d,) of `_decode_cholesky`."""
        root = np.linalg.solve(self._basis, covariance_root(sd[None], corr[None])[0])
        skew = np.zeros(self.dimension)
        if self.mus:
            skew = np.linalg.solve(self._basis, mu) / np.sqrt(nu)
        L = np.linalg.qr(np.column_stack([root, skew]).T).R.T
        L *= np.where(np.diag(L) < 0, -1, 1)

        share = np.linalg.lstsq(L, skew)[0] / MOST_SKEW
        sine = float(np.linalg.norm(share))
        if sine == 0:
            return L, share
        angle = np.arcsin(min(sine, 1))
        return L, share * (angle / sine)


class LoadingCoordinates:
    """The coordinates of a shared process's loadings: the inverse sinh of each, in the kernels' units."""

    def __init__(self, model: Model, units: Units, held: Mapping[str, float]) -> None:
        parameters = [parameter for parameter in model.parameters if parameter.block == "loading"]
        self._units = {parameter.name: units.of(parameter) for parameter in parameters}
        self._held = held
        self.labels = [name for name in self._units if name not in held]

    def theta(self, z: ByName, batch: int) -> Floats:
        """Return the kernels' loadings (batch, outcomes). The first is 1."""
        loadings = np.ones((batch, 1 + len(self._units)))
        for i, (name, unit) in enumerate(self._units.items(), start=1):
            loadings[:, i] = self._held[name] / unit if name in self._held else np.sinh(z[name])
        return loadings

    def natural(self, z: ByName) -> ByName:
        """Return the user's values of those that are not held."""
        return {name: np.sinh(z[name]) * self._units[name] for name in self.labels}

    def encode(self, natural: Mapping[str, float]) -> Floats:
        return np.arcsinh([natural[name] / self._units[name] for name in self.labels])


class DispersionCoordinates:
    """The coordinate of a negative binomial's dispersion, which is its log."""

    def __init__(self, model: Model, held: Mapping[str, float]) -> None:
        names = model.named("dispersion")
        self._held = {name: held[name] for name in names if name in held}
        self.labels = [name for name in names if name not in held]

    def natural(self, z: ByName) -> dict[str, Any]:
        return self._held | {name: np.exp(z[name]) for name in self.labels}

    def encode(self, natural: Mapping[str, float]) -> Floats:
        return np.log([natural[name] for name in self.labels])


class CauseCoordinates:
    """The coordinates of one cause: the kernels' parameters, with each intercept counted from its crude rate."""

    def __init__(self, cause: int, model: Model, units: Units, held: Mapping[str, float]) -> None:
        assert units.event
        self._hazard = model.causes[cause]
        self._scaling = model.hazard_scaling(cause, units)
        self.names = model.named(self._hazard.name)
        self.labels = [name for name in self.names if name not in held]

        self._is_free = np.array([name not in held for name in self.names])
        self._held = np.array([held.get(name, 1.0) for name in self.names])  # 1 is valid in any free place
        self._origin = np.zeros(len(self.names))
        self._origin[self._hazard.intercepts] = units.event.causes[cause].crude

    def natural(self, z: ByName, batch: int) -> Floats:
        """Return the user's parameters (batch, names)."""
        held_theta = self._hazard.to_kernel(self._held[None], self._scaling)
        theta = np.tile(held_theta, (batch, 1))
        for place, name in zip(np.flatnonzero(self._is_free), self.labels, strict=True):
            theta[:, place] = z[name] + self._origin[place]
        natural = self._hazard.from_kernel(theta, self._scaling)
        return np.where(self._is_free, natural, self._held)

    def theta(self, z: ByName, batch: int) -> Floats:
        """Return the kernels' parameters (batch, names)."""
        return self._hazard.to_kernel(self.natural(z, batch), self._scaling)

    def encode(self, natural: Mapping[str, float]) -> Floats:
        """Return the coordinates of one set of the user's parameters."""
        values = np.array([natural[name] for name in self.names])
        theta = self._hazard.to_kernel(values[None], self._scaling)[0]
        return (theta - self._origin)[self._is_free]
