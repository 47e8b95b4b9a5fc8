"""A model's structure, the names of its parameters, and the units in which the kernels see it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ngme.errors import ModelError, nearest
from ngme.model.families import Family, Normal
from ngme.model.processes import Process
from ngme_core import codes
from ngme_core.codes import Families, Floats, Layout

PARTS = ("effects", "process", "noise")
LOG_SIGMA = {"process": codes.PROCESS_LOG_SIGMA, "noise": codes.NOISE_LOG_SIGMA}
MU = {"process": codes.PROCESS_MU, "noise": codes.NOISE_MU}
LOG_NU = {"effects": codes.EFFECTS_LOG_NU, "process": codes.PROCESS_LOG_NU, "noise": codes.NOISE_LOG_NU}


@dataclass(frozen=True)
class Units:
    """The scales that make a problem's numbers of order 1."""

    y: float  # the standard deviation of the residuals from the fixed effects
    within: float  # their standard deviation within a subject, over `y`
    span: float  # the mean follow-up
    gap: float  # the mean time between visits, over `span`
    step: float  # the widest mesh cell, over `span`
    process: float = 1.0  # see Process.size_hint

    def least_sigma(self, part: str) -> float:
        """What stands for a sigma of zero. The kernels divide by the noise's, and lose digits below this."""
        return 1e-3 * self.within if part == "noise" else 1e-4 * self.process


@dataclass(frozen=True)
class Model:
    fixed_names: tuple[str, ...]
    effect_names: tuple[str, ...]
    effects: Family
    process: Process | None
    noise: Family

    @property
    def parts(self) -> dict[str, Family]:
        """The family of each part that the model has."""
        parts = {"effects": self.effects} if self.effect_names else {}
        return parts | ({"process": self.process.family} if self.process else {}) | {"noise": self.noise}

    @property
    def families(self) -> Families:
        parts = self.parts
        effects, process, noise = (parts.get(part, Normal()).code for part in PARTS)
        return Families(effects, process, noise, self.noise.per_subject)

    def with_family(self, part: str, family: Family) -> "Model":
        if part == "process" and self.process:
            return replace(self, process=replace(self.process, driver=family))
        return replace(self, effects=family) if part == "effects" else replace(self, noise=family)

    def effect_keys(self, what: str) -> list[str]:
        """The names of the effects' "sd", "corr" or "mu"."""
        labels = map(",".join, combinations(self.effect_names, 2)) if what == "corr" else self.effect_names
        return [f"effects.{what}[{label}]" for label in labels]

    def part_names(self, part: str) -> list[str]:
        family = self.parts[part]
        if part == "effects":
            names = self.effect_keys("sd") + self.effect_keys("corr") + self.effect_keys("mu") * bool(family.skew)
        else:
            rate = part == "process" and self.process is not None and self.process.has_rate
            names = [f"{part}.sigma"] + [f"{part}.kappa"] * rate + [f"{part}.mu"] * bool(family.skew)
        return names + [f"{part}.nu"] * family.has_shape

    @property
    def names(self) -> list[str]:
        return [*self.fixed_names, *(name for part in self.parts for name in self.part_names(part))]

    def role(self, name: str) -> str:
        """ "fixed", or what follows the part in a name: "sd", "corr", "mu", "sigma", "kappa" or "nu"."""
        return "fixed" if name in self.fixed_names else name.split(".", 1)[1].split("[")[0]

    def checked(self, values: Mapping[str, float], argument: str) -> dict[str, float]:
        """The user's `fixed=` or `start=`, with every name known and every value in its range."""
        out = {}
        for name, value in values.items():
            if name not in self.names:
                raise ModelError(f"{argument} names {name!r}, which the model lacks; {nearest(name, self.names)}")
            try:
                out[name] = number = float(value)
            except (TypeError, ValueError):
                raise ModelError(f"{argument} gives {name} the value {value!r}, which is not a number") from None
            scale, shape = (number >= 0, "at least 0"), (number > 0, "positive")
            ranges = {"sd": scale, "sigma": scale, "nu": shape, "kappa": shape, "corr": (abs(number) <= 1, "within ±1")}
            inside, wanted = ranges.get(self.role(name), (True, "a number"))
            if not (inside and np.isfinite(number)):
                raise ModelError(f"{argument} gives {name} the value {number}; it must be finite and {wanted}")
        return out

    def unit_of(self, name: str, units: Units) -> float:
        """A parameter's value over its value in the kernels' units. The columns of X and D are left as they are."""
        role, order = self.role(name), self.process.order if self.process else 0
        if self.process is None or not name.startswith("process.") or role == "fixed":
            return 1.0 if role in ("corr", "nu") else units.y
        if role in ("nu", "kappa"):
            return 1 / units.span
        return units.y / units.span ** (order if role == "mu" else order - 1 + self.process.family.time_power)

    def kernel_parameters(self, values: Mapping[str, float], units: Units) -> Floats:
        """The kernels' vector for these natural values, with no beta: it suits y less its fixed effects."""
        scaled = {name: values[name] / self.unit_of(name, units) for name in self.names}
        layout = Layout(0, len(self.effect_names))
        theta = np.zeros(layout.size)
        sd, corr = (np.array([[scaled[name] for name in self.effect_keys(what)]]) for what in ("sd", "corr"))
        theta[layout.root] = covariance_root(sd, corr).ravel()
        theta[layout.skew] = [scaled.get(name, 0.0) for name in self.effect_keys("mu")]
        theta[codes.LOG_KAPPA] = np.log(scaled.get("process.kappa", 1.0))
        for part in self.parts:
            theta[LOG_NU[part]] = np.log(scaled.get(f"{part}.nu", 1.0))
            if part != "effects":
                theta[LOG_SIGMA[part]] = np.log(scaled[f"{part}.sigma"] or units.least_sigma(part))
                theta[MU[part]] = scaled.get(f"{part}.mu", 0.0)
        return theta


def covariance_root(sd: Floats, corr: Floats) -> Floats:
    """Lower Cholesky factors (batch, q, q), also of singular matrices. NaN where the correlations are impossible."""
    q = sd.shape[1]
    matrix = np.tile(np.eye(q), (len(sd), 1, 1))
    above = np.triu_indices(q, 1)
    matrix[:, above[1], above[0]] = corr
    root = np.zeros_like(matrix)
    for j in range(q):
        column = matrix[:, j:, j] - np.einsum("bik,bk->bi", root[:, j:], root[:, j])
        root[:, j:, j] = column / np.sqrt(np.where(column[:, :1] < -1e-8, np.nan, np.maximum(column[:, :1], 1e-14)))
    return sd[:, :, None] * root
