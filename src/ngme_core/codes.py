"""The terms in which Python speaks to the kernels. The families, processes and layout themselves are the kernels'."""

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
    """A process of lanes/processes/definitions.pxi."""

    code: int
    order: int  # of its differential operator, and so the size of its state
    rates: int  # how many parameters its transition has. The first is kappa.
    scheme: int  # of its mesh
    lead_in: Floats = field(compare=False)

    @property
    def closed(self) -> bool:
        """Whether its path at one time depends on later increments too."""
        return self.scheme == _mesh.CLOSED_SCHEME

    @property
    def stationary(self) -> bool:
        return self.closed or len(self.lead_in) > 0


KINDS = {name: Kind(*facts) for name, facts in kernels.PROCESSES.items()}


class Families(NamedTuple):
    """By their names in lanes/families/definitions.pxi."""

    effects: str = NORMAL
    processes: tuple[str, ...] = ()
    noise: str = NORMAL
    shared_noise: bool = False  # one V a subject
    censored: bool = False  # some responses are known only to lie beyond a limit
    event: bool = False  # an event depends on the signal

    @property
    def gaussian(self) -> bool:
        """Whether the posterior of (U, W) is Normal."""
        return self.exact and self.effects == self.noise == NORMAL

    @property
    def exact(self) -> bool:
        """Whether the banded kernels sample nothing, as they sum out each V of which a subject has one."""
        return not (self.jumps or self.censored or self.event) and (self.noise == NORMAL or self.shared_noise)

    @property
    def jumps(self) -> bool:
        return any(family != NORMAL for family in self.processes)

    def as_gaussian(self) -> "Families":
        return Families(processes=(NORMAL,) * len(self.processes))


class Observed(NamedTuple):
    """How each row was observed. Its noise is multiplied by exp(log_scale + S gamma)."""

    S: Floats | None = None
    log_scale: Floats | None = None  # None if all rows have one scale
    side: Floats | None = None  # -1 or 1 where the response lies below or above y, else 0

    @property
    def width(self) -> int:
        return 0 if self.S is None else self.S.shape[1]

    def take(self, rows: Ints) -> "Observed":
        return Observed(*(None if values is None else values[rows] for values in self))


class Nodes(NamedTuple):
    """Of an event's hazard; see lanes/event/nodes.pxi."""

    of_step: Ints
    numbers: Floats
    W: Floats
    derivatives: tuple[int, ...]  # of each link: 0 for the value, 1 for the rate
    knots: tuple[float, ...] | None  # None for the Weibull

    @property
    def parameters(self) -> int:
        return self.W.shape[1] + len(self.derivatives) + (1 if self.knots is None else len(self.knots))


class Ahead(NamedTuple):
    """The kernels' struct of this name, in questions.pxi."""

    step_of_node: Ints
    cells: np.ndarray
    numbers: Floats


class Slots(NamedTuple):
    """Where the parameters of a process or the noise lie, counted from the end of the vector."""

    log_sigma: int
    mu: int
    log_nu: int
    log_rates: slice


class Layout(NamedTuple):
    """Of the kernels' parameter vector, `theta`."""

    linear: slice  # beta, and then gamma
    event: slice
    root: slice  # of the effects: Sigma = root root', by rows
    skew: slice  # their mu
    effects_nu: int  # its log, from the end
    processes: tuple[Slots, ...]
    noise: Slots
    size: int

    @property
    def p(self) -> int:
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


@cache
def layout_of(p: int, q: int, rates: tuple[int, ...] = (), event: int = 0) -> Layout:
    """For p linear coefficients, q random effects, processes with these numbers of rates, and an event's parameters."""
    root, skew, effects_nu, size, parts = kernels.layout(p + event, q, rates)
    *processes, noise = (
        Slots(log_sigma - size, mu - size, log_nu - size, slice(first - size, first - size + count))
        for (log_sigma, mu, log_nu, first), count in zip(parts, (*rates, 0), strict=True)
    )
    blocks = slice(0, p), slice(p, root), slice(root, skew), slice(skew, skew + q)
    return Layout(*blocks, effects_nu - size, tuple(processes), noise, size)
