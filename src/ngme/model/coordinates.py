"""The coordinates z that the optimiser moves in, and their maps to the kernels' and the user's parameters.

They are chosen so that the likelihood is nearly quadratic and has no edges:

- The fixed effects, the random effects and the terms of the noise's scale act on orthonormal columns.
- A scale is linear in z near zero and logarithmic far from it. Zero is then an ordinary stationary point.
- A part's scale is the width of its core, skew included, so it stays put as nu, mu or a rate moves.
- Skew is an angle: mu takes the share sin² of the variance. Its limit, too, is a stationary point.
- The event's are those of the kernels, whose covariates are standardised. Its intercept counts from the crude rate.

A part in which the user holds a scale, a correlation or a mu gets the plain parameters as coordinates.
Every map takes a batch of points, one in each row.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ngme.model.model import Model, Role, Units, covariance_root
from ngme_core.codes import Floats

LINEAR_BELOW = 0.1  # where a scale turns from linear to logarithmic, relative to the residuals
MOST_SKEW = 0.99  # mu carries at most this share, squared, of a part's variance
_STEP, _BEND_STEP = 1e-6, 1e-4  # of first and second differences; near the cube and fourth roots of the rounding
_MOST_CELLS = 2_000_000  # in one batch of the kernels' parameters

Named = dict[str, Floats]


@dataclass(frozen=True)
class Basis:
    """The kernels see (y - X origin) / units.y, X fixed and D effects.

    With S less its centre, the noise's log scale is S scale_origin, plus S scale times its coordinates.
    """

    origin: Floats
    fixed: Floats
    effects: Floats
    scale_origin: Floats
    scale: Floats
    robust: bool  # outliers are so large that the origin and units ignore them, and a Gaussian fit is no guide
    event: int = 0  # how many parameters the kernels have for an event


class _Shape(NamedTuple):
    """A part in the kernels' units: (batch, d, d), (batch, d), (batch,) and (batch, rates)."""

    root: Floats
    mu: Floats
    nu: Floats
    rates: Floats


class _PartCoordinates:
    """One part's coordinates. The process and the noise are effects of dimension 1."""

    def __init__(self, part: str, model: Model, units: Units, columns: Floats, held: Mapping[str, float]) -> None:
        self.family, self.names, self.process = model.parts[part], model.named(part), model.process_parts.get(part)
        self.columns, self.d = columns, len(columns)
        self.above = np.triu_indices(self.d, 1)
        self.units = {own.name: units.of(own) for own in model.parameters if own.block == part}
        self.held = {name: held[name] / self.units[name] for name in self.names if name in held}
        self.sds, self.corrs, self.mus, self.nus, self.rates = (
            model.named(part, role) for role in (Role.SD, Role.CORR, Role.MU, Role.NU, Role.RATE)
        )
        self.plain = any(name in held for name in self.sds + self.corrs + self.mus)
        self.size = units.within if part == "noise" else units.hints.get(part, 1.0)  # of a typical scale
        self.linear_below = LINEAR_BELOW * self.size
        self.least = 0.0 if part == "effects" else units.least_sigma(part)
        # The log of a rate is middle + reach sin(z / reach), so each end of its range is a stationary point.
        ranges = self.process.rate_ranges(units.span, units.gap, units.steps[part]) if self.process else []
        self.middle, self.reach = (
            {name: np.log(high * low**sign) / 2 for name, (low, high) in zip(self.rates, ranges, strict=True)}
            for sign in (1, -1)
        )
        self.labels = [name for name in self.names if name not in held]

    def _gain(self, nu: Floats, rates: Floats) -> Floats:
        if self.plain:
            return np.ones_like(nu)
        return self.family.widening(nu) * (self.process.sigma_per_sd(rates) if self.process else 1.0)

    def rate_coordinate(self, name: str, rate: float) -> float:
        """For its value in the kernels' units."""
        return float(
            self.reach[name] * np.arcsin(np.clip((np.log(rate) - self.middle[name]) / self.reach[name], -1, 1))
        )

    def decode(self, z: Named, batch: int) -> _Shape:
        def gather(names: list[str], values: Mapping[str, Floats]) -> Floats:
            out = np.empty((batch, len(names)))
            for i, name in enumerate(names):
                out[:, i] = self.held[name] if name in self.held else values[name]
            return out

        own = {name: z[name] for name in self.labels}
        nu = gather(self.nus, {name: np.exp(own[name]) for name in self.nus if name in own}).prod(axis=1)
        logs = {name: self.middle[name] + x * np.sin(own[name] / x) for name, x in self.reach.items() if name in own}
        rates = gather(self.rates, {name: np.exp(value) for name, value in logs.items()})
        scales = {
            name: self.linear_below * np.sinh(value) for name, value in own.items() if name in self.sds + self.corrs
        }
        if self.least:
            scales = {name: np.hypot(value, self.least) for name, value in scales.items()}
        if self.plain:
            size = np.diag(self.columns)  # which is diagonal here
            sd = gather(self.sds, {name: np.abs(scales[name]) * s for name, s in self._free(self.sds, size)}) / size
            mu = gather(self.mus, {name: own[name] * s for name, s in self._free(self.mus, size)})
            corr = gather(self.corrs, {name: np.sin(own[name]) for name in self.corrs if name in own})
            root = covariance_root(np.where(sd > 0, sd, self.least), corr)
            return _Shape(root, mu / size if self.mus else np.zeros((batch, self.d)), nu, rates)

        root = gather(self.sds, scales)[:, :, None] * np.eye(self.d)
        root[:, self.above[1], self.above[0]] = gather(self.corrs, scales)
        root *= self._gain(nu, rates)[:, None, None]
        if not self.mus:
            return _Shape(root, np.zeros((batch, self.d)), nu, rates)
        angle = gather(self.mus, own)
        share = MOST_SKEW * angle * np.sinc(np.linalg.norm(angle, axis=1, keepdims=True) / np.pi)
        along = np.einsum("bij,bj->bi", root, share)
        shrink = 1 + np.sqrt(1 - (share**2).sum(axis=1, keepdims=True))
        return _Shape(root - along[:, :, None] * (share / shrink)[:, None, :], along * np.sqrt(nu)[:, None], nu, rates)

    def _free(self, names: list[str], sizes: Floats) -> list[tuple[str, float]]:
        return [(name, size) for name, size in zip(names, sizes, strict=False) if name not in self.held]

    def natural(self, shape: _Shape) -> Named:
        root, mu = self.columns @ shape.root, shape.mu @ self.columns.T
        sd = np.linalg.norm(root, axis=2)
        unit = root / np.where(sd > 0, sd, 1)[:, :, None]
        corr = np.clip(unit @ unit.transpose(0, 2, 1), -1, 1)[:, *self.above]
        values = dict.fromkeys(self.nus, shape.nu)
        for names, columns in ((self.sds, sd), (self.corrs, corr), (self.mus, mu), (self.rates, shape.rates)):
            values.update(zip(names, columns.T, strict=False))
        return {name: values[name] * self.units[name] for name in self.names}

    def encode(self, natural: Mapping[str, float]) -> dict[str, float]:
        value = {name: natural[name] / self.units[name] for name in self.names}
        sd, corr, mu, nus, rates = (
            np.array([value[name] for name in names])
            for names in (self.sds, self.corrs, self.mus, self.nus, self.rates)
        )
        nu = nus.prod()
        z = dict.fromkeys(self.nus, np.log(nu)) | {name: self.rate_coordinate(name, value[name]) for name in self.rates}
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
            root /= self._gain(np.array([nu]), rates[None])
            diagonal, below = np.diag(root), np.arcsinh(root.T[self.above] / self.linear_below)
        diagonal = np.arcsinh(np.sqrt(np.maximum(diagonal**2 - self.least**2, 0)) / self.linear_below)
        for names, values in ((self.sds, diagonal), (self.corrs, below), (self.mus, angle)):
            z.update(zip(names, values, strict=False))
        return {name: float(z[name]) for name in self.labels}


class _EventCoordinates:
    def __init__(self, model: Model, units: Units, held: Mapping[str, float]) -> None:
        assert model.event and units.event
        self._hazard, self._units, self.names = model.event, (units.event, units.y, units.span), model.named("event")
        self.labels, self._free = [name for name in self.names if name not in held], ~np.isin(self.names, list(held))
        self._held = np.array([held.get(name, 1.0) for name in self.names])
        self._zero = np.eye(len(self.names))[0] * units.event.crude

    def natural(self, z: Floats) -> Floats:
        """`z` has the event's coordinates last."""
        theta = np.tile(self._hazard.to_kernel(self._held[None], *self._units), (len(z), 1))
        theta[:, self._free] = z[:, z.shape[1] - len(self.labels) :] + self._zero[self._free]
        return np.where(self._free, self._hazard.from_kernel(theta, *self._units), self._held)

    def theta(self, z: Floats) -> Floats:
        return self._hazard.to_kernel(self.natural(z), *self._units)

    def encode(self, natural: Mapping[str, float]) -> Floats:
        theta = self._hazard.to_kernel(np.array([[natural[name] for name in self.names]]), *self._units)[0]
        return (theta - self._zero)[self._free]


class Coordinates:
    """Each coordinate bears the name of the parameter that it chiefly moves; the fixed effects come first, and then
    the terms of the noise's scale. The kernels take those two blocks as they are, but for `stretch`.

    `held` are natural values that the user gave. The kernels' beta is `stretch` times the fixed effects' coordinates.
    """

    def __init__(
        self, model: Model, units: Units, basis: Basis, held: Mapping[str, float], stretch: Floats | None = None
    ) -> None:
        self.model, self.units, self.basis = model, units, basis
        self.fixed = slice(0, basis.fixed.shape[1])
        self.stretch = np.eye(self.fixed.stop) if stretch is None else stretch
        self.held = {name: value for name, value in held.items() if name in model.names}
        self.layout = model.layout(basis.fixed.shape[1] + basis.scale.shape[1], basis.event)
        self.parts = {
            part: _PartCoordinates(part, model, units, basis.effects if part == "effects" else np.eye(1), self.held)
            for part in model.parts
        }
        self._event = _EventCoordinates(model, units, self.held) if model.event else None
        self._curved = [name for part in (*self.parts.values(), self._event) if part for name in part.labels]
        self.labels = [name for name in (*model.fixed_names, *model.named("scale")) if name not in held] + self._curved
        self.size = len(self.labels)

    def index(self, names: list[str]) -> list[int]:
        """Where those of `names` that are coordinates lie."""
        return [self.labels.index(name) for name in names if name in self.labels]

    def _shapes(self, z: Floats) -> dict[str, _Shape]:
        named = dict(zip(self._curved, z[:, self.layout.p :].T, strict=True))
        return {name: part.decode(named, len(z)) for name, part in self.parts.items()}

    def theta(self, z: Floats) -> Floats:
        """The kernels' parameters."""
        layout = self.layout
        theta = np.zeros((len(z), layout.size))
        theta[:, layout.linear] = z[:, layout.linear]
        theta[:, self.fixed] = z[:, self.fixed] @ self.stretch.T
        if self._event:
            theta[:, layout.event] = self._event.theta(z)
        for part, shape in self._shapes(z).items():
            theta[:, self.model.nu_slot(part)] = np.log(shape.nu)
            if part == "effects":
                theta[:, layout.root], theta[:, layout.skew] = shape.root.reshape(len(z), layout.q**2), shape.mu
            else:
                at = self.model.slots[part]
                theta[:, at.log_sigma], theta[:, at.mu] = np.log(shape.root[:, 0, 0]), shape.mu[:, 0]
                theta[:, at.log_rates] = np.log(shape.rates)
        return theta

    def theta_and_jacobian(self, z: Floats) -> tuple[Floats, Floats]:
        """theta(z), and at the first point d theta / d z: (coordinates, size)."""
        steps = _STEP * np.eye(self.size)[self.layout.p :]
        theta, ahead, behind = np.split(
            self.theta(np.vstack([z, z[0] + steps, z[0] - steps])), [len(z), len(z) + len(steps)]
        )
        linear = np.eye(self.layout.p, self.layout.size)
        linear[self.fixed, self.fixed] = self.stretch.T
        return theta, np.vstack([linear, (ahead - behind) / (2 * _STEP)])

    def bend(self, z: Floats, score: Floats) -> Floats:
        """The Hessian of score · theta(z) in the coordinates after the linear ones, by central differences.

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
        beta, gamma = np.split(z[:, self.layout.linear], [self.basis.fixed.shape[1]], axis=1)
        beta = self.basis.origin + self.units.y * beta @ (self.basis.fixed @ self.stretch).T
        gamma = self.basis.scale_origin + gamma @ self.basis.scale.T
        values = dict(zip(self.model.fixed_names, beta.T, strict=True))
        values |= zip(self.model.named("scale"), gamma.T, strict=False)
        for part, shape in self._shapes(z).items():
            values |= self.parts[part].natural(shape)
        for name in self.parts["noise"].sds + self.parts["noise"].mus:
            values[name] = values[name] * np.exp(-gamma @ self.units.scale_centre)
        if self._event:
            values |= zip(self._event.names, self._event.natural(z).T, strict=True)
        values |= {name: np.full(len(z), value) for name, value in self.held.items()}
        return np.column_stack([values[name] for name in self.model.names])

    def natural_jacobian(self, z: Floats) -> Floats:
        """(parameters, coordinates)."""
        steps = _STEP * np.eye(self.size)
        jacobian = (self.natural(z + steps) - self.natural(z - steps)).T / (2 * _STEP)
        jacobian[: len(self.model.fixed_names), self.fixed] = self.units.y * self.basis.fixed @ self.stretch
        return jacobian

    def encode(self, z: Floats, values: Mapping[str, float]) -> Floats:
        """The point that has these natural values, and those of `z` for the rest."""
        natural = dict(zip(self.model.names, self.natural(z[None])[0], strict=True)) | dict(values) | self.held
        beta = (np.array([natural[name] for name in self.model.fixed_names]) - self.basis.origin) / self.units.y
        gamma, linear = self.model.scale_coefficients(natural), []
        for name in self.parts["noise"].sds + self.parts["noise"].mus:
            natural[name] *= np.exp(gamma @ self.units.scale_centre)
        fixed = self.basis.fixed @ self.stretch
        for columns, coefficients in ((fixed, beta), (self.basis.scale, gamma - self.basis.scale_origin)):
            free = columns.any(axis=1)
            linear.append(np.linalg.solve(columns[free], coefficients[free]))
        curved = [value for part in self.parts.values() for value in part.encode(natural).values()]
        return np.concatenate([*linear, curved, self._event.encode(natural) if self._event else []])

    def with_model(self, model: Model) -> "Coordinates":
        return Coordinates(model, self.units, self.basis, self.held, self.stretch)

    def stretched(self, z: Floats, factor: Floats) -> tuple["Coordinates", Floats]:
        """With the unit vectors of the fixed effects' coordinates times this matrix, and the point `z` in those."""
        z = z.copy()
        z[self.fixed] = np.linalg.solve(factor, z[self.fixed])
        return Coordinates(self.model, self.units, self.basis, self.held, self.stretch @ factor), z

    def carry(self, other: "Coordinates", z: Floats) -> Floats:
        """A point of other coordinates, with the same stretch, in these. Those that it lacks start afresh."""
        known = {name: np.log(part.family.start_nu) for part in self.parts.values() for name in part.nus}
        known |= dict(zip(other.labels, z, strict=True))
        return np.array([known.get(name, 0.0) for name in self.labels])
