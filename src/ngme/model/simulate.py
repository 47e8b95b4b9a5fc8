"""Drawing responses from a model."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.model.joint import Joint
from ngme.model.model import Model, Units
from ngme.model.quadrature import Quadrature, carriers, interleaved
from ngme_core.codes import Floats
from ngme_core.lanes import kernels
from ngme_core.mixing import draw_mixing

_EVENT_CELLS = 32  # in a follow-up. The signal is taken as constant within each.
_HALVINGS = 30  # of a cell, to find an event's time in it


class _Drawn(NamedTuple):
    """In the kernels' units."""

    noise: Floats
    U: Floats
    processes: list[Floats]

    def total(self, rows: Rows, own: np.ndarray | slice = slice(None)) -> Floats:
        """`own` are the rows among the processes' times."""
        return self.noise + (rows.D * self.U[rows.subject]).sum(axis=1) + sum(W[own] for W in self.processes)


def _draw(
    rows: Rows, times: Rows, model: Model, units: Units, values: Mapping[str, float], rng: np.random.Generator
) -> _Drawn:
    """The noise of `rows`, and the processes at `times`."""
    layout, subject, theta = model.layout(), rows.subject, model.kernel_parameters(values, units)

    def mixing(part: str, h: Floats) -> Floats:
        return draw_mixing(model.parts[part].name, np.exp(theta[model.nu_slot(part)]), h, rng)

    def mixture(part: str, h: Floats, V: Floats | None = None) -> Floats:
        at, V = model.slots[part], mixing(part, h) if V is None else V
        return theta[at.mu] * (V - h) + np.exp(theta[at.log_sigma]) * np.sqrt(V) * rng.standard_normal(len(V))

    shared = mixing("noise", np.ones(len(rows.ids)))[subject] if model.noise.per_subject else None
    noise = mixture("noise", np.ones(len(subject)), shared)
    if (log_scale := model.observed(rows, values, units).log_scale) is not None:
        noise *= np.exp(log_scale)
    V = mixing("effects", np.ones(len(rows.ids)))[:, None] if layout.q else np.ones((len(rows.ids), 1))
    U = (V - 1) * theta[layout.skew] + np.sqrt(V) * rng.standard_normal((len(V), layout.q)) @ layout.root_of(theta).T
    processes = []
    for part, process in model.process_parts.items():
        rates = np.exp(theta[model.slots[part].log_rates])
        processes.append(process.simulate(times, units.span, units.steps[part], rates, partial(mixture, part)))
    return _Drawn(noise, U, processes)


def simulate_variation(
    rows: Rows, model: Model, units: Units, values: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """d'U + W(t) + Z for each row, in the response's unit."""
    return units.y * _draw(rows, rows, model, units, values, rng).total(rows)


def simulate_events(
    rows: Rows, joint: Joint, values: Mapping[str, float], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The same, and for each subject whether the event happens by their end, and when the follow-up then ends."""
    model, units, hazard, follow_up = joint.model, joint.units, joint.model.event, follow_up_of(rows)
    assert hazard and units.event
    edges = np.linspace(follow_up.entry, follow_up.end, _EVENT_CELLS + 1, axis=1)
    everyone, knots = np.arange(len(edges)), hazard.kernel_knots(units.event)
    times, added = interleaved(rows, everyone.repeat(_EVENT_CELLS + 1), edges.ravel())
    drawn, subject = _draw(rows, times, model, units, values, rng), everyone.repeat(_EVENT_CELLS)

    low, high, middle = edges[:, :-1].ravel(), edges[:, 1:].ravel(), (edges[:, :-1] + edges[:, 1:]).ravel() / 2
    numbers = joint.numbers(rows, Quadrature(subject, middle, low, high, 0 * low, carriers(rows, subject, middle)))
    theta = model.kernel_parameters(values, units)[model.layout().event]
    gamma, alpha, b = np.split(theta, [1 + len(hazard.covariates), hazard.coefficients.stop])
    eta = (joint.covariates(rows) @ gamma)[subject]
    for order, size, link in zip(hazard.derivatives, alpha, np.split(numbers[:, 3:], len(alpha), axis=1), strict=True):
        eta += size * (link[:, 0] + (link[:, 1:] * drawn.U[subject]).sum(axis=1))
        for process, W in zip(model.processes, drawn.processes, strict=True):
            W = W[added].reshape(edges.shape)
            if order == 0:
                eta += size * (W[:, :-1] + W[:, 1:]).ravel() / 2
            elif process.order > 1:
                eta += size * units.span * np.diff(W).ravel() / np.maximum(high - low, 1e-300)

    start, stop, relative = numbers[:, 0].copy(), numbers[:, 1].copy(), np.exp(np.minimum(eta, 300))
    own = (kernels.baseline_masses(knots, b, start, stop) * relative).reshape(len(edges), -1)
    before, fatal = np.cumsum(np.pad(own[:, :-1], ((0, 0), (1, 0))), axis=1), rng.exponential(size=(len(edges), 1))
    cell = everyone * _EVENT_CELLS + (before[:, 1:] < fatal).sum(axis=1)
    happened, left = own.sum(axis=1) > fatal[:, 0], (fatal - before).ravel()[cell] / relative[cell].clip(1e-300)
    start, share = start[cell], np.full(len(cell), 0.5)
    for halving in range(2, _HALVINGS):
        mass = kernels.baseline_masses(knots, b, start, start + share * (stop[cell] - start))
        share += np.sign(left - mass) / 2**halving
    end = np.where(happened, low[cell] + share * (high - low)[cell], follow_up.end)
    return units.y * drawn.total(rows, ~added), happened * 1.0, end
