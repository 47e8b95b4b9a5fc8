"""Confidence intervals: Wald's, each taken on a scale on which the log-likelihood is nearly quadratic."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Family
from ngme.model.model import Role
from ngme.reports.wald import Errors, critical, have_role
from ngme_core.codes import Floats

_WIDEST_FACTOR = 1e6  # a limit that is further from its estimate says nothing, and is given as 0 or infinity
_STRETCHES = 3.0  # a process's nu is for a whole follow-up, but the data see its shape in about so many stretches
_ELLIPSE_POINTS = 201
_BETTER_KNOWN = 2.0  # times as precise as sigma, from which an NIG's Cauchy scale is reported


class _Shape(NamedTuple):
    """A part's nu, in the kernels' unit.

    The log-likelihood is quadratic in 1 / nu towards the Normal limit, and in nu to the family's `shape_power` towards
    zero. So it is in Box and Cox's transform of nu / (turning + nu), with that power.
    """

    family: Family
    at: int  # among the parameters
    nu: float
    unit: float  # the user's nu over the kernels'
    log_se: float
    turning: float  # the nu at which a V that the data see has the variance 1

    def moved(self, steps: Floats) -> Floats:
        """nu, so many standard errors away on that scale. It is 0 or infinity beyond the family's range."""
        share, power = self.nu / (self.turning + self.nu), self.family.shape_power
        log_change = steps * self.log_se * (1 - share)  # of the share, to first order
        with np.errstate(all="ignore"):
            factor = np.maximum(1 + power * log_change, 0) ** (1 / power) if power else np.exp(log_change)
            moved = np.minimum(share * factor, 1)
            nu = self.turning * moved / (1 - moved)
        return np.where((nu < self.family.least_nu) & (steps < 0), 0, nu)


def _shapes(errors: Errors) -> dict[str, _Shape]:
    """Of the parts whose nu was estimated."""
    estimate, shapes = errors.estimate, {}
    for index, parameter in enumerate(estimate.model.parameters):
        if parameter.role == Role.NU and errors.se[index] > 0:
            value, unit = estimate.params[index], estimate.units.of(parameter)
            family = estimate.model.parts[parameter.block]
            turning = _STRETCHES if parameter.block in estimate.model.process_parts else 1.0
            shapes[parameter.block] = _Shape(family, index, value / unit, unit, errors.se[index] / value, turning)
    return shapes


def _log_covariance(errors: Errors, scale: int, shape: _Shape, power: float) -> Floats:
    """Of the logs of sigma nu^power and of nu."""
    both = [scale, shape.at]
    jacobian = np.array([[1, power], [0, 1]]) / errors.estimate.params[both]
    return jacobian @ errors.covariance[np.ix_(both, both)] @ jacobian.T


def _nig_scale(errors: Errors, scale: int, shape: _Shape, reach: float) -> Floats | None:
    """The limits of an NIG's sigma. None if the width of its core may be zero.

    The data fix that width, sigma / widening(nu), so sigma and nu lie on a bent ridge. The limits are the extremes of
    sigma over the ellipse of the log width and the transformed nu, as a profile likelihood's would be.
    """
    power = 0.5 / (1 + shape.nu)  # the slope of -log widening(nu) in log nu
    covariance = _log_covariance(errors, scale, shape, power)
    if covariance[0, 0] >= 1:
        return None
    with_shape = covariance[0, 1] / shape.log_se
    on_its_own = np.sqrt(max(covariance[0, 0] - with_shape**2, 0))
    angles = np.linspace(0, np.pi, _ELLIPSE_POINTS)
    steps, aside = reach * np.cos(angles), reach * np.sin(angles) * on_its_own
    with np.errstate(divide="ignore"):
        widening = shape.family.widening(shape.moved(steps)) / shape.family.widening(np.array(shape.nu))
    along = errors.estimate.params[scale] * widening * np.exp(steps * with_shape)
    return np.array([(along * np.exp(-aside)).min(), (along * np.exp(aside)).max()])


def _nig_scales(errors: Errors) -> list[tuple[int, _Shape]]:
    """Where each estimated scale of an NIG part lies among the parameters, and that part's nu."""
    model, found = errors.estimate.model, []
    for part, shape in _shapes(errors).items():
        for name in model.named(part, Role.SD) if isinstance(shape.family, NIG) else []:
            index = model.names.index(name)
            if errors.se[index] > 0 and errors.estimate.params[index] > 0:
                found.append((index, shape))
    return found


def _separately(estimate: Estimate, se: Floats, reach: Floats) -> Floats:
    """Symmetric on the log scale for a positive parameter, and on Fisher's z for a correlation.

    A scale within one standard error of zero, where the log scale breaks down, gets an interval from zero.
    """
    value, change = estimate.params[:, None], (reach * se)[:, None] * [-1, 1]
    scale, rate, corr = (have_role(estimate, role)[:, None] for role in (Role.SD, Role.RATE, Role.CORR))
    with np.errstate(all="ignore"):
        log_factor = change / value
        log_factor = np.where(np.abs(log_factor) > np.log(_WIDEST_FACTOR), log_factor * np.inf, log_factor)
        logged = value * np.exp(log_factor)
        fisher = np.tanh(np.arctanh(value) + change / (1 - value**2))
    plain = value + change
    bounds = np.select(
        [scale & (value <= se[:, None]), scale | rate, corr & (np.abs(value) < 1 - 1e-9), corr],
        [plain * [0, 1] + 0.0, logged, fisher, np.clip(plain, -1, 1)],
        plain,
    )
    return np.where(se[:, None] > 0, bounds, value)


def intervals(errors: Errors, alpha: float) -> pd.DataFrame:
    reach = critical(alpha, errors.df())
    bounds = _separately(errors.estimate, errors.se, reach)
    for shape in _shapes(errors).values():
        bounds[shape.at] = shape.unit * shape.moved(reach[shape.at] * np.array([-1, 1]))
    for scale, shape in _nig_scales(errors):
        if (limits := _nig_scale(errors, scale, shape, reach[scale])) is not None:
            bounds[scale] = limits
    return pd.DataFrame(bounds, errors.estimate.model.names, ["lower", "upper"])


def cauchy_scales(errors: Errors, alpha: float) -> pd.DataFrame:
    """sigma √nu, for each NIG scale of which the data fix that far better than sigma itself."""
    estimate, rows = errors.estimate, {}
    for scale, shape in _nig_scales(errors):
        log_se = np.sqrt(max(_log_covariance(errors, scale, shape, 0.5)[0, 0], 0))
        if _BETTER_KNOWN * log_se < min(errors.se[scale] / estimate.params[scale], 1):
            value = estimate.params[scale] * np.sqrt(estimate.params[shape.at])
            factor = np.exp(critical(alpha, np.inf) * log_se)
            rows[estimate.model.names[scale]] = value, value * log_se, value / factor, value * factor
    columns = ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), columns, float)
