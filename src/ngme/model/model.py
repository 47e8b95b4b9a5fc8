"""A model's structure, its parameters, and the units in which the kernels see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ngme.design.rows import Rows
from ngme.errors import ModelError, nearest
from ngme.model.event import EventUnits, Hazard
from ngme.model.families import Family, Normal
from ngme.model.processes import Process, Walk
from ngme_core.codes import NORMAL, Families, Floats, Layout, Observed, Slots, layout_of
from ngme_core.mesh import Mesh, summed


class Role(StrEnum):
    COEFFICIENT = "coefficient"  # of the fixed effects, of the noise's log scale, or of the log hazard
    SD = "sd"  # or a sigma
    CORR = "corr"
    MU = "mu"
    NU = "nu"
    RATE = "rate"  # of a process's dynamics, such as kappa; or the shape of a Weibull baseline


class Parameter(NamedTuple):
    """Its unit is that of the response and that of time, to these powers."""

    block: str  # "fixed", "scale", "event", or a part of the model
    label: str
    role: Role
    y_power: float = 0.0
    time_power: float = 0.0

    @property
    def name(self) -> str:
        return {"fixed": self.label, "scale": f"noise.scale[{self.label}]"}.get(
            self.block, f"{self.block}.{self.label}"
        )


@dataclass(frozen=True)
class Units:
    """The scales that make a problem's numbers of order 1."""

    y: float  # the standard deviation of the residuals from the fixed effects
    within: float  # their standard deviation within a subject, over `y`
    span: float  # the mean follow-up
    gap: float  # the mean time between visits, over `span`
    steps: dict[str, float] = field(default_factory=dict)  # the widest mesh cell of each process, over `span`
    hints: dict[str, float] = field(default_factory=dict)  # and its Process.size_hint
    scale_centre: tuple[float, ...] = ()  # the row of S at which the kernels' noise has its own sigma
    event: EventUnits | None = None

    def least_sigma(self, part: str) -> float:
        """What stands for a sigma of zero. The kernels divide by the noise's, and lose digits below this."""
        return 1e-3 * self.within if part == "noise" else 1e-4 * self.hints[part]

    def of(self, parameter: Parameter) -> float:
        """A parameter's value over its value in the kernels. The columns of X and D are left as they are."""
        return float(self.y**parameter.y_power * self.span**parameter.time_power)


@dataclass(frozen=True)
class Model:
    """Its random parts are "effects", "noise", and "process" or else "process1", "process2" and so on."""

    fixed_names: tuple[str, ...]
    effect_names: tuple[str, ...]
    effects: Family
    processes: tuple[Process, ...]
    noise: Family
    scale_names: tuple[str, ...] = ()  # the terms of the noise's log scale
    weighted: bool = False  # then -log(weight) / 2 is one more, whose coefficient is 1
    censored: bool = False  # whether some of the rows at hand are
    reml: bool = False  # whether its likelihood is the restricted one
    event: Hazard | None = None

    @classmethod
    def of(
        cls, columns: Mapping[str, Sequence[str]], effects: Family, processes: tuple[Process, ...], noise: Family
    ) -> "Model":
        """From the columns of each part of a formula. The first of noise_scale's is its intercept."""
        fixed, random, scale = (tuple(columns.get(part, ())) for part in ("fixed", "effects", "noise_scale"))
        return cls(fixed, random, effects, processes, noise, scale[1:], "weights" in columns)

    @cached_property
    def process_parts(self) -> dict[str, Process]:
        numbers = [""] if len(self.processes) == 1 else range(1, len(self.processes) + 1)
        return {f"process{number}": process for number, process in zip(numbers, self.processes, strict=True)}

    @cached_property
    def parts(self) -> dict[str, Family]:
        """The family of each part that the model has."""
        parts = {"effects": self.effects} if self.effect_names else {}
        return parts | {part: process.family for part, process in self.process_parts.items()} | {"noise": self.noise}

    @cached_property
    def families(self) -> Families:
        effects, drivers = self.effects.name if self.effect_names else NORMAL, (p.family.name for p in self.processes)
        noise = self.noise
        return Families(effects, tuple(drivers), noise.name, noise.per_subject, self.censored, self.event is not None)

    @property
    def has_walk(self) -> bool:
        return any(isinstance(process, Walk) for process in self.processes)

    @property
    def can_filter(self) -> bool:
        return all(process.can_filter for process in self.processes)

    @property
    def banded(self) -> bool:
        return all(process.banded for process in self.processes)

    def with_family(self, part: str, family: Family) -> "Model":
        if part in self.process_parts:
            changed = self.process_parts | {part: replace(self.process_parts[part], driver=family)}
            return replace(self, processes=tuple(changed.values()))
        return replace(self, effects=family) if part == "effects" else replace(self, noise=family)

    def as_gaussian(self) -> "Model":
        """With Normal parts, limits taken for responses, and no event."""
        model = replace(self, censored=False, event=None)
        for part in self.parts:
            model = model.with_family(part, Normal(skew=False))
        return model

    # Parameters

    def _parameters_of(self, part: str, family: Family) -> list[Parameter]:
        if part == "effects":
            own = [Parameter(part, f"sd[{name}]", Role.SD, 1) for name in self.effect_names]
            own += [Parameter(part, f"corr[{a},{b}]", Role.CORR) for a, b in combinations(self.effect_names, 2)]
            own += [Parameter(part, f"mu[{name}]", Role.MU, 1) for name in self.effect_names if family.skew]
            return own + [Parameter(part, "nu", Role.NU)] * family.has_shape
        process = self.process_parts.get(part)
        order = process.order if process else 0
        own = [Parameter(part, "sigma", Role.SD, 1, 1 - order - family.time_power if process else 0)]
        own += [
            Parameter(part, rate.name, Role.RATE, 0, rate.time_power) for rate in (process.rates if process else ())
        ]
        own += [Parameter(part, "mu", Role.MU, 1, -order)] * bool(family.skew)
        return own + [Parameter(part, "nu", Role.NU, 0, -1 if process else 0)] * family.has_shape

    def _event_parameters(self) -> list[Parameter]:
        own = [Parameter("event", label, Role.COEFFICIENT) for label in (self.event.labels if self.event else ())]
        return [*own[:-1], own[-1]._replace(role=Role.RATE)] if self.event and self.event.knots is None else own

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [
            *(Parameter("fixed", name, Role.COEFFICIENT, 1) for name in self.fixed_names),
            *(own for part, family in self.parts.items() for own in self._parameters_of(part, family)),
            *(Parameter("scale", name, Role.COEFFICIENT) for name in self.scale_names),
            *self._event_parameters(),
        ]

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def named(self, block: str, role: Role | None = None) -> list[str]:
        """The names of a block's parameters, or of those with one role."""
        return [own.name for own in self.parameters if own.block == block and role in (None, own.role)]

    def checked(self, values: Mapping[str, float], argument: str) -> dict[str, float]:
        """The user's `fixed=` or `start=`, with every name known and every value in its range."""
        out, roles = {}, {own.name: own.role for own in self.parameters}
        for name, value in values.items():
            if name not in roles:
                raise ModelError(f"{argument} names {name!r}, which the model lacks; {nearest(name, self.names)}")
            try:
                out[name] = number = float(value)
            except (TypeError, ValueError):
                raise ModelError(f"{argument} gives {name} the value {value!r}, which is not a number") from None
            ranges = {Role.SD: (number >= 0, "at least 0"), Role.CORR: (abs(number) <= 1, "within ±1")}
            ranges |= dict.fromkeys((Role.NU, Role.RATE), (number > 0, "positive"))
            inside, wanted = ranges.get(roles[name], (True, "a number"))
            if not (inside and np.isfinite(number)):
                raise ModelError(f"{argument} gives {name} the value {number}; it must be finite and {wanted}")
        return out

    # For the kernels

    def layout(self, linear: int = 0, event: int = 0) -> Layout:
        """`event` keeps so many places for an event that the rows have, and this model ignores."""
        rates = tuple(len(process.rates) for process in self.processes)
        return layout_of(linear, len(self.effect_names), rates, len(self.named("event")) or event)

    @cached_property
    def slots(self) -> dict[str, Slots]:
        """Where the parameters of each process and of the noise lie in `theta`."""
        return dict(zip([*self.process_parts, "noise"], [*self.layout().processes, self.layout().noise], strict=True))

    def nu_slot(self, part: str) -> int:
        return self.layout().effects_nu if part == "effects" else self.slots[part].log_nu

    def mesh(self, rows: Rows, units: Units, exact: bool = False) -> Mesh:
        """`exact` refines that of each Gaussian process until its covariance is that of continuous time."""
        meshes = [
            process.mesh(rows, units.span, units.steps[part], exact and isinstance(process.family, Normal))
            for part, process in self.process_parts.items()
        ]
        return summed(meshes, rows.starts)

    def scale_coefficients(self, values: Mapping[str, float]) -> Floats:
        """For the columns of S."""
        return np.array([values[name] for name in self.named("scale")] + [1.0] * self.weighted)

    def observed(self, rows: Rows, values: Mapping[str, float], units: Units) -> Observed:
        """For the `kernel_parameters` of these values."""
        log_scale = (rows.S - units.scale_centre) @ self.scale_coefficients(values) if rows.S.shape[1] else None
        return Observed(None, log_scale, rows.side if self.censored else None)

    def kernel_parameters(self, values: Mapping[str, float], units: Units) -> Floats:
        """The kernels' vector for these natural values, with no beta or gamma: it suits y less its fixed effects."""
        scaled = {own.name: values[own.name] / units.of(own) for own in self.parameters}
        for name in (*self.named("noise", Role.SD), *self.named("noise", Role.MU)):
            scaled[name] *= float(np.exp(self.scale_coefficients(values) @ units.scale_centre))

        def own(part: str, role: Role) -> list[float]:
            return [scaled[name] for name in self.named(part, role)]

        layout = self.layout()
        theta = np.zeros(layout.size)
        sd, corr = np.array([own("effects", Role.SD)]), np.array([own("effects", Role.CORR)])
        theta[layout.root], theta[layout.skew] = covariance_root(sd, corr).ravel(), own("effects", Role.MU) or 0.0
        for part in self.parts:
            theta[self.nu_slot(part)] = np.log(own(part, Role.NU)).sum()
        for part, at in self.slots.items():
            theta[at.log_sigma] = np.log(own(part, Role.SD)[0] or units.least_sigma(part))
            theta[at.mu], theta[at.log_rates] = sum(own(part, Role.MU)), np.log(own(part, Role.RATE))
        if self.event and units.event:
            natural = np.array([[values[name] for name in self.named("event")]])
            theta[layout.event] = self.event.to_kernel(natural, units.event, units.y, units.span)[0]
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
