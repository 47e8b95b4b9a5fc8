"""A model's parameters: their names, roles and ranges, and the units in which the kernels see them."""

from dataclasses import dataclass, field
from enum import StrEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ngme.model.families import Family
from ngme.model.hazard import EventUnits, Hazard
from ngme.model.processes import Process
from ngme_core.codes import Floats

# What stands for a sigma of zero, as a share of the part's typical scale.
_LEAST_NOISE_SIGMA = 1e-3
_LEAST_PROCESS_SIGMA = 1e-4

# For the pivots of a correlation matrix's Cholesky factor.
_NEGATIVE_PIVOT = -1e-8  # below which one is more than rounding, and the correlations are impossible
_LEAST_PIVOT = 1e-14  # which stands for zero in a singular matrix


class Role(StrEnum):
    """What kind of quantity a parameter is, which decides its range and its interval."""

    COEFFICIENT = "coefficient"  # of the fixed effects, of the noise's log scale, or of the log hazard
    SD = "sd"  # or a sigma
    CORR = "corr"
    MU = "mu"
    NU = "nu"
    RATE = "rate"  # of a process's dynamics, such as kappa; the shape of a Weibull baseline; or a dispersion


# The blocks whose labels are whole names. Any other block is a random part or a cause, whose name comes first.
_UNPREFIXED = ("fixed", "scale", "loading", "dispersion")


class Parameter(NamedTuple):
    """One parameter of a model. Its unit is its outcome's to the `y_power`, times time's to the `time_power`."""

    block: str  # "fixed", "scale", "loading", "dispersion", a random part, a further grouping factor, or a cause
    label: str
    role: Role
    y_power: float = 0.0
    time_power: float = 0.0
    outcome: int = 0

    @property
    def name(self) -> str:
        """Its name in `Fit.params`."""
        if self.block in _UNPREFIXED:
            return self.label
        return f"{self.block}.{self.label}"


@dataclass(frozen=True)
class Units:
    """The scales that make a problem's numbers of order 1."""

    y: tuple[float, ...]  # for each outcome, the standard deviation of the residuals from the fixed effects
    within: dict[str, float]  # by the name of its noise, their standard deviation within a subject, over `y`
    span: float  # the mean follow-up
    gap: float  # the mean time between visits, over `span`
    steps: dict[str, float] = field(default_factory=dict)  # the widest mesh cell of each process, over `span`
    hints: dict[str, float] = field(default_factory=dict)  # a factor on each process's sigma; 1 but for a custom one
    scale_centre: tuple[float, ...] = ()  # the row of S at which the kernels' sigmas are the noises' scales
    event: EventUnits | None = None

    def least_sigma(self, part: str) -> float:
        """Return what stands for a sigma of zero. The kernels divide by a noise's, and lose digits below this."""
        if part in self.within:
            return _LEAST_NOISE_SIGMA * self.within[part]
        return _LEAST_PROCESS_SIGMA * self.hints[part]

    def typical_scale(self, part: str) -> float:
        return self.within.get(part) or self.hints.get(part, 1.0)

    def y_of(self, outcome: np.ndarray) -> Floats:
        """Return `y` for each of these outcomes' numbers."""
        return np.array(self.y)[outcome]

    def of(self, parameter: Parameter) -> float:
        """Return the unit of a parameter: its value over its value in the kernels.

        The columns of X and D are left as they are. A shared process is in the first outcome's unit.
        """
        unit = self.y[parameter.outcome] ** parameter.y_power * self.span**parameter.time_power
        if parameter.block == "loading":
            unit /= self.y[0]
        return float(unit)


def effects_parameters(block: str, columns: tuple[str, ...], outcomes: list[int], family: Family) -> list[Parameter]:
    """Return those of a grouping factor's effects, for the names of their columns and the outcome of each."""

    def one_for_each(what: str, role: Role) -> list[Parameter]:
        pairs = zip(columns, outcomes, strict=True)
        return [Parameter(block, f"{what}[{name}]", role, y_power=1, outcome=outcome) for name, outcome in pairs]

    parameters = one_for_each("sd", Role.SD)
    for first, second in combinations(columns, 2):
        parameters.append(Parameter(block, f"corr[{first},{second}]", Role.CORR))
    if family.skew:
        parameters += one_for_each("mu", Role.MU)
    if family.has_shape:
        parameters.append(Parameter(block, "nu", Role.NU))
    return parameters


def process_parameters(part: str, process: Process, outcome: int) -> list[Parameter]:
    family = process.family
    sigma_power = 1 - process.order - family.time_power
    parameters = [Parameter(part, "sigma", Role.SD, y_power=1, time_power=sigma_power, outcome=outcome)]
    for rate in process.rates:
        parameters.append(Parameter(part, rate.name, Role.RATE, time_power=rate.time_power))
    if family.skew:
        parameters.append(Parameter(part, "mu", Role.MU, y_power=1, time_power=-process.order, outcome=outcome))
    if family.has_shape:
        parameters.append(Parameter(part, "nu", Role.NU, time_power=-1))
    return parameters


def noise_parameters(part: str, family: Family, outcome: int) -> list[Parameter]:
    parameters = [Parameter(part, "sigma", Role.SD, y_power=1, outcome=outcome)]
    if family.skew:
        parameters.append(Parameter(part, "mu", Role.MU, y_power=1, outcome=outcome))
    if family.has_shape:
        parameters.append(Parameter(part, "nu", Role.NU))
    return parameters


def cause_parameters(hazard: Hazard) -> list[Parameter]:
    parameters = [Parameter(hazard.name, label, Role.COEFFICIENT) for label in hazard.labels]
    if hazard.is_weibull:  # whose shapes are positive
        shapes = parameters[hazard.of_baseline]
        parameters[hazard.of_baseline] = [shape._replace(role=Role.RATE) for shape in shapes]
    return parameters


def range_check(role: Role, number: float) -> tuple[bool, str]:
    """Return whether a parameter with this role may have this value, and its range in words."""
    if role == Role.SD:
        return number >= 0, "at least 0"
    if role == Role.CORR:
        return abs(number) <= 1, "within ±1"
    if role in (Role.NU, Role.RATE):
        return number > 0, "positive"
    return True, "a number"


def covariance_root(sd: Floats, corr: Floats) -> Floats:
    """Return lower Cholesky factors (batch, q, q) from `sd` (batch, q) and `corr` (batch, pairs).

    A singular matrix has one too. It is NaN where the correlations are impossible together.
    """
    batch, q = sd.shape
    upper = np.triu_indices(q, 1)
    correlations = np.tile(np.eye(q), (batch, 1, 1))
    correlations[:, upper[1], upper[0]] = corr

    root = np.zeros_like(correlations)
    for j in range(q):
        explained = np.einsum("bik,bk->bi", root[:, j:], root[:, j])
        column = correlations[:, j:, j] - explained
        pivot = column[:, :1]
        pivot = np.where(pivot < _NEGATIVE_PIVOT, np.nan, np.maximum(pivot, _LEAST_PIVOT))
        root[:, j:, j] = column / np.sqrt(pivot)
    return sd[:, :, None] * root
