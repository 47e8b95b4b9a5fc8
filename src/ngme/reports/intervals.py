"""Confidence intervals: Wald's, each taken on a scale on which the log-likelihood is nearly quadratic."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Family
from ngme.model.parameters import Role
from ngme.reports.covariance import Errors, have_role
from ngme.reports.wald import critical_value
from ngme_core.codes import Floats

_DOWN_AND_UP = np.array([-1, 1])
_WIDEST_FACTOR = 1e6  # A limit that is further from its estimate says nothing, and is given as 0 or infinity.
_LARGEST_CORRELATION = 1 - 1e-9  # for which Fisher's z is of use
_STRETCHES = 3.0  # A process's nu is for a whole follow-up, but the data see its shape in about so many stretches.
_ELLIPSE_POINTS = 201
_PRECISION_GAIN = 2.0  # An NIG's Cauchy scale is reported if it is so many times as precise as sigma.


class _Shape(NamedTuple):
    """A part's estimated nu, in the kernels' unit, and the scale on which its interval is taken.

    The log-likelihood is quadratic in 1 / nu towards the Normal limit, and in nu to the family's `shape_power` towards
    zero. So it is quadratic in Box and Cox's transform, with that power, of the share nu / (turning_point + nu).
    """

    family: Family
    place: int  # among the parameters
    nu: float
    unit: float  # the user's nu over the kernels'
    log_se: float  # the standard error of log nu
    turning_point: float  # the nu at which a V that the data see has the variance 1

    def moved_by(self, steps: Floats) -> Floats:
        """Return nu, so many standard errors away on that scale. It is 0 or infinity beyond the family's range."""
        share = self.nu / (self.turning_point + self.nu)
        log_change = steps * self.log_se * (1 - share)  # of the share, to first order
        with np.errstate(all="ignore"):
            factor = _inverse_box_cox(log_change, self.family.shape_power)
            new_share = np.minimum(share * factor, 1)
            nu = self.turning_point * new_share / (1 - new_share)
        below_range = (nu < self.family.least_nu) & (steps < 0)
        return np.where(below_range, 0, nu)


def _inverse_box_cox(value: Floats, power: float) -> Floats:
    if power == 0:
        return np.exp(value)
    return np.maximum(1 + power * value, 0) ** (1 / power)


def intervals(errors: Errors, alpha: float) -> pd.DataFrame:
    """Return each parameter's `lower` and `upper` limit."""
    critical = critical_value(alpha, errors.df())
    bounds = _intervals_by_role(errors.estimate, errors.se, critical)
    for shape in _estimated_shapes(errors).values():
        steps = critical[shape.place] * _DOWN_AND_UP
        bounds[shape.place] = shape.unit * shape.moved_by(steps)
    for place, shape in _nig_scales(errors):
        limits = _nig_scale_interval(errors, place, shape, critical[place])
        if limits is not None:
            bounds[place] = limits
    for place, limits in _grouping_sd_intervals(errors, alpha).items():
        bounds[place] = limits
    return pd.DataFrame(bounds, index=errors.estimate.model.names, columns=["lower", "upper"])


def _intervals_by_role(estimate: Estimate, se: Floats, critical: Floats) -> Floats:
    """Return (parameters, 2) limits: symmetric in the log of a positive parameter, and in a correlation's Fisher z.

    A scale within one standard error of zero, where the log breaks down, gets an interval from zero.
    """
    values = estimate.params
    value = values[:, None]
    change = np.outer(critical * se, _DOWN_AND_UP)
    symmetric = value + change
    with np.errstate(all="ignore"):
        log_factor = change / value
        too_wide = np.abs(log_factor) > np.log(_WIDEST_FACTOR)
        log_factor[too_wide] *= np.inf
        on_log_scale = value * np.exp(log_factor)
        on_fisher_scale = np.tanh(np.arctanh(value) + change / (1 - value**2))

    is_positive = have_role(estimate, Role.SD, Role.RATE)
    near_zero = have_role(estimate, Role.SD) & (values <= se)
    is_correlation = have_role(estimate, Role.CORR)
    inside_range = is_correlation & (np.abs(values) < _LARGEST_CORRELATION)
    has_no_error = ~(se > 0)

    # Each later rule overrides the earlier ones.
    bounds = symmetric.copy()
    bounds[is_positive] = on_log_scale[is_positive]
    bounds[near_zero, 0] = 0.0
    bounds[near_zero, 1] = symmetric[near_zero, 1]
    bounds[is_correlation] = np.clip(symmetric[is_correlation], -1, 1)
    bounds[inside_range] = on_fisher_scale[inside_range]
    bounds[has_no_error] = value[has_no_error]
    return bounds


def _grouping_sd_intervals(errors: Errors, alpha: float) -> dict[int, Floats]:
    """Return the limits of the further grouping factors' standard deviations, by their places.

    Such a variance plus its floor is a scaled chi-square; see inference/groupings/effects.py. It has fewer degrees of
    freedom than the levels give if the other parameters add to its error.
    """
    estimate = errors.estimate
    model = estimate.model
    factors = estimate.groupings.factors if estimate.groupings else ()
    limits = {}
    for name, factor in zip(model.groupings, factors, strict=True):
        for label, spread, floor in zip(model.named(name, Role.SD), factor.spread, factor.floor, strict=True):
            place = model.names.index(label)
            sd = estimate.params[place]
            se = errors.se[place]
            if not (se > 0 and spread > 0):
                continue
            df = min(factor.df, (spread / (sd * se)) ** 2 / 2) if sd else factor.df
            chi_squares = special.chdtri(df, [alpha / 2, 1 - alpha / 2])
            with np.errstate(divide="ignore"):
                lower, upper = np.sqrt((df * spread / chi_squares - floor).clip(0))
            limits[place] = np.array([min(lower, sd), max(upper, sd + se)])
    return limits


def _estimated_shapes(errors: Errors) -> dict[str, _Shape]:
    """Return the shape of each part whose nu was estimated."""
    estimate = errors.estimate
    model = estimate.model
    se = errors.se
    shapes = {}
    for place, parameter in enumerate(model.parameters):
        if parameter.role != Role.NU or not se[place] > 0:
            continue
        part = parameter.block
        nu = estimate.params[place]
        unit = estimate.units.of(parameter)
        shapes[part] = _Shape(
            family=model.parts[part],
            place=place,
            nu=nu / unit,
            unit=unit,
            log_se=se[place] / nu,
            turning_point=_STRETCHES if part in model.process_parts else 1.0,
        )
    return shapes


def _nig_scales(errors: Errors) -> list[tuple[int, _Shape]]:
    """Return the place among the parameters of each estimated scale of an NIG part, with that part's shape."""
    estimate = errors.estimate
    scales = []
    for part, shape in _estimated_shapes(errors).items():
        if not isinstance(shape.family, NIG):
            continue
        for name in estimate.model.named(part, Role.SD):
            place = estimate.model.names.index(name)
            if errors.se[place] > 0 and estimate.params[place] > 0:
                scales.append((place, shape))
    return scales


def _log_covariance(errors: Errors, scale_place: int, shape: _Shape, power: float) -> Floats:
    """Return the (2, 2) covariance of log(sigma nu^power) and log(nu), by the delta method."""
    places = [scale_place, shape.place]
    jacobian = np.array([[1, power], [0, 1]]) / errors.estimate.params[places]
    covariance = errors.covariance[np.ix_(places, places)]
    return jacobian @ covariance @ jacobian.T


def _nig_scale_interval(errors: Errors, scale_place: int, shape: _Shape, critical: float) -> Floats | None:
    """Return the limits of an NIG's sigma, or None if the width of its core may be zero.

    The data fix that width, sigma / widening(nu), so sigma and nu lie on a bent ridge. The limits are the extremes of
    sigma over the ellipse of the log width and the transformed nu, as a profile likelihood's would be.
    """
    power = 0.5 / (1 + shape.nu)  # the slope of -log widening(nu) in log nu
    covariance = _log_covariance(errors, scale_place, shape, power)
    width_variance = covariance[0, 0]
    if width_variance >= 1:
        return None
    # The log width moves by `slope` for each standard error of nu, and has `residual_sd` beyond that.
    slope = covariance[0, 1] / shape.log_se
    residual_sd = np.sqrt(max(width_variance - slope**2, 0))

    angles = np.linspace(0, np.pi, _ELLIPSE_POINTS)
    nu_steps = critical * np.cos(angles)
    residuals = critical * np.sin(angles) * residual_sd
    widening = shape.family.widening
    with np.errstate(divide="ignore"):
        relative_widening = widening(shape.moved_by(nu_steps)) / widening(np.array(shape.nu))
    sigma = errors.estimate.params[scale_place]
    on_ridge = sigma * relative_widening * np.exp(nu_steps * slope)
    lower = (on_ridge * np.exp(-residuals)).min()
    upper = (on_ridge * np.exp(residuals)).max()
    return np.array([lower, upper])


def cauchy_scales(errors: Errors, alpha: float) -> pd.DataFrame:
    """Return sigma √nu, with its error and interval, for each NIG scale where the data fix that far better."""
    estimate = errors.estimate
    rows = {}
    for place, shape in _nig_scales(errors):
        sigma = estimate.params[place]
        sigma_log_se = errors.se[place] / sigma
        log_variance = _log_covariance(errors, place, shape, power=0.5)[0, 0]
        log_se = np.sqrt(max(log_variance, 0))
        if _PRECISION_GAIN * log_se < min(sigma_log_se, 1):
            value = sigma * np.sqrt(estimate.params[shape.place])
            factor = np.exp(critical_value(alpha, np.inf) * log_se)
            rows[estimate.model.names[place]] = [value, value * log_se, value / factor, value * factor]
    index = pd.Index(list(rows), name="name")
    return pd.DataFrame(list(rows.values()), index=index, columns=["estimate", "se", "lower", "upper"], dtype=float)
