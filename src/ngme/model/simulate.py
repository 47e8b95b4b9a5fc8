"""Drawing responses and events from a model."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.model.joint import Joint
from ngme.model.kernel_rows import observed_at
from ngme.model.links import draw
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme.model.quadrature import Quadrature, interleaved
from ngme_core.codes import Cause, Floats, Ints, NodeDesign
from ngme_core.lanes import kernels
from ngme_core.mixing import draw_mixing

_EVENT_CELLS = 32  # in a follow-up. The signal is taken as constant within each.
_HALVINGS = 30  # of a cell, to find an event's time in it
_MOST_LOG_HAZARD = 300  # whose exponential is still far from overflow
_TINY = 1e-300  # stands for zero in a denominator


class _Draws(NamedTuple):
    """One draw of every random part, in the kernels' units."""

    noise: Floats  # (rows,)
    U: Floats  # (subjects, q)
    paths: list[Floats]  # of each process
    loadings: Floats  # (outcomes, processes)

    def variation(self, rows: Rows, at_rows: np.ndarray | slice = slice(None)) -> Floats:
        """Return d'U + W(t) + Z for each row. `at_rows` picks the rows from the times of the paths."""
        effects = (rows.D * self.U[rows.subject]).sum(axis=1)
        processes = sum(self.loadings[rows.outcome, i] * path[at_rows] for i, path in enumerate(self.paths))
        return self.noise + effects + processes


class _Sampler:
    """Draws the random parts of a model with these natural values."""

    def __init__(self, model: Model, units: Units, values: Mapping[str, float], rng: np.random.Generator) -> None:
        self._model = model
        self._units = units
        self._values = values
        self._rng = rng
        self.theta = model.kernel_parameters(values, units)

    def draw(self, rows: Rows, path_times: Rows) -> _Draws:
        """Return the noise and the effects of `rows`, and the processes at the times of `path_times`."""
        noise = self._noise(rows)
        U = self._effects(len(rows.ids))
        paths = [self._path(part, path_times) for part in self._model.process_parts]
        return _Draws(noise, U, paths, self._model.loadings(self.theta))

    def _mixing(self, part: str, h: Floats) -> Floats:
        """Return a V for each h."""
        nu = np.exp(self.theta[self._model.nu_slot(part)])
        return draw_mixing(self._model.parts[part].name, nu, h, self._rng)

    def _mixture(self, part: str, h: Floats, V: Floats | None = None) -> Floats:
        """Return mu (V - h) + sigma sqrt(V) N for each h, with a fresh V unless one is given."""
        if V is None:
            V = self._mixing(part, h)
        slots = self._model.slots[part]
        mu = self.theta[slots.mu]
        sigma = np.exp(self.theta[slots.log_sigma])
        normals = self._rng.standard_normal(len(V))
        return mu * (V - h) + sigma * np.sqrt(V) * normals

    def _noise(self, rows: Rows) -> Floats:
        """A response that is not continuous has none; see `with_discrete_draws`."""
        noise = np.zeros(len(rows.y))
        for outcome, (part, family) in enumerate(self._model.noise_parts.items()):
            if part not in self._model.parts:
                continue
            is_own = rows.outcome == outcome
            subject = rows.subject[is_own]
            V = None
            if family.per_subject:
                V = self._mixing(part, np.ones(len(rows.ids)))[subject]
            noise[is_own] = self._mixture(part, np.ones(len(subject)), V)
        log_scale = observed_at(rows, self._model, self._units, self._values).log_scale
        if log_scale is not None:
            noise *= np.exp(log_scale)
        return noise

    def _effects(self, subjects: int) -> Floats:
        """Return U = mu (V - 1) + sqrt(V) root N for each subject."""
        layout = self._model.layout()
        if not layout.q:
            return np.empty((subjects, 0))
        V = self._mixing("effects", np.ones(subjects))[:, None]
        normals = self._rng.standard_normal((subjects, layout.q))
        root = layout.root_of(self.theta)
        return (V - 1) * self.theta[layout.skew] + np.sqrt(V) * normals @ root.T

    def _path(self, part: str, times: Rows) -> Floats:
        process = self._model.process_parts[part]
        rates = np.exp(self.theta[self._model.slots[part].log_rates])
        step = self._units.steps[part]
        return process.simulate(times, self._units.span, step, rates, draw=partial(self._mixture, part))


def with_discrete_draws(
    y: Floats, rows: Rows, model: Model, values: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """Return simulated responses, from `y` that has only the signal in the rows of a discrete outcome."""
    y = y + (0 if rows.offset is None else rows.offset)
    trials = np.ones(len(y)) if rows.trials is None else rows.trials
    for number, outcome in enumerate(model.outcomes):
        if outcome.response.is_discrete:
            is_own = (rows.outcome == number) & ~np.isnan(y)
            beta = np.array([values[outcome.prefixed(name)] for name in outcome.fixed_names])
            dispersion = values[outcome.dispersion] if outcome.dispersion else np.inf
            drawn = draw(outcome.response, beta, dispersion, y[is_own], trials[is_own], rng)
            y[is_own] = outcome.response.as_numbers(drawn)
    return y


def simulate_variation(
    rows: Rows, model: Model, units: Units, values: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """Return a draw of d'U + W(t) + Z for each row, in the response's unit."""
    draws = _Sampler(model, units, values, rng).draw(rows, path_times=rows)
    return units.y_of(rows.outcome) * draws.variation(rows)


def simulate_events(
    rows: Rows, joint: Joint, values: Mapping[str, float], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw from a joint model.

    It returns d'U + W(t) + Z for each row; and for each subject `FollowUp.happened` by their end, and the time at
    which their follow-up then ends. Given the signals, each cause draws its own time, and the first counts.
    """
    model = joint.model
    follow_up = follow_up_of(rows)
    edges = np.linspace(follow_up.entry, follow_up.end, _EVENT_CELLS + 1, axis=1)
    subjects = np.arange(len(edges))
    path_times, is_edge = interleaved(rows, subjects.repeat(_EVENT_CELLS + 1), edges.ravel())
    sampler = _Sampler(model, joint.units, values, rng)
    draws = sampler.draw(rows, path_times)

    cells = _cells(edges, len(model.causes))
    design = joint.node_design(rows, cells)
    signals = _signals(joint, cells, design, draws, [path[is_edge].reshape(edges.shape) for path in draws.paths])

    times = np.empty((len(subjects), len(model.causes)))
    for number, (hazard, cause) in enumerate(zip(model.causes, joint.causes(rows), strict=True)):
        theta = model.cause_parameters(number, values, joint.units)
        log_hazard = theta[hazard.intercepts][cause.stratum[cells.subject]] + design.W[:, number]
        log_hazard += signals[:, list(cause.links)] @ theta[hazard.of_links]
        happens, cell, share = _first_events(cause, theta[hazard.of_baseline], design, log_hazard, rng)
        times[:, number] = np.where(happens, cells.low[cell] + share * (cells.high - cells.low)[cell], np.inf)

    is_first = np.arange(len(model.causes)) == times.argmin(axis=1)[:, None]
    happened = is_first & np.isfinite(times)
    end = np.minimum(times.min(axis=1), follow_up.end)
    return joint.units.y_of(rows.outcome) * draws.variation(rows, ~is_edge), happened.astype(float), end


def _cells(edges: Floats, causes: int) -> Quadrature:
    """Return a node in the middle of each cell between the edges (subjects, cells + 1)."""
    subject = np.arange(len(edges)).repeat(_EVENT_CELLS)
    low = edges[:, :-1].ravel()
    high = edges[:, 1:].ravel()
    middle = (low + high) / 2
    return Quadrature(subject, middle, low, high, events=np.zeros((len(low), causes)), known_at=middle)


def _signals(joint: Joint, cells: Quadrature, design: NodeDesign, draws: _Draws, paths: list[Floats]) -> Floats:
    """Return each link's value or rate in each cell (cells, links). `paths` are at the cells' edges."""
    widths = np.maximum(cells.high - cells.low, _TINY)
    signals = design.offset + np.einsum("nlq,nq->nl", design.D, draws.U[cells.subject])
    for link, (outcome, derivative) in enumerate(joint.model.links):
        for process, loading, W in zip(joint.model.processes, draws.loadings[outcome], paths, strict=True):
            if derivative == 0:
                signals[:, link] += loading * (W[:, :-1] + W[:, 1:]).ravel() / 2
            elif process.order > 1:  # a rough process has no rate
                signals[:, link] += loading * joint.units.span * np.diff(W).ravel() / widths
    return signals


def _first_events(
    cause: Cause, b: Floats, design: NodeDesign, log_hazard: Floats, rng: np.random.Generator
) -> tuple[np.ndarray, Ints, Floats]:
    """Return whether each subject has the event, in which cell, and after what share of that cell.

    It happens when the cumulative hazard reaches an exponential draw. `b` are the parameters of the baselines.
    """
    baseline_mass = partial(kernels.baseline_masses, cause.baselines, b)
    start = design.low
    stop = design.high
    relative_hazard = np.exp(np.minimum(log_hazard, _MOST_LOG_HAZARD))
    masses = baseline_mass(cause.stratum.repeat(_EVENT_CELLS), start, stop)
    in_cell = (masses * relative_hazard).reshape(-1, _EVENT_CELLS)
    before_cell = np.cumsum(np.pad(in_cell[:, :-1], ((0, 0), (1, 0))), axis=1)
    threshold = rng.exponential(size=(len(in_cell), 1))
    happened = in_cell.sum(axis=1) > threshold[:, 0]
    cells_survived = (before_cell[:, 1:] < threshold).sum(axis=1)
    cell = np.arange(len(in_cell)) * _EVENT_CELLS + cells_survived

    # Bisection, for the share of that cell which holds the rest of the baseline's mass.
    hazard_left = (threshold - before_cell).ravel()[cell]
    mass_left = hazard_left / relative_hazard[cell].clip(_TINY)
    cell_start = start[cell]
    cell_width = stop[cell] - cell_start
    share = np.full(len(cell), 0.5)
    for halving in range(2, _HALVINGS):
        mass = baseline_mass(cause.stratum, cell_start, cell_start + share * cell_width)
        share += np.sign(mass_left - mass) / 2**halving
    return happened, cell, share
