"""A model's structure, and the vector of its parameters that the kernels take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ngme.design.formula import groupings_among, part_of
from ngme.design.responses import Response
from ngme.design.rows import Rows
from ngme.errors import ModelError, did_you_mean
from ngme.model.event import LINKS
from ngme.model.families import Family, Normal
from ngme.model.hazard import Hazard, HazardScaling
from ngme.model.links import LINK_OF, cuts_in
from ngme.model.parameters import (
    Parameter,
    Role,
    Units,
    cause_parameters,
    covariance_root,
    effects_parameters,
    noise_parameters,
    process_parameters,
    range_check,
)
from ngme.model.processes import Process, Walk
from ngme.model.repeated import VisitCovariance
from ngme.spec import prefixed
from ngme_core.codes import NORMAL, Families, Floats, Ints, Layout, Link, Noise, Observed, Slots
from ngme_core.integrated import can_integrate
from ngme_core.mesh import Mesh, summed

SHARED = "shared"  # the name of the part that all outcomes share


@dataclass(frozen=True)
class Outcome:
    """One outcome's own part of a model. Its name, if it has one, comes first in those of its parameters."""

    name: str
    fixed_names: tuple[str, ...]
    effect_names: tuple[str, ...]
    processes: tuple[Process, ...]
    noise: Family
    scale_names: tuple[str, ...] = ()  # the terms of the noise's log scale
    weighted: bool = False  # then -log(weight) / 2 is one more, whose coefficient is 1
    grouping_names: tuple[tuple[str, str], ...] = ()  # of each column of its Z: the grouping factor, and the term
    response: Response = Response()  # If it is not continuous, the noise is its link's, and has no parameters.

    @classmethod
    def of(
        cls,
        name: str,
        columns: Mapping[str, Sequence[str]],
        processes: tuple[Process, ...],
        noise: Family,
        response: Response,
    ) -> "Outcome":
        """Make one from the columns of each part of a formula. The first of noise_scale's is its intercept."""
        return cls(
            name=name,
            fixed_names=tuple(columns.get("fixed", ())),
            effect_names=tuple(columns.get("effects", ())),
            processes=processes,
            noise=LINK_OF[response.link].noise if response.is_discrete else noise,
            response=response,
            scale_names=tuple(columns.get("noise_scale", ()))[1:],
            weighted="weights" in columns,
            grouping_names=tuple(
                (grouping, term) for grouping in groupings_among(columns) for term in columns[part_of(grouping)]
            ),
        )

    def prefixed(self, label: str) -> str:
        return prefixed(self.name, label)

    @property
    def noise_part(self) -> str:
        return self.prefixed("noise")

    @property
    def dispersion(self) -> str | None:
        """The name of that of a negative binomial count."""
        return self.prefixed("dispersion") if self.response.kind == "negbin" else None

    @property
    def process_parts(self) -> dict[str, Process]:
        """Each of its own processes, by the name of its part."""
        if len(self.processes) == 1:
            return {self.prefixed("process"): self.processes[0]}
        return {self.prefixed(f"process{number}"): process for number, process in enumerate(self.processes, start=1)}

    @property
    def scale_columns(self) -> list[str | None]:
        """The name of the coefficient of each of its columns of S. That of the weights has none."""
        names: list[str | None] = [f"{self.noise_part}.scale[{name}]" for name in self.scale_names]
        if self.weighted:
            names.append(None)
        return names

    def with_family(self, part: str, family: Family) -> "Outcome":
        """Return it with another family for this part, if the part is its own."""
        if part == self.noise_part:
            return replace(self, noise=family)
        processes = self.process_parts
        if part in processes:
            processes[part] = replace(processes[part], driver=family)
        return replace(self, processes=tuple(processes.values()))


class Columns(NamedTuple):
    """Where one outcome's columns lie in the matrices of `Rows`."""

    X: slice
    D: slice
    S: slice
    Z: slice


class Grouping(NamedTuple):
    """The Normal random effects of a grouping factor beside the subject. Each field has an entry for each of them."""

    effect_names: tuple[str, ...]
    outcomes: list[int]
    columns: list[int]  # of Z


def _slices(widths: list[int]) -> list[slice]:
    stops = np.cumsum(widths).tolist()
    return [slice(stop - width, stop) for stop, width in zip(stops, widths, strict=True)]


@dataclass(frozen=True)
class Model:
    """The structure of y = x'beta + d'U + W(t) + Z for each outcome, with no values for its parameters.

    Its random parts are "effects" (U of all outcomes together), each outcome's "noise" (Z) and "process" (W) or else
    "process1", "process2" and so on, and any "shared" process. The effects of further `groupings`, such as sites, are
    no such part: the kernels see them only as an offset.
    """

    outcomes: tuple[Outcome, ...]
    effects: Family
    shared: Process | None = None
    censored: bool = False  # whether some of the rows at hand are censored, as all discrete ones are
    reml: bool = False  # whether its likelihood is the restricted one
    causes: tuple[Hazard, ...] = ()  # of an event
    repeated: VisitCovariance | None = None  # the covariance of the noise, for repeated measures

    # The columns

    @cached_property
    def fixed_names(self) -> tuple[str, ...]:
        return tuple(outcome.prefixed(name) for outcome in self.outcomes for name in outcome.fixed_names)

    @cached_property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(outcome.prefixed(name) for outcome in self.outcomes for name in outcome.effect_names)

    @cached_property
    def scale_columns(self) -> list[str | None]:
        return [name for outcome in self.outcomes for name in outcome.scale_columns]

    @property
    def weighted(self) -> list[bool]:
        """Whether each outcome has weights."""
        return [outcome.weighted for outcome in self.outcomes]

    @cached_property
    def columns(self) -> list[Columns]:
        """Those of each outcome."""
        X = _slices([len(outcome.fixed_names) for outcome in self.outcomes])
        D = _slices([len(outcome.effect_names) for outcome in self.outcomes])
        S = _slices([len(outcome.scale_columns) for outcome in self.outcomes])
        Z = _slices([len(outcome.grouping_names) for outcome in self.outcomes])
        return [Columns(*slices) for slices in zip(X, D, S, Z, strict=True)]

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """The grouping factors beside the subject, by their names, in the order of `Memberships`."""
        columns: dict[str, list[tuple[str, int, int]]] = {}
        for number, (outcome, places) in enumerate(zip(self.outcomes, self.columns, strict=True)):
            for column, (name, term) in enumerate(outcome.grouping_names, start=places.Z.start):
                columns.setdefault(name, []).append((outcome.prefixed(term), number, column))
        groupings = {}
        for name, own in columns.items():
            terms, outcomes, places_in_z = zip(*own, strict=True)
            groupings[name] = Grouping(terms, list(outcomes), list(places_in_z))
        return groupings

    def without_groupings(self) -> "Model":
        return replace(self, outcomes=tuple(replace(outcome, grouping_names=()) for outcome in self.outcomes))

    def outcome_of_columns(self, matrix: str) -> Ints:
        """Return the outcome of each column of "X", "D" or "S"."""
        slices = [getattr(columns, matrix) for columns in self.columns]
        return np.repeat(np.arange(len(slices)), [columns.stop - columns.start for columns in slices])

    def alone(self, number: int) -> "Model":
        """Return the model of one outcome, with nothing that joins it to another, and no event."""
        return Model((self.outcomes[number],), self.effects, censored=self.censored, repeated=self.repeated)

    def rows_alone(self, rows: Rows, number: int) -> Rows:
        """Return the rows and the columns that go with `alone`. They may have no subject."""
        if len(self.outcomes) == 1:
            return rows
        X, D, S, _ = self.columns[number]
        narrow = replace(rows, X=rows.X[:, X], D=rows.D[:, D], S=rows.S[:, S], follow_up=None, memberships=None)
        own = narrow.only(rows.outcome == number)
        return replace(own, outcome=np.zeros_like(own.outcome))

    # The random parts

    @cached_property
    def process_parts(self) -> dict[str, Process]:
        """Each process, by the name of its part."""
        parts = {}
        for outcome in self.outcomes:
            parts.update(outcome.process_parts)
        if self.shared:
            parts[SHARED] = self.shared
        return parts

    @property
    def processes(self) -> tuple[Process, ...]:
        return tuple(self.process_parts.values())

    @cached_property
    def owners(self) -> dict[str, int | None]:
        """The outcome of each process, by the name of its part; None for the shared one."""
        owners: dict[str, int | None] = dict.fromkeys(self.process_parts)
        for number, outcome in enumerate(self.outcomes):
            owners.update(dict.fromkeys(outcome.process_parts, number))
        return owners

    def processes_of(self, number: int) -> dict[str, Process]:
        """Return those in an outcome's signal, by the names of their parts."""
        return {part: process for part, process in self.process_parts.items() if self.owners[part] in (number, None)}

    @cached_property
    def noise_parts(self) -> dict[str, Family]:
        """The family of each outcome's noise, by the name of its part."""
        return {outcome.noise_part: outcome.noise for outcome in self.outcomes}

    @cached_property
    def parts(self) -> dict[str, Family]:
        """The family of each part that the model has."""
        parts = {}
        if self.effect_names:
            parts["effects"] = self.effects
        for part, process in self.process_parts.items():
            parts[part] = process.family
        return parts | {own.noise_part: own.noise for own in self.outcomes if not own.response.is_discrete}

    @cached_property
    def families(self) -> Families:
        """What the kernels need to know of the model's distributions."""
        return Families(
            effects=self.effects.name if self.effect_names else NORMAL,
            processes=tuple(process.family.name for process in self.processes),
            noises=tuple(Noise(family.name, family.per_subject) for family in self.noise_parts.values()),
            censored=self.censored,
            event=bool(self.causes),
        )

    @property
    def has_discrete(self) -> bool:
        return any(outcome.response.is_discrete for outcome in self.outcomes)

    @property
    def has_cuts(self) -> bool:
        return any(outcome.response.kind == "ordinal" for outcome in self.outcomes)

    @property
    def can_integrate(self) -> bool:
        """Whether quadrature over the random effects gives each subject's likelihood."""
        return not self.repeated and can_integrate(self.families, len(self.effect_names))

    @property
    def has_walk(self) -> bool:
        return any(isinstance(process, Walk) for process in self.processes)

    @property
    def can_filter(self) -> bool:
        return all(process.can_filter for process in self.processes)

    @property
    def banded(self) -> bool:
        """Whether the vectorised kernels can run it. A custom process needs the CHOLMOD chain."""
        return all(process.banded for process in self.processes)

    def with_family(self, part: str, family: Family) -> "Model":
        """Return the same model with another family for one part."""
        if part == "effects":
            return replace(self, effects=family)
        if part == SHARED and self.shared:
            return replace(self, shared=replace(self.shared, driver=family))
        return replace(self, outcomes=tuple(outcome.with_family(part, family) for outcome in self.outcomes))

    def without_processes(self) -> "Model":
        outcomes = tuple(replace(outcome, processes=()) for outcome in self.outcomes)
        return replace(self, outcomes=outcomes, shared=None)

    def as_gaussian(self) -> "Model":
        """Return the model with Normal parts and no event, in which a censored row's limit counts as its response."""
        model = replace(self, censored=False, causes=())
        for part in self.parts | self.noise_parts:
            model = model.with_family(part, Normal(skew=False))
        return model

    # The event

    def links_of(self, hazard: Hazard) -> list[Link]:
        names = [outcome.name for outcome in self.outcomes]
        return [Link(noise=names.index(outcome), derivative=LINKS.index(link)) for outcome, link in hazard.links]

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """Those that any cause uses."""
        return tuple(sorted({link for hazard in self.causes for link in self.links_of(hazard)}))

    def hazard_scaling(self, cause: int, units: Units) -> HazardScaling:
        assert units.event
        centres = list(units.event.causes[cause].centres)
        scales = list(units.event.causes[cause].scales)
        for outcome, derivative in self.links_of(self.causes[cause]):
            centres.append(0.0 if derivative else units.event.signals[outcome])
            scales.append(units.y[outcome] / units.span**derivative)
        return HazardScaling(units.event.time, np.array(centres), np.array(scales))

    def cause_parameters(self, cause: int, values: Mapping[str, float], units: Units) -> Floats:
        """Return a cause's parameters as the kernels see them in a fit."""
        hazard = self.causes[cause]
        natural = np.array([values[name] for name in self.named(hazard.name)])
        return hazard.to_kernel(natural[None], self.hazard_scaling(cause, units))[0]

    # Parameters

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All of them, in the order of `Fit.params`."""
        parameters = []
        for name, number in zip(self.fixed_names, self.outcome_of_columns("X").tolist(), strict=True):
            parameters.append(Parameter("fixed", name, Role.COEFFICIENT, y_power=1, outcome=number))
        if self.effect_names:
            outcomes = self.outcome_of_columns("D").tolist()
            parameters += effects_parameters("effects", self.effect_names, outcomes, self.effects)
        for name, grouping in self.groupings.items():
            parameters += effects_parameters(name, grouping.effect_names, grouping.outcomes, Normal(skew=False))
        for part, process in self.process_parts.items():
            parameters += process_parameters(part, process, outcome=self.owners[part] or 0)
        for number, outcome in enumerate(self.outcomes):
            if self.shared and number > 0:
                label = outcome.prefixed("loading")
                parameters.append(Parameter("loading", label, Role.COEFFICIENT, y_power=1, outcome=number))
        for number, outcome in enumerate(self.outcomes):
            if outcome.dispersion:
                parameters.append(Parameter("dispersion", outcome.dispersion, Role.RATE))
            if outcome.response.is_discrete:
                continue
            sigma, *shape = noise_parameters(outcome.noise_part, outcome.noise, number)
            parameters += self.repeated.parameters if self.repeated else [sigma]
            parameters += shape
            parameters += [Parameter("scale", name, Role.COEFFICIENT) for name in outcome.scale_columns if name]
        for hazard in self.causes:
            parameters += cause_parameters(hazard)
        return parameters

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def linear_names(self) -> list[str]:
        """The names of the fixed effects, and then of the coefficients of the noise's log scale."""
        return [*self.fixed_names, *self.named("scale")]

    @property
    def event_names(self) -> list[str]:
        """The names of all causes' parameters, which come last."""
        return [name for hazard in self.causes for name in self.named(hazard.name)]

    def named(self, block: str, role: Role | None = None) -> list[str]:
        """Return the names of a block's parameters, or of those of them with one role."""
        in_block = [parameter for parameter in self.parameters if parameter.block == block]
        return [parameter.name for parameter in in_block if role is None or parameter.role == role]

    def checked(self, values: Mapping[str, float], argument: str) -> dict[str, float]:
        """Return the user's `fixed=` or `start=` as floats, if every name is known and every value in its range."""
        roles = {parameter.name: parameter.role for parameter in self.parameters}
        numbers = {}
        for name, value in values.items():
            if name not in roles:
                raise ModelError(f"{argument} names {name!r}, which the model lacks; {did_you_mean(name, self.names)}")
            try:
                number = float(value)
            except (TypeError, ValueError):
                raise ModelError(f"{argument} gives {name} the value {value!r}, which is not a number") from None
            in_range, requirement = range_check(roles[name], number)
            if not (in_range and np.isfinite(number)):
                raise ModelError(f"{argument} gives {name} the value {number}; it must be finite and {requirement}")
            numbers[name] = number
        return numbers

    # For the kernels

    def layout(self, linear: int = 0, event: int | None = None) -> Layout:
        """Return where each parameter lies in the kernels' vector `theta`, which starts with `linear` coefficients.

        `event` are the places for the causes, by default those of `kernel_parameters`. A model with no event may have
        unused ones, for a mesh that was built for the joint model.
        """
        if event is None:
            event = sum(len(hazard.labels) - len(hazard.covariates) + 1 for hazard in self.causes)
        rates = tuple(len(process.rates) for process in self.processes)
        return self.noises.layout(linear, len(self.effect_names), rates, event)

    @cached_property
    def slots(self) -> dict[str, Slots]:
        """The `layout`'s entries for each process and each noise, by the name of the part."""
        layout = self.layout()
        names = [*self.process_parts, *self.noise_parts]
        return dict(zip(names, layout.processes + layout.noises, strict=True))

    def nu_slot(self, part: str) -> int:
        """Return where the log of a part's nu lies in `theta`."""
        if part == "effects":
            return self.layout().effects_nu
        return self.slots[part].log_nu

    def mesh(self, rows: Rows, units: Units, exact: bool = False) -> Mesh:
        """Return the mesh of all processes together.

        `exact` refines that of each Gaussian process until its covariance is that of continuous time.
        """
        meshes = []
        for part, process in self.process_parts.items():
            refine = exact and isinstance(process.family, Normal)
            meshes.append(process.mesh(rows, units.span, units.steps[part], exact=refine))
        return summed(meshes, rows.starts)

    def scale_coefficients(self, values: Mapping[str, float]) -> Floats:
        """Return the coefficient of each column of S in the noise's log scale."""
        return np.array([values[name] if name else 1.0 for name in self.scale_columns])

    def centred_scale_terms(self, rows: Rows, units: Units) -> Floats:
        """Return S less its centre, in the columns of each row's own outcome."""
        is_own = rows.outcome[:, None] == self.outcome_of_columns("S")
        return rows.S - is_own * np.array(units.scale_centre)

    def scales_at_centre(self, gamma: Floats, units: Units) -> dict[str, Floats]:
        """Return the kernels' value over the user's, for each noise's sigma and mu. The user's hold where S is zero.

        The last axis of `gamma` has the coefficients of S.
        """
        factors = {}
        for part, columns in zip(self.noise_parts, self.columns, strict=True):
            factor = np.exp(gamma[..., columns.S] @ np.array(units.scale_centre[columns.S]))
            factors.update(dict.fromkeys(self.named(part, Role.SD) + self.named(part, Role.MU), factor))
        return factors

    @property
    def noises(self) -> Observed:
        """How many there are, and which has each process."""
        return Observed(noises=len(self.outcomes), owners=tuple(self.owners.values()))

    def cuts_rise(self, beta: Floats) -> np.ndarray:
        """Return whether those of each graded outcome do, for the fixed effects (batch, fixed) of several points."""
        do_rise = np.ones(len(beta), bool)
        for outcome, columns in zip(self.outcomes, self.columns, strict=True):
            do_rise &= (np.diff(cuts_in(outcome.response, beta.T[columns.X]), axis=0) > 0).all(axis=0)
        return do_rise

    def fill_link_noises(self, theta: Floats, dispersions: Mapping[str, Any]) -> None:
        """Write the noise of each discrete outcome into the last axis of `theta`. A dispersion stands for its nu."""
        for outcome in self.outcomes:
            if outcome.response.is_discrete:
                link = LINK_OF[outcome.response.link]
                slots = self.slots[outcome.noise_part]
                theta[..., slots.log_sigma] = np.log(link.sigma)
                theta[..., slots.log_nu] = np.log(dispersions[outcome.dispersion] if outcome.dispersion else link.nu)

    def loadings(self, theta: Floats) -> Floats:
        """Return the factor on each process in each outcome's signal (outcomes, processes), in the kernels' units."""
        numbers = np.arange(len(self.outcomes))
        loadings = np.empty((len(numbers), len(self.owners)))
        for i, (part, owner) in enumerate(self.owners.items()):
            loadings[:, i] = theta[self.slots[part].loadings] if owner is None else numbers == owner
        return loadings

    def _in_kernel_units(self, values: Mapping[str, float], units: Units) -> dict[str, float]:
        scaled = {parameter.name: values[parameter.name] / units.of(parameter) for parameter in self.parameters}
        for name, factor in self.scales_at_centre(self.scale_coefficients(values), units).items():
            scaled[name] *= float(factor)
        return scaled

    def kernel_parameters(self, values: Mapping[str, float], units: Units) -> Floats:
        """Return `theta` for these natural values, with no coefficients of covariates; see `Joint.at`.

        So it suits y less X beta.
        """
        scaled = self._in_kernel_units(values, units)

        def values_of(part: str, role: Role) -> list[float]:
            return [scaled[name] for name in self.named(part, role)]

        layout = self.layout()
        theta = np.zeros(layout.size)
        sd = np.array([values_of("effects", Role.SD)])
        corr = np.array([values_of("effects", Role.CORR)])
        theta[layout.root] = covariance_root(sd, corr).ravel()
        if self.named("effects", Role.MU):
            theta[layout.skew] = values_of("effects", Role.MU)

        for part, family in self.parts.items():
            if family.has_shape:
                (theta[self.nu_slot(part)],) = np.log(values_of(part, Role.NU))
        self.fill_link_noises(theta, scaled)
        for part in self.slots.keys() & self.parts:
            slots = self.slots[part]
            (sigma,) = values_of(part, Role.SD)
            theta[slots.log_sigma] = np.log(sigma or units.least_sigma(part))
            theta[slots.log_rates] = np.log(values_of(part, Role.RATE))
            if self.parts[part].skew:
                (theta[slots.mu],) = values_of(part, Role.MU)

        if self.shared:
            theta[self.slots[SHARED].loadings] = [1.0, *values_of("loading", Role.COEFFICIENT)]

        by_cause: list[Floats] = [np.empty(0)]
        for cause, hazard in enumerate(self.causes):
            by_cause.append(hazard.with_one_covariate(self.cause_parameters(cause, values, units)))
        theta[layout.event] = np.concatenate(by_cause)
        return theta
