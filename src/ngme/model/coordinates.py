"""The coordinates z that the optimiser moves in, and their maps to two other sets of parameters.

`theta` is the vector that the kernels take, and the `natural` parameters are those that the user sees. The coordinates
are chosen so that the likelihood is nearly quadratic and has no edges:

- The fixed effects, the random effects and the terms of the noise's scale act on orthonormal columns.
- A scale is linear in z near zero and logarithmic far from it. Zero is then an ordinary stationary point.
- A part's scale is the width of its core, skew included, so it stays put as nu, mu or a rate moves.
- Skew is an angle: mu takes the share sin² of the variance. Its limit, too, is a stationary point.
- A cause's are those of the kernels, whose covariates are standardised. Its intercepts count from the crude rates.

`part_coordinates.py` has the maps of each part.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ngme.model.model import SHARED, Model
from ngme.model.parameters import Units
from ngme.model.part_coordinates import (
    ByName,
    CauseCoordinates,
    DispersionCoordinates,
    LoadingCoordinates,
    PartCoordinates,
)
from ngme.model.visit_coordinates import VisitCoordinates
from ngme_core.codes import Floats

_FIRST_DIFFERENCE = 1e-6  # the step for a first derivative, near the cube root of the rounding error
_SECOND_DIFFERENCE = 1e-4  # the step for a second derivative, near its fourth root
_MOST_NUMBERS = 2_000_000  # in one batch of the kernels' parameters, which bounds its memory


@dataclass(frozen=True)
class Basis:
    """The columns that the kernels see: (y - X origin) / units.y, X fixed, and D effects.

    No column of `fixed`, `effects` or `scale` mixes those of different outcomes.

    With S less its centre, the noise's log scale is S scale_origin, plus S scale times its coordinates.
    """

    origin: Floats  # (columns of X,)
    fixed: Floats  # (columns of X, free fixed effects)
    effects: Floats  # (q, q)
    scale_origin: Floats  # (columns of S,)
    scale: Floats  # (columns of S, free terms)
    robust: bool  # a Gaussian fit is no guide, as a response is discrete, or has outliers that the units ignore
    event: int = 0  # how many parameters the kernels have for an event, or for a covariance over visits
    groupings: Mapping[str, Floats] = field(default_factory=dict)  # like `effects`, for each further grouping factor
    visit_start: Floats | None = None  # (arms, visits, visits): the residuals' covariance, for repeated measures
    gaps: tuple[int, ...] = ()  # the columns of `fixed` that move cuts between grades apart, and not all together


class Coordinates:
    """The maps between z, theta and the natural parameters of one model.

    Each coordinate is labelled with the name of the parameter that it chiefly moves. The linear coordinates come first:
    the fixed effects, and then the terms of the noise's scale. The kernels take those as they are, except that their
    beta is `stretch` times the fixed effects' coordinates. `held` are the natural values that the user gave.
    """

    def __init__(
        self, model: Model, units: Units, basis: Basis, held: Mapping[str, float], stretch: Floats | None = None
    ) -> None:
        self.model = model
        self.units = units
        self.basis = basis
        self._all_held = held  # which another model may have more of
        self.held = {name: value for name, value in held.items() if name in model.names}

        n_fixed = basis.fixed.shape[1]
        self.fixed = slice(0, n_fixed)
        self.stretch = np.eye(n_fixed) if stretch is None else stretch
        self.layout = model.layout(n_fixed + basis.scale.shape[1], basis.event)

        self.parts: dict[str, PartCoordinates] = {}
        for part in model.parts:
            part_basis = basis.effects if part == "effects" else np.eye(1)
            self.parts[part] = PartCoordinates(part, model, units, part_basis, self.held)
        if model.repeated:
            self.parts["noise"] = VisitCoordinates(model, units, self.held)
        for name in model.groupings:
            self.parts[name] = PartCoordinates(name, model, units, basis.groupings[name], self.held)
        self._nonlinear_labels = [label for part in self.parts.values() for label in part.labels]
        self.loadings = LoadingCoordinates(model, units, self.held)
        self._causes = [CauseCoordinates(cause, model, units, self.held) for cause in range(len(model.causes))]
        self.dispersions = DispersionCoordinates(model, self.held)
        self._nonlinear_labels += self.loadings.labels + self.dispersions.labels
        for cause in self._causes:
            self._nonlinear_labels += cause.labels

        linear_labels = [name for name in model.linear_names if name not in held]
        self.labels = linear_labels + self._nonlinear_labels
        self.size = len(self.labels)

    def index(self, names: list[str]) -> list[int]:
        """Return the places in z of those of `names` that have a coordinate."""
        return [self.labels.index(name) for name in names if name in self.labels]

    def _by_label(self, z: Floats) -> ByName:
        """Return the nonlinear coordinates of the points z."""
        return dict(zip(self._nonlinear_labels, z[:, self.layout.p :].T, strict=True))

    @property
    def to_beta(self) -> Floats:
        """The change of the user's fixed effects for a unit of each of the kernels'."""
        return self.units.y_of(self.model.outcome_of_columns("X"))[:, None] * self.basis.fixed

    # The kernels' parameters

    def theta(self, z: Floats) -> Floats:
        """Return the kernels' parameters (batch, layout.size) at the points z (batch, size)."""
        layout = self.layout
        theta = np.zeros((len(z), layout.size))
        theta[:, layout.linear] = z[:, layout.linear]
        theta[:, self.fixed] = z[:, self.fixed] @ self.stretch.T
        by_label = self._by_label(z)
        if self._causes:
            theta[:, layout.event] = np.hstack([cause.theta(by_label, len(z)) for cause in self._causes])
        if self.model.shared:
            theta[:, self.model.slots[SHARED].loadings] = self.loadings.theta(by_label, len(z))
        for part in self.model.parts:
            coordinates = self.parts[part]
            values = coordinates.decode(by_label, len(z))
            theta[:, self.model.nu_slot(part)] = np.log(values.nu)
            if part == "effects":
                theta[:, layout.root] = values.root.reshape(len(z), layout.q**2)
                theta[:, layout.skew] = values.mu
            elif isinstance(coordinates, VisitCoordinates):
                theta[:, layout.event] = coordinates.entries(values)
            else:
                slots = self.model.slots[part]
                theta[:, slots.log_sigma] = np.log(values.root[:, 0, 0])
                theta[:, slots.mu] = values.mu[:, 0]
                theta[:, slots.log_rates] = np.log(values.rates)
        self.model.fill_link_noises(theta, self.dispersions.natural(by_label))
        if self.model.censored and self.model.has_cuts:
            beta = self.basis.origin + theta[:, self.fixed] @ self.to_beta.T
            theta[~self.model.cuts_rise(beta)] = np.nan
        return theta

    def grouping_roots(self, z: Floats) -> list[Floats]:
        """Return the root (batch, k, k) of each further grouping factor's covariance, which the kernels do not see."""
        by_label = self._by_label(z)
        return [self.parts[name].decode(by_label, len(z)).root for name in self.model.groupings]

    @property
    def of_groupings(self) -> list[int]:
        """The places in z of those roots' coordinates."""
        return self.index([label for name in self.model.groupings for label in self.parts[name].labels])

    def theta_and_jacobian(self, z: Floats) -> tuple[Floats, Floats]:
        """Return theta at the points z, and d theta / d z (size, layout.size) at the first of them."""
        steps = _FIRST_DIFFERENCE * np.eye(self.size)[self.layout.p :]
        points = np.vstack([z, z[0] + steps, z[0] - steps])
        theta, ahead, behind = np.split(self.theta(points), [len(z), len(z) + len(steps)])
        nonlinear_rows = (ahead - behind) / (2 * _FIRST_DIFFERENCE)
        linear_rows = np.eye(self.layout.p, self.layout.size)
        linear_rows[self.fixed, self.fixed] = self.stretch.T
        return theta, np.vstack([linear_rows, nonlinear_rows])

    def chain_rule_hessian(self, z: Floats, score: Floats) -> Floats:
        """Return the Hessian of score · theta(z) in the nonlinear coordinates, by central differences.

        This is the term that the chain rule adds to J H J' when a Hessian H in theta is taken to z.
        """
        steps = _SECOND_DIFFERENCE * np.eye(self.size)[self.layout.p :]
        hessian = np.zeros((len(steps), len(steps)))
        rows, columns = self._interacting_pairs()
        pairs_at_once = max(_MOST_NUMBERS // (4 * self.layout.size), 1)
        for start in range(0, len(rows), pairs_at_once):
            i = rows[start : start + pairs_at_once]
            j = columns[start : start + pairs_at_once]
            together = steps[i] + steps[j]
            apart = steps[i] - steps[j]
            corners = z + np.vstack([together, -together, apart, -apart])
            theta = self.theta(corners).reshape(4, len(i), -1)
            difference = theta[0] + theta[1] - theta[2] - theta[3]
            hessian[i, j] = hessian[j, i] = difference @ score / (4 * _SECOND_DIFFERENCE**2)
        return hessian

    def _interacting_pairs(self) -> tuple[np.ndarray, ...]:
        """Return the pairs i ≤ j of nonlinear coordinates in which theta may have a second derivative.

        The effects' root is linear in each entry of its Cholesky factor, so their many mixed derivatives are zero.
        """
        effects = self.parts.get("effects")
        entries = []
        if effects and not effects.is_constrained:
            entries = effects.sds + effects.corrs
        is_entry = np.isin(self._nonlinear_labels, entries)
        interacts = ~np.outer(is_entry, is_entry)
        np.fill_diagonal(interacts, True)
        return np.nonzero(np.triu(interacts))

    # The user's parameters

    def natural(self, z: Floats) -> Floats:
        """Return the user's parameters (batch, model.names) at the points z (batch, size)."""
        z_fixed, z_scale = np.split(z[:, self.layout.linear], [self.fixed.stop], axis=1)
        beta = self.basis.origin + z_fixed @ (self.to_beta @ self.stretch).T
        gamma = self.basis.scale_origin + z_scale @ self.basis.scale.T

        natural = dict(zip(self.model.fixed_names, beta.T, strict=True))
        for name, coefficient in zip(self.model.scale_columns, gamma.T, strict=True):
            if name:
                natural[name] = coefficient

        by_label = self._by_label(z)
        for part in self.parts.values():
            natural.update(part.natural(part.decode(by_label, len(z))))
        for name, factor in self.model.scales_at_centre(gamma, self.units).items():
            natural[name] = natural[name] / factor
        natural.update(self.loadings.natural(by_label))
        natural.update(self.dispersions.natural(by_label))
        for cause in self._causes:
            natural.update(zip(cause.names, cause.natural(by_label, len(z)).T, strict=True))
        for name, value in self.held.items():
            natural[name] = np.full(len(z), value)
        return np.column_stack([natural[name] for name in self.model.names])

    def natural_jacobian(self, z: Floats) -> Floats:
        """Return d natural / d z (model.names, size) at one point. The fixed effects' block is exact."""
        steps = _FIRST_DIFFERENCE * np.eye(self.size)
        difference = self.natural(z + steps) - self.natural(z - steps)
        jacobian = difference.T / (2 * _FIRST_DIFFERENCE)
        jacobian[: len(self.model.fixed_names), self.fixed] = self.to_beta @ self.stretch
        return jacobian

    def encode(self, z: Floats, values: Mapping[str, float]) -> Floats:
        """Return the point that has these natural values, and those of the point `z` for the rest."""
        natural = dict(zip(self.model.names, self.natural(z[None])[0], strict=True))
        natural.update(values)
        natural.update(self.held)
        beta = np.array([natural[name] for name in self.model.fixed_names])
        gamma = self.model.scale_coefficients(natural)
        for name, factor in self.model.scales_at_centre(gamma, self.units).items():
            natural[name] *= factor

        scaled_beta = (beta - self.basis.origin) / self.units.y_of(self.model.outcome_of_columns("X"))
        blocks = [
            _solve_free_rows(self.basis.fixed @ self.stretch, scaled_beta),
            _solve_free_rows(self.basis.scale, gamma - self.basis.scale_origin),
        ]
        for part in self.parts.values():
            blocks.append(np.array(list(part.encode(natural).values())))
        blocks += [self.loadings.encode(natural), self.dispersions.encode(natural)]
        blocks += [cause.encode(natural) for cause in self._causes]
        return np.concatenate(blocks)

    def point_at(self, values: Mapping[str, float]) -> Floats:
        """Return the point that has these natural values, and those of z = 0 for any others."""
        return self.encode(np.zeros(self.size), values)

    # Other coordinates for the same rows

    def with_model(self, model: Model) -> "Coordinates":
        """Return the coordinates of a model that has other families, or ignores the event or the groupings."""
        return Coordinates(model, self.units, self.basis, self._all_held, self.stretch)

    def stretched(self, z: Floats, factor: Floats) -> tuple["Coordinates", Floats]:
        """Return coordinates whose fixed effects' unit vectors are these times `factor`, and the point z in them."""
        z = z.copy()
        z[self.fixed] = np.linalg.solve(factor, z[self.fixed])
        return Coordinates(self.model, self.units, self.basis, self._all_held, self.stretch @ factor), z

    def point_from(self, other: "Coordinates", z: Floats) -> Floats:
        """Return a point of `other`, which has the same stretch, in these coordinates.

        A nu that `other` lacks gets its family's starting value, and any other missing coordinate is zero.
        """
        by_label = {}
        for part in self.parts.values():
            for name in part.nus:
                by_label[name] = np.log(part.family.start_nu)
        by_label.update(zip(other.labels, z, strict=True))
        return np.array([by_label.get(name, 0.0) for name in self.labels])


def _solve_free_rows(basis: Floats, coefficients: Floats) -> Floats:
    """Return the z with basis z = coefficients. The rows of held coefficients are zero, and are left out."""
    is_free = basis.any(axis=1)
    return np.linalg.solve(basis[is_free], coefficients[is_free])
