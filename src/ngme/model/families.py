"""The distributions of the three parts: Normal variance-mean mixtures, each defined by the law of its V."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ngme.errors import ModelError, nearest
from ngme_core.codes import Floats

# For a tail's probability, in standard deviations. Tails beyond the period fold back, and the blur ends the integral.
_PERIOD, _BLUR = 250.0, 0.03


@dataclass(frozen=True, kw_only=True)
class Family:
    """`skew=None` takes the part's default. `per_subject=True`, for noise, gives each subject one V."""

    skew: bool | None = None
    per_subject: bool = False

    name: ClassVar[str]  # its prior in the kernels has the same
    title: ClassVar[str]
    can_skew: ClassVar[bool] = False
    drives_process: ClassVar[bool] = True  # its V is closed under convolution
    has_shape: ClassVar[bool] = False
    start_nu: ClassVar[float] = 1.0
    start_scale: ClassVar[float] = 1.0  # of the core, relative to a Gaussian fit's standard deviation
    least_nu: ClassVar[float] = 0.0
    normal_nu: ClassVar[float] = np.inf  # from here on it is within 0.0004 of the Normal in total variation
    shape_power: ClassVar[float] = 0.0  # of a small nu, in which the log-likelihood is quadratic; 0 means its log
    time_power: ClassVar[float] = 0.5  # a process's increments grow as this power of time
    cost: ClassVar[float] = 1.0  # of a sweep, relative to the NIG's

    @property
    def lower_limit(self) -> "Family | None":
        """What it becomes below `least_nu`."""
        return None

    def widening(self, nu: Floats) -> Floats:
        """sigma over the width of the density's core, which stays put as nu goes to a limit."""
        return np.ones_like(nu)

    def finite_moments(self, nu: float) -> float:
        """Moments of a lower order than this exist."""
        return np.inf

    def variance(self, sigma: float, mu: float, nu: float) -> float:
        """The variance for h = 1."""
        return sigma**2 + (mu**2 / nu if mu else 0.0)

    def log_laplace(self, u: Any, nu: float) -> Any:
        """log E exp(-u V) for h = 1."""
        raise NotImplementedError

    def beyond(self, x: float, sigma: Floats, mu: Floats, nu: float, h: Floats) -> float:
        """P(|X| > x) for a sum X, of variance 1, of increments with these sigma, mu and h.

        P(|X| < x) is 2 / pi times the integral of Re phi(s) sin(s x) / s over s > 0, for its characteristic function.
        """
        step = 2 * np.pi / _PERIOD
        s = np.arange(step / 2, 4 / _BLUR, step)[:, None]
        phi = np.exp((self.log_laplace((sigma * s) ** 2 / 2 - 1j * mu * s, nu) - 1j * mu * s) @ h).real
        return float(1 - 2 / np.pi * step * phi @ (np.exp(-((_BLUR * s) ** 2) / 2) * np.sin(x * s) / s)[:, 0])

    def describe(self) -> str:
        return "skewed " * bool(self.skew) + self.title + ", one V a subject" * self.per_subject


@dataclass(frozen=True, kw_only=True)
class Normal(Family):
    """The Normal family, in which V = h.

    Args:
        skew: It cannot be true, as the family is symmetric.
        per_subject: It changes nothing here.
    """

    name, title = "normal", "Normal"


@dataclass(frozen=True, kw_only=True)
class Cauchy(Family):
    """The Cauchy family, which has no mean. V ~ GIG(-1/2, 0, h²), so sigma h is the Cauchy scale.

    Args:
        skew: It cannot be true, as the family is symmetric.
        per_subject: For the noise: one V a subject, so that some subjects are noisier than others.
    """

    name, title = "cauchy", "Cauchy"
    start_scale, time_power = 0.5, 1.0

    def finite_moments(self, nu: float) -> float:
        return 1.0

    def variance(self, sigma: float, mu: float, nu: float) -> float:
        return np.inf


@dataclass(frozen=True, kw_only=True)
class NIG(Family):
    """Normal inverse Gaussian: V ~ GIG(-1/2, nu, nu h²), of mean h.

    Args:
        skew: Whether it has a mu. By default the effects and a process do, and the noise does not.
        per_subject: For the noise: one V a subject, so that some subjects are noisier than others.
    """

    name, title = "nig", "NIG"
    can_skew = has_shape = True
    start_scale, least_nu, normal_nu = 0.7, 0.001, 250.0
    shape_power = 2 / 3  # a small nu only trims the largest of a Cauchy's jumps

    @property
    def lower_limit(self) -> Family:
        return Cauchy(skew=False, per_subject=self.per_subject)

    def widening(self, nu: Floats) -> Floats:
        return np.sqrt(1 + 1 / nu)

    def log_laplace(self, u: Any, nu: float) -> Any:
        return -2 * u / (1 + np.sqrt(1 + 2 * u / nu))


@dataclass(frozen=True, kw_only=True)
class GAL(Family):
    """Generalised asymmetric Laplace: V ~ Gamma(shape nu h, rate nu), of mean h.

    Args:
        skew: Whether it has a mu. By default the effects and a process do, and the noise does not.
        per_subject: For the noise: one V a subject, so that some subjects are noisier than others.
    """

    name, title = "gal", "GAL"
    can_skew = has_shape = True
    start_nu, least_nu, normal_nu, cost = 2.0, 0.005, 250.0, 2.5

    def log_laplace(self, u: Any, nu: float) -> Any:
        return -nu * np.log1p(u / nu)


@dataclass(frozen=True, kw_only=True)
class StudentT(Family):
    """Student's t, for the effects or the noise. V ~ inverse Gamma(nu / 2, nu / 2), so sigma is the usual t scale.

    Args:
        skew: It cannot be true, as the family is symmetric.
        per_subject: For the noise: one V a subject, so that some subjects are noisier than others.
    """

    name, title = "t", "t"
    has_shape, drives_process = True, False
    start_nu, start_scale, least_nu, normal_nu = 5.0, 0.8, 0.2, 500.0

    def finite_moments(self, nu: float) -> float:
        return nu

    def variance(self, sigma: float, mu: float, nu: float) -> float:
        return sigma**2 * nu / (nu - 2) if nu > 2 else np.inf

    def beyond(self, x: float, sigma: Floats, mu: Floats, nu: float, h: Floats) -> float:
        return float(2 * special.stdtr(nu, -x / sigma.item()))


FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Normal, NIG, GAL, StudentT, Cauchy)}


def family_for(part: str, given: Family | str) -> Family:
    """`given` as a family that `part` allows, with its default skew filled in."""
    if isinstance(given, str):
        if given.lower() not in FAMILIES:
            raise ModelError(f"unknown family {given!r} for the {part}; {nearest(given, FAMILIES)}")
        given = FAMILIES[given.lower()]()
    if not isinstance(given, Family):
        raise ModelError(f"the family of the {part} must be a name such as 'nig', or an object such as ngme.NIG()")
    if given.skew and not given.can_skew:
        raise ModelError(f"the {given.title} family is symmetric; use NIG or GAL for skew")
    if given.per_subject and part != "noise":
        raise ModelError(f"per_subject=True is for the noise, not the {part}")
    if part == "process" and not given.drives_process:
        raise ModelError("t increments do not add up to t, so they cannot drive a process; use NIG, GAL or Cauchy")
    skew = given.can_skew and part != "noise" if given.skew is None else bool(given.skew)
    return replace(given, skew=skew, per_subject=bool(given.per_subject) and not isinstance(given, Normal))
