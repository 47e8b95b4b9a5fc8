"""The terms in which Python speaks to the kernels. The families, processes and layout themselves are the kernels'."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ngme_core import _mesh
from ngme_core.lanes import kernels

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]

NORMAL = "normal"


@dataclass(frozen=True)
class Kind:
    """A process of lanes/processes/definitions.pyx."""

    code: int
    order: int  # of its differential operator, and so the size of its state
    rates: int  # how many parameters its transition has. The first is kappa.
    scheme: int  # of its mesh
    lead_in: Floats = field(compare=False)  # the age and the reach of each cell that stands for its past

    @property
    def closed(self) -> bool:
        """Whether its path at one time depends on later increments too."""
        return self.scheme == _mesh.CLOSED_SCHEME

    @property
    def stationary(self) -> bool:
        return self.closed or len(self.lead_in) > 0


KINDS = {name: Kind(**fields) for name, fields in kernels.PROCESSES.items()}


class Noise(NamedTuple):
    """The distribution of one noise."""

    family: str = NORMAL
    per_subject: bool = False  # one V a subject, and not one a row


class Families(NamedTuple):
    """By their names in lanes/families/priors.pyx."""

    effects: str = NORMAL
    processes: tuple[str, ...] = ()
    noises: tuple[Noise, ...] = (Noise(),)
    censored: bool = False  # some responses are known only to lie in a range
    event: bool = False  # an event depends on the signal

    @property
    def jumps(self) -> bool:
        """Whether some process is not Gaussian."""
        return any(family != NORMAL for family in self.processes)

    @property
    def mixed_noises(self) -> list[Noise]:
        """Those that are not Normal."""
        return [noise for noise in self.noises if noise.family != NORMAL]

    @property
    def exact(self) -> bool:
        """Whether the banded kernels sample nothing. They sum out the effects' V, and one V a subject of one noise."""
        if self.jumps or self.censored or self.event:
            return False
        noises = self.mixed_noises
        return len(noises) <= 1 and all(noise.per_subject for noise in noises)

    @property
    def gaussian(self) -> bool:
        """Whether the posterior of (U, W) is Normal."""
        return self.exact and self.effects == NORMAL and not self.mixed_noises

    def as_gaussian(self) -> "Families":
        return Families(processes=(NORMAL,) * len(self.processes), noises=(Noise(),) * len(self.noises))


class Observed(NamedTuple):
    """How each row was observed. It has one of the model's noises, multiplied by exp(log_scale + S gamma)."""

    S: Floats | None = None
    log_scale: Floats | None = None  # None if all rows have one scale
    side: Floats | None = None  # -1 or 1 where the response lies below or above y, else 0
    noise: Ints | None = None  # the number of each row's noise, if the model has several
    noises: int = 1
    owners: tuple[int | None, ...] = ()  # if so, the noise whose rows alone have each process; None if it is shared
    half: Floats | None = None  # where it is positive, the response lies within so much of y, and the side is 1
    half_slopes: Floats | None = None  # (rows, p): its derivatives in beta, for a grade between two cuts

    @property
    def width(self) -> int:
        """The length of gamma."""
        return 0 if self.S is None else self.S.shape[1]

    def owners_of(self, processes: int) -> tuple[int | None, ...]:
        """`owners`, also where the model has one noise, which then has all of so many processes."""
        return self.owners if self.noises > 1 else (0,) * processes

    def layout(self, p: int, q: int, rates: tuple[int, ...], event: int = 0) -> "Layout":
        """For p fixed effects, q random ones, processes with these numbers of rates, and an event's parameters."""
        shared = tuple(owner is None for owner in self.owners_of(len(rates)))
        return layout_of(p + self.width, q, rates, event, self.noises, shared)

    def _row_arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in self._asdict().items() if isinstance(values, np.ndarray)}

    def take(self, rows: Ints | slice) -> "Observed":
        taken: dict[str, Any] = {name: values[rows] for name, values in self._row_arrays().items()}
        return self._replace(**taken)

    def contiguous(self) -> "Observed":
        """With the types and the layout that the kernels take."""
        arrays: dict[str, Any] = {}
        for name, values in self._row_arrays().items():
            arrays[name] = np.ascontiguousarray(values, np.int64 if name == "noise" else np.float64)
        return self._replace(**arrays)


class NodeDesign(NamedTuple):
    """The nodes over which an event's hazard is integrated; see lanes/inputs/event.pxd."""

    low: Floats  # the start of each node's interval,
    high: Floats  # and its end
    events: Floats  # (nodes, causes): 1 if the cause struck at that end
    offset: Floats  # (nodes, links), of the signal
    X: Floats  # (nodes, links, p)
    D: Floats  # (nodes, links, q)
    W: Floats  # (nodes, covariates): those of one cause after another


class Link(NamedTuple):
    """What a hazard may take from the signal that the rows of one noise measure."""

    noise: int
    derivative: int  # 0 for its value, 1 for its rate


class Baselines(NamedTuple):
    """The baseline hazard of each stratum, with its parameters b; see lanes/inputs/baseline.pyx."""

    weibull: bool
    knots: Floats  # (strata, the longest b), filled up with infinity
    starts: Ints  # stratum s has the entries starts[s] to starts[s + 1] of all strata's b

    @classmethod
    def piecewise(cls, knots: Sequence[Sequence[float]]) -> "Baselines":
        """With these knots for each stratum."""
        sizes = [len(of_stratum) for of_stratum in knots]
        padded = np.full((len(knots), max(sizes)), np.inf)
        for stratum, size in enumerate(sizes):
            padded[stratum, :size] = knots[stratum]
        return cls(weibull=False, knots=padded, starts=np.cumsum([0, *sizes]))

    @classmethod
    def of_weibull(cls, strata: int) -> "Baselines":
        return cls(weibull=True, knots=np.full((strata, 1), np.inf), starts=np.arange(strata + 1))


class Cause(NamedTuple):
    """One cause of an event.

    Its parameters are an intercept for each stratum, a coefficient for each covariate, an alpha for each link, and the
    baselines' b.
    """

    covariates: int  # its columns of the nodes' W
    links: tuple[int, ...]  # the numbers of those that it uses, in rising order
    baselines: Baselines
    stratum: Ints  # of each subject

    @property
    def parameters(self) -> int:
        intercepts = len(self.baselines.knots)
        return intercepts + self.covariates + len(self.links) + int(self.baselines.starts[-1])


class Nodes(NamedTuple):
    """An event, and the place of its nodes in a mesh."""

    of_step: Ints  # the node that ends each step, or -1
    design: NodeDesign
    links: tuple[Link, ...]  # in rising order
    causes: tuple[Cause, ...]

    @property
    def parameters(self) -> int:
        return sum(cause.parameters for cause in self.causes)


class Ahead(NamedTuple):
    """The time after each question in which the event's risk is asked. All share one mesh, from the question on."""

    step_of_node: Ints
    cells: np.ndarray  # (steps, processes)
    design: NodeDesign  # the nodes of one question after another


class Slots(NamedTuple):
    """Where the parameters of a process or a noise lie, counted from the end of theta."""

    log_sigma: int
    mu: int
    log_nu: int
    log_rates: slice
    loadings: slice  # of a shared process, one for each noise; otherwise empty


class Layout(NamedTuple):
    """Of the kernels' parameter vector, theta."""

    linear: slice  # beta, and then gamma
    event: slice  # one cause after another
    root: slice  # of the effects: Sigma = root root', by rows
    skew: slice  # their mu
    effects_nu: int  # its log, from the end
    processes: tuple[Slots, ...]
    noises: tuple[Slots, ...]
    size: int

    @property
    def p(self) -> int:
        """The length of beta and gamma together."""
        return int(self.linear.stop)

    @property
    def q(self) -> int:
        return int(self.skew.stop - self.skew.start)

    def root_of(self, theta: Floats) -> Floats:
        return theta[self.root].reshape(self.q, self.q)

    def white_skew(self, theta: Floats) -> Floats:
        """root⁻¹ mu."""
        if not theta[self.skew].any():
            return np.zeros(self.q)
        return np.linalg.lstsq(self.root_of(theta), theta[self.skew])[0]


def _slots(places: dict[str, int], size: int, rates: int = 0, loadings: int = 0) -> Slots:
    first_rate = places["log_rates"] - size
    first_loading = first_rate + rates
    return Slots(
        log_sigma=places["log_sigma"] - size,
        mu=places["mu"] - size,
        log_nu=places["log_nu"] - size,
        log_rates=slice(first_rate, first_loading),
        loadings=slice(first_loading, first_loading + loadings),
    )


@cache
def layout_of(
    p: int, q: int, rates: tuple[int, ...] = (), event: int = 0, noises: int = 1, shared: tuple[bool, ...] = ()
) -> Layout:
    """For p linear coefficients, q random effects, processes with these numbers of rates, and an event's parameters.

    `shared` says of each process whether it has loadings. By default none has.
    """
    shared = shared or (False,) * len(rates)
    starts = kernels.layout(p + event, q, rates, shared, noises)
    size = starts["size"]
    processes = []
    for places, count, is_shared in zip(starts["processes"], rates, shared, strict=True):
        processes.append(_slots(places, size, rates=count, loadings=noises if is_shared else 0))
    return Layout(
        linear=slice(0, p),
        event=slice(p, starts["root"]),
        root=slice(starts["root"], starts["skew"]),
        skew=slice(starts["skew"], starts["effects_nu"]),
        effects_nu=starts["effects_nu"] - size,
        processes=tuple(processes),
        noises=tuple(_slots(places, size) for places in starts["noises"]),
        size=size,
    )
