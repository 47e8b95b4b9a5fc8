"""The coordinates z that the optimiser moves in, and their maps to the kernels' and the user's parameters.

They are chosen so that the likelihood is nearly quadratic and has no edges:

- The fixed effects and the random effects act on orthonormal columns.
- A scale is linear in z near zero and logarithmic far from it. Zero is then an ordinary stationary point.
- A part's scale is the width of its core, skew included, so it stays put as nu, mu or kappa move.
- Skew is an angle: mu takes the share sin² of the variance. Its limit, too, is a stationary point.

A part in which the user holds a scale, a correlation or a mu gets the plain parameters as coordinates.
Every map takes a batch of points, one in each row.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ngme.model.model import LOG_NU, LOG_SIGMA, MU, Model, Units, covariance_root
from ngme_core import codes
from ngme_core.codes import Floats, Layout

KNEE = 0.1  # where a scale turns from linear to logarithmic, relative to the residuals
MOST_SKEW = 0.99  # mu carries at most this share, squared, of a part's variance
_STEP, _BEND_STEP = 1e-6, 1e-4  # of first and second differences; near the cube and fourth roots of the rounding
_MOST_CELLS = 2_000_000  # in one batch of the kernels' parameters

Named = dict[str, Floats]


@dataclass(frozen=True)
class Basis:
    """The kernels see (y - X origin) / units.y, X fixed and D effects."""

    origin: Floats
    fixed: Floats
    effects: Floats
    robust: bool  # outliers are so large that the origin and units ignore them, and a Gaussian fit is no guide


class _Shape(NamedTuple):
    """A part in the kernels' units: (batch, d, d), (batch, d), (batch,) and (batch,)."""

    root: Floats
    mu: Floats
    nu: Floats
    kappa: Floats


class _Part:
    """One part's coordinates. The process and the noise are effects of dimension 1."""

    def __init__(self, part: str, model: Model, units: Units, columns: Floats, held: Mapping[str, float]) -> None:
        self.part, self.family, self.names = part, model.parts[part], model.part_names(part)
        self.process = model.process if part == "process" else None
        self.columns, self.d = columns, len(columns)
        self.above = np.triu_indices(self.d, 1)
        self.units = {name: model.unit_of(name, units) for name in self.names}
        self.held = {name: held[name] / self.units[name] for name in self.names if name in held}
        self.sds, self.corrs, self.mus = (
            [name for name in self.names if model.role(name) in roles]
            for roles in (("sd", "sigma"), ("corr",), ("mu",))
        )
        self.nu, self.kappa = f"{part}.nu", f"{part}.kappa"
        self.plain = any(name in held for name in self.sds + self.corrs + self.mus)
        self.knee = KNEE * {"noise": units.within, "process": units.process}.get(part, 1.0)
        self.least = 0.0 if part == "effects" else units.least_sigma(part)
        if self.kappa in self.names and self.process:
            low, high = np.log(self.process.rate_range(units.span, units.gap, units.step))
            self.middle, self.reach = (high + low) / 2, (high - low) / 2
        self.coordinates = [name for name in self.names if name not in held]

    def _gain(self, nu: Floats, kappa: Floats) -> Floats:
        if self.plain:
            return np.ones_like(nu)
        return self.family.widening(nu) * (self.process.sigma_per_sd(kappa) if self.process else 1.0)

    def decode(self, z: Named, batch: int) -> _Shape:
        def gather(names: list[str], values: Mapping[str, Floats]) -> Floats:
            out = np.empty((batch, len(names)))
            for i, name in enumerate(names):
                out[:, i] = self.held[name] if name in self.held else values[name]
            return out

        own = {name: z[name] for name in self.coordinates}
        nu, kappa = np.full(batch, self.held.get(self.nu, 1.0)), np.full(batch, self.held.get(self.kappa, 1.0))
        if self.nu in own:
            nu = np.exp(own[self.nu])
        if self.kappa in own:
            kappa = np.exp(self.middle + self.reach * np.sin(own[self.kappa] / self.reach))
        scales = {name: self.knee * np.sinh(value) for name, value in own.items() if name in self.sds + self.corrs}
        if self.least:
            scales = {name: np.hypot(value, self.least) for name, value in scales.items()}
        if self.plain:
            size = np.diag(self.columns)  # which is diagonal here
            sd = gather(self.sds, {name: np.abs(scales[name]) * s for name, s in self._free(self.sds, size)}) / size
            mu = gather(self.mus, {name: own[name] * s for name, s in self._free(self.mus, size)})
            corr = gather(self.corrs, {name: np.sin(own[name]) for name in self.corrs if name in own})
            root = covariance_root(np.where(sd > 0, sd, self.least), corr)
            return _Shape(root, mu / size if self.mus else np.zeros((batch, self.d)), nu, kappa)

        root = gather(self.sds, scales)[:, :, None] * np.eye(self.d)
        root[:, self.above[1], self.above[0]] = gather(self.corrs, scales)
        root *= self._gain(nu, kappa)[:, None, None]
        if not self.mus:
            return _Shape(root, np.zeros((batch, self.d)), nu, kappa)
        angle = gather(self.mus, own)
        share = MOST_SKEW * angle * np.sinc(np.linalg.norm(angle, axis=1, keepdims=True) / np.pi)
        along = np.einsum("bij,bj->bi", root, share)
        shrink = 1 + np.sqrt(1 - (share**2).sum(axis=1, keepdims=True))
        return _Shape(root - along[:, :, None] * (share / shrink)[:, None, :], along * np.sqrt(nu)[:, None], nu, kappa)

    def _free(self, names: list[str], sizes: Floats) -> list[tuple[str, float]]:
        return [(name, size) for name, size in zip(names, sizes, strict=False) if name not in self.held]

    def natural(self, shape: _Shape) -> Named:
        root, mu = self.columns @ shape.root, shape.mu @ self.columns.T
        sd = np.linalg.norm(root, axis=2)
        unit = root / np.where(sd > 0, sd, 1)[:, :, None]
        corr = np.clip(unit @ unit.transpose(0, 2, 1), -1, 1)[:, *self.above]
        values = {self.nu: shape.nu, self.kappa: shape.kappa}
        for names, columns in ((self.sds, sd), (self.corrs, corr), (self.mus, mu)):
            values.update(zip(names, columns.T, strict=False))
        return {name: values[name] * self.units[name] for name in self.names}

    def encode(self, natural: Mapping[str, float]) -> dict[str, float]:
        value = {name: natural[name] / self.units[name] for name in self.names}
        nu, kappa = value.get(self.nu, 1.0), value.get(self.kappa, 1.0)
        sd, corr, mu = (np.array([value[name] for name in names]) for names in (self.sds, self.corrs, self.mus))
        z = {self.nu: np.log(nu)}
        if self.kappa in value:
            z[self.kappa] = self.reach * np.arcsin(np.clip((np.log(kappa) - self.middle) / self.reach, -1, 1))
        if self.plain:
            size = np.diag(self.columns)
            diagonal, below, angle = sd / size, np.arcsin(corr), mu / size[: len(mu)]
        else:
            root = np.linalg.solve(self.columns, covariance_root(sd[None], corr[None])[0])
            skew = np.linalg.solve(self.columns, mu) / np.sqrt(nu) if self.mus else np.zeros(self.d)
            root = np.linalg.qr(np.column_stack([root, skew]).T).R.T
            root *= np.where(np.diag(root) < 0, -1, 1)
            share = np.linalg.lstsq(root, skew)[0] / MOST_SKEW
            length = float(np.linalg.norm(share))
            angle = share * (np.arcsin(min(length, 1)) / length if length else 1.0)
            root /= self._gain(np.array(nu), np.array(kappa))
            diagonal, below = np.diag(root), np.arcsinh(root.T[self.above] / self.knee)
        diagonal = np.arcsinh(np.sqrt(np.maximum(diagonal**2 - self.least**2, 0)) / self.knee)
        for names, values in ((self.sds, diagonal), (self.corrs, below), (self.mus, angle)):
            z.update(zip(names, values, strict=False))
        return {name: float(z[name]) for name in self.coordinates}


class Chart:
    """Each coordinate bears the name of the parameter that it chiefly moves; the fixed effects come first.

    `held` are natural values that the user gave.
    """

    def __init__(self, model: Model, units: Units, basis: Basis, held: Mapping[str, float]) -> None:
        self.model, self.units, self.basis = model, units, basis
        self.held = {name: value for name, value in held.items() if name in model.names}
        self.layout = Layout(basis.fixed.shape[1], len(model.effect_names))
        self.parts = {
            part: _Part(part, model, units, basis.effects if part == "effects" else np.eye(1), self.held)
            for part in model.parts
        }
        self._curved = [name for part in self.parts.values() for name in part.coordinates]
        self.coordinates = [name for name in model.fixed_names if name not in held] + self._curved
        self.size = len(self.coordinates)

    def index(self, names: list[str]) -> list[int]:
        """Where those of `names` that are coordinates lie."""
        return [self.coordinates.index(name) for name in names if name in self.coordinates]

    def _shapes(self, z: Floats) -> dict[str, _Shape]:
        named = dict(zip(self._curved, z[:, self.layout.p :].T, strict=True))
        return {name: part.decode(named, len(z)) for name, part in self.parts.items()}

    def theta(self, z: Floats) -> Floats:
        """The kernels' parameters."""
        layout = self.layout
        theta = np.zeros((len(z), layout.size))
        theta[:, layout.beta] = z[:, layout.beta]
        for part, shape in self._shapes(z).items():
            theta[:, LOG_NU[part]] = np.log(shape.nu)
            if part == "effects":
                theta[:, layout.root], theta[:, layout.skew] = shape.root.reshape(len(z), layout.q**2), shape.mu
            else:
                theta[:, LOG_SIGMA[part]], theta[:, MU[part]] = np.log(shape.root[:, 0, 0]), shape.mu[:, 0]
            if part == "process":
                theta[:, codes.LOG_KAPPA] = np.log(shape.kappa)
        return theta

    def theta_and_jacobian(self, z: Floats) -> tuple[Floats, Floats]:
        """theta(z), and at the first point d theta / d z: (coordinates after the fixed effects, size)."""
        steps = _STEP * np.eye(self.size)[self.layout.p :]
        theta, ahead, behind = np.split(
            self.theta(np.vstack([z, z[0] + steps, z[0] - steps])), [len(z), len(z) + len(steps)]
        )
        return theta, (ahead - behind) / (2 * _STEP)

    def bend(self, z: Floats, score: Floats) -> Floats:
        """The Hessian of score · theta(z) in the coordinates after the fixed effects, by central differences.

        The effects' root is linear in each of its scales, so of their many pairs only the diagonal counts.
        """
        p, effects = self.layout.p, self.parts.get("effects")
        separate = np.isin(self._curved, effects.sds + effects.corrs if effects and not effects.plain else [])
        steps, hessian = _BEND_STEP * np.eye(self.size)[p:], np.zeros((len(separate),) * 2)
        rows, columns = np.nonzero(np.triu(~np.outer(separate, separate) | np.eye(len(separate), dtype=bool)))
        pairs = max(_MOST_CELLS // (4 * self.layout.size), 1)
        for start in range(0, len(rows), pairs):
            i, j = rows[start : start + pairs], columns[start : start + pairs]
            both, apart = steps[i] + steps[j], steps[i] - steps[j]
            theta = self.theta(z + np.vstack([both, -both, apart, -apart])).reshape(4, len(i), -1)
            hessian[i, j] = hessian[j, i] = (theta[0] + theta[1] - theta[2] - theta[3]) @ score / (4 * _BEND_STEP**2)
        return hessian

    def natural(self, z: Floats) -> Floats:
        """The user's parameters, in the order of `model.names`."""
        beta = self.basis.origin + self.units.y * z[:, self.layout.beta] @ self.basis.fixed.T
        values = dict(zip(self.model.fixed_names, beta.T, strict=True))
        for part, shape in self._shapes(z).items():
            values |= self.parts[part].natural(shape)
        values |= {name: np.full(len(z), value) for name, value in self.held.items()}
        return np.column_stack([values[name] for name in self.model.names])

    def natural_jacobian(self, z: Floats) -> Floats:
        """(parameters, coordinates)."""
        steps = _STEP * np.eye(self.size)
        jacobian = (self.natural(z + steps) - self.natural(z - steps)).T / (2 * _STEP)
        jacobian[: len(self.model.fixed_names), self.layout.beta] = self.units.y * self.basis.fixed
        return jacobian

    def encode(self, z: Floats, values: Mapping[str, float]) -> Floats:
        """The point that has these natural values, and those of `z` for the rest."""
        natural = dict(zip(self.model.names, self.natural(z[None])[0], strict=True)) | dict(values) | self.held
        free = [i for i, name in enumerate(self.model.fixed_names) if name not in self.held]
        beta = np.array([natural[name] for name in self.model.fixed_names]) - self.basis.origin
        curved = [value for part in self.parts.values() for value in part.encode(natural).values()]
        return np.concatenate([np.linalg.solve(self.basis.fixed[free], beta[free] / self.units.y), curved])

    def with_model(self, model: Model) -> "Chart":
        return Chart(model, self.units, self.basis, self.held)

    def carry(self, other: "Chart", z: Floats) -> Floats:
        """A point of another chart in this one. Coordinates that it lacks get their starting values."""
        known = {f"{part}.nu": np.log(family.start_nu) for part, family in self.model.parts.items()}
        known |= dict(zip(other.coordinates, z, strict=True))
        return np.array([known.get(name, 0.0) for name in self.coordinates])
