"""The continuous-time processes. Meshes are laid in units of the mean follow-up, so no unit of time matters."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError, listed
from ngme.model.families import Family, Normal, family_for
from ngme.tables.times import in_years, is_duration, lengths_of_time
from ngme_core.codes import KINDS, Floats, Kind
from ngme_core.elements import Elements, assemble, levels_at_rows, node_steps
from ngme_core.mesh import Mesh, MeshSizeError, build_mesh

CELLS_PER_SPAN = 8
_CHANGE_CELLS = 100  # in a unit of time, for the tails of the change over it
_MEMORY = 10.0  # ranges, 1 / kappa, after which a process has forgotten its past
GAPS_PER_CELL = 2.2  # mean gaps. An integrated walk gives two cells to a gap of over half its widest cell.


class Rate(NamedTuple):
    """A parameter of a process's dynamics. A fit sees it in units of the mean follow-up."""

    name: str
    time_power: float  # of its unit
    at_low: str  # what the process does at each end of its range
    at_high: str


KAPPA = Rate("kappa", -1, "hardly decays within a follow-up", "varies faster than the visits or the mesh can show")


@dataclass(frozen=True)
class Process:
    """`time` names a column, `driver` is the family of the increments, `max_step` the widest mesh cell."""

    time: str
    driver: Family | str = "normal"
    _: KW_ONLY
    max_step: float | None = None

    name: ClassVar[str]  # its dynamics in the kernels have the same
    banded: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.time, str):
            raise ModelError(f"a process's time must be the name of a column, not {type(self.time).__name__}")
        step = in_years(self.max_step) if is_duration(self.max_step) else self.max_step
        if step is not None and not (isinstance(step, Real) and step > 0):
            raise ModelError(f"max_step must be a positive number, not {self.max_step!r}")
        object.__setattr__(self, "driver", family_for("process", self.driver))

    def with_step_in(self, kind: str) -> "Process":
        """With a `max_step` that is a duration as a number, for a time column of this kind."""
        if not is_duration(self.max_step):
            return self
        return replace(self, max_step=lengths_of_time(self.max_step, kind, "max_step"))

    @property
    def family(self) -> Family:
        return family_for("process", self.driver)

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def identity(self) -> "Process":
        """What stays the same when only the driver, the mesh or the clock changes."""
        return replace(self, time="", driver="normal", max_step=None)

    @property
    def order(self) -> int:
        return self.kind.order

    @property
    def rates(self) -> tuple[Rate, ...]:
        return (KAPPA,) * self.kind.stationary

    @property
    def can_filter(self) -> bool:
        """Whether W up to a time depends only on the increments up to that time."""
        return not self.kind.closed

    def default_step(self, gap: float) -> float:
        """The widest cell in units of the follow-up, given the mean gap. A Gaussian recursion is exact at any."""
        return np.inf if isinstance(self.driver, Normal) else 1 / CELLS_PER_SPAN

    def rate_ranges(self, span: float, gap: float, step: float) -> list[tuple[float, float]]:
        """The values of each rate that a fit considers."""
        return [(0.01, 300 / gap)] * len(self.rates)

    def rate_starts(self, span: float, gap: float) -> list[tuple[float, ...]]:
        """Values of all rates to start from. The likelihood can have several maxima in them."""
        return [(2.0,), (0.3,), (max(1 / gap, 8.0),)] if self.rates else [()]

    def sigma_per_sd(self, rates: Floats) -> Floats:
        """sigma over the standard deviation of W, at the end of a follow-up if that grows, for each row of `rates`."""
        return np.ones(len(rates))

    def size_hint(self, rows: Rows, span: float) -> float:
        """A further factor for `sigma_per_sd` that only the rows can tell."""
        return 1.0

    def unit_change(self, rates: Floats) -> tuple[str, Floats, Floats]:
        """What changes over one unit of time, and that change's weight on each increment, with the increment's h."""
        lag = min(1.0, _MEMORY / rates[0])
        K, h, A, _ = assemble(build_mesh(self.kind, np.array([0, lag]), np.array([0, 2]), lag / _CHANGE_CELLS), rates)
        return "change", sparse.linalg.splu(K.T.tocsc()).solve(np.diff(A.toarray(), axis=0)[0]), h

    def mesh(self, rows: Rows, span: float, step: float, exact: bool = False) -> Mesh:
        first = rows.time[rows.starts[:-1]]
        time = (rows.time - np.repeat(first, rows.counts)) / span
        stationary = self.kind.stationary and not rows.resumed
        origin = None if rows.origin is None or stationary else (rows.origin - first) / span
        try:
            return build_mesh(self.kind, time, rows.starts, step, origin, exact)
        except MeshSizeError as error:
            raise DataError(str(error)) from None

    def elements(self, rows: Rows, span: float, step: float) -> Callable[[Floats], Elements]:
        """K, h and A as a function of the rates."""
        return partial(assemble, self.mesh(rows, span, step))

    def simulate(self, rows: Rows, span: float, step: float, rates: Floats, draw: Callable[[Floats], Floats]) -> Floats:
        """W at the rows. `draw` gives the innovations of cells with these h."""
        mesh = self.mesh(rows, span, step, exact=True)
        return levels_at_rows(mesh, rates, draw(mesh.mass(rates)[node_steps(mesh)]))


@dataclass(frozen=True, kw_only=True)
class Walk(Process):
    """A process that is zero at `origin`: a time or a date, by default each subject's first visit."""

    origin: float | str | datetime.date | None = None

    @property
    def identity(self) -> Process:
        return type(self)("")

    def unit_change(self, rates: Floats) -> tuple[str, Floats, Floats]:
        return "change" + " of slope" * (self.order > 1), np.ones(1), np.ones(1)


@dataclass(frozen=True)
class RandomWalk(Walk):
    """A level that wanders or jumps: dW/dt is the driving noise.

    Args:
        time: The name of the time column.
        driver: The family of the increments.
        max_step: The widest cell of the mesh. By default it suits the visits.
        origin: The time or date at which it is zero. By default each subject's first visit.
    """

    name = "rw"

    @property
    def title(self) -> str:
        return "random walk"

    def default_step(self, gap: float) -> float:
        return np.inf  # one cell a gap is exact for every driver


@dataclass(frozen=True)
class IntegratedRandomWalk(Walk):
    """A slope that wanders or jumps: d²W/dt² is the driving noise.

    Args:
        time: The name of the time column.
        driver: The family of the increments.
        max_step: The widest cell of the mesh. By default it suits the visits.
        origin: The time or date at which it is zero. By default each subject's first visit.
    """

    name = "irw"

    @property
    def title(self) -> str:
        return "integrated random walk"

    def default_step(self, gap: float) -> float:
        """A gap with one cell lacks some of its variance, and cannot time a large jump, which then passes for an
        outlier. So where visits are many, every gap that is longer than most gets two cells.
        """
        return min(1 / CELLS_PER_SPAN, GAPS_PER_CELL * gap)


@dataclass(frozen=True)
class Exponential(Process):
    """Departures that fade. (kappa + d/dt) W is the driving noise.

    It is stationary, with the covariance sigma² exp(-kappa |s|) / (2 kappa) over a lag s.

    Args:
        time: The name of the time column.
        driver: The family of the increments.
        max_step: The widest cell of the mesh. By default it suits the visits.
    """

    name = "exponential"

    @property
    def title(self) -> str:
        return "exponential"

    def sigma_per_sd(self, rates: Floats) -> Floats:
        return np.sqrt(2 * rates[:, 0])


@dataclass(frozen=True, kw_only=True)
class Matern(Process):
    """Smooth departures that fade, with the covariance sigma² (1 + kappa |s|) exp(-kappa |s|) / (4 kappa³).

    Args:
        time: The name of the time column.
        driver: The family of the increments.
        max_step: The widest cell of the mesh. By default it suits the visits.
        causal: Take the operator (kappa + d/dt)², which can nowcast, in place of kappa² - d²/dt².
    """

    causal: bool = False
    name = "matern"

    @property
    def title(self) -> str:
        return "causal Matérn" if self.causal else "Matérn"

    @property
    def kind(self) -> Kind:
        return KINDS["causal-matern" if self.causal else "matern"]

    def default_step(self, gap: float) -> float:
        return super().default_step(gap) if self.causal else min(0.5 / CELLS_PER_SPAN, gap)

    def rate_ranges(self, span: float, gap: float, step: float) -> list[tuple[float, float]]:
        ((low, high),) = super().rate_ranges(span, gap, step)
        return [(low, high if self.causal else 5 / min(step, 1.0))]  # elements cannot resolve a shorter range

    def sigma_per_sd(self, rates: Floats) -> Floats:
        return 2 * rates[:, 0] ** 1.5


@dataclass(frozen=True)
class DampedOscillator(Process):
    """Seasonal swings. ((kappa + d/dt)² + omega²) W is the driving noise, with omega = 2 pi / period.

    The covariance is sigma² exp(-kappa |s|) (cos omega s + kappa / omega sin omega |s|) / (4 kappa (kappa² + omega²)).

    Args:
        time: The name of the time column.
        driver: The family of the increments.
        max_step: The widest cell of the mesh. By default it suits the visits.
    """

    name = "oscillator"

    @property
    def title(self) -> str:
        return "damped oscillator"

    @property
    def rates(self) -> tuple[Rate, ...]:
        return KAPPA, Rate("period", 1, "swings faster than the visits can show", "does not swing within a follow-up")

    def rate_ranges(self, span: float, gap: float, step: float) -> list[tuple[float, float]]:
        return [super().rate_ranges(span, gap, step)[0], (min(gap, 1.0) / 4, 100.0)]

    def rate_starts(self, span: float, gap: float) -> list[tuple[float, ...]]:
        """From a quarter of a cycle a follow-up to one a gap, and so damped that neighbours' spectra overlap."""
        cycles = np.exp(np.arange(np.log(0.25), np.log(max(1 / gap, 2.0)), 0.15))
        return [(count / 2, 1 / count) for count in cycles]

    def sigma_per_sd(self, rates: Floats) -> Floats:
        return 2 * np.sqrt(rates[:, 0]) * np.hypot(rates[:, 0], 2 * np.pi / rates[:, 1])


Matrices = tuple[Any, Any, Any]


@dataclass(frozen=True, init=False)
class CustomProcess(Process):
    """A process given by sparse matrices, which need not be banded. It needs solver="cholmod".

    Args:
        time: The name of the time column.
        matrices: It gets one subject's sorted times and returns (K, h, A). K W is the increments, whose cells have the
            lengths h, and A W is the process at the times. K may be a list [K0, K1, ...] for K0 + kappa K1 + ...
        driver: The family of the increments.
        kappa: With such a list, the value to start from.
        max_step: It must stay None, as the matrices hold the mesh.
    """

    matrices: Callable[[Floats], Matrices] = field(kw_only=True)
    kappa: float | None = None
    name, banded = "custom", False

    def __init__(
        self,
        time: str,
        matrices: Callable[[Floats], Matrices],
        driver: Family | str = "normal",
        *,
        kappa: float | None = None,
        max_step: None = None,
    ) -> None:
        if not callable(matrices) or not (kappa is None or 0 < kappa < np.inf) or max_step is not None:
            raise ModelError("a custom process takes a function that returns (K, h, A), and a positive kappa or None")
        super().__init__(time, driver)
        object.__setattr__(self, "matrices", matrices)
        object.__setattr__(self, "kappa", kappa)

    @property
    def title(self) -> str:
        return "custom"

    @property
    def order(self) -> int:
        return 1

    @property
    def rates(self) -> tuple[Rate, ...]:
        return () if self.kappa is None else (KAPPA,)

    @property
    def can_filter(self) -> bool:
        return False

    def rate_ranges(self, span: float, gap: float, step: float) -> list[tuple[float, float]]:
        return [(start / 1000, start * 1000) for start in self.rate_starts(span, gap)[0]]

    def rate_starts(self, span: float, gap: float) -> list[tuple[float, ...]]:
        return [() if self.kappa is None else (self.kappa * span,)]

    def unit_change(self, rates: Floats) -> tuple[str, Floats, Floats]:
        return "driver's increment", np.ones(1), np.ones(1)

    def _checked(self, times: Floats, subject: object) -> tuple[list[sparse.csr_array], Floats, sparse.csr_array]:
        K, h, A = self.matrices(times.copy())
        terms = [sparse.csr_array(term, dtype=float) for term in (K if isinstance(K, list | tuple) else [K])]
        h, A = np.asarray(h, dtype=float), sparse.csr_array(A, dtype=float)
        where = f"for subject {subject}, the custom process"
        if h.ndim != 1 or any(term.shape != (h.size, h.size) for term in terms) or A.shape != (len(times), h.size):
            shapes = listed([*(term.shape for term in terms), h.shape, A.shape])
            raise ModelError(f"{where} has the shapes {shapes}; K must be n × n, h of length n, A {len(times)} × n")
        if not (h.size and (h > 0).all() and all(np.isfinite(x).all() for x in (h, A.data, *(t.data for t in terms)))):
            raise ModelError(f"{where} needs a positive h, and K, h and A finite")
        if (len(terms) > 1) != bool(self.rates):
            raise ModelError(f"{where} needs kappa= exactly when its K is a list of two or more matrices")
        return terms, h, A

    def size_hint(self, rows: Rows, span: float) -> float:
        terms, h, A = self._checked(rows.time[: rows.starts[1]], rows.ids[0])
        try:
            lu = sparse.linalg.splu(_polynomial(terms, self.kappa or 1.0).tocsc())
        except RuntimeError:
            raise ModelError(f"the custom process's K is singular for subject {rows.ids[0]}") from None
        normals = np.random.default_rng(0).standard_normal((len(h), 64))
        return float(1 / ((A @ lu.solve(np.sqrt(h / span)[:, None] * normals)).std() or 1.0))

    def elements(self, rows: Rows, span: float, step: float) -> Callable[[Floats], Elements]:
        built = map(self._checked, np.split(rows.time, rows.starts[1:-1]), rows.ids)
        K, h, A = zip(*built, strict=True)
        terms = [sparse.csr_array(sparse.block_diag(term)) for term in zip(*K, strict=True)]
        rest = np.concatenate(h) / span, sparse.csr_array(sparse.block_diag(A)), np.cumsum([0, *map(len, h)])
        return lambda rates: Elements(_polynomial(terms, rates.sum() / span), *rest)

    def simulate(self, rows: Rows, span: float, step: float, rates: Floats, draw: Callable[[Floats], Floats]) -> Floats:
        K, h, A, _ = self.elements(rows, span, step)(rates)
        return A @ sparse.linalg.splu(K.tocsc()).solve(draw(h))


def _polynomial(terms: Sequence[sparse.csr_array], kappa: float) -> sparse.csr_array:
    return sum((kappa**power * term for power, term in enumerate(terms[1:], 1)), terms[0])


PROCESSES: dict[str, type[Process]] = {
    process.name: process for process in (IntegratedRandomWalk, RandomWalk, Exponential, Matern, DampedOscillator)
}
