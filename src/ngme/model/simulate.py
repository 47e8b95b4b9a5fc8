"""Drawing responses from a model."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ngme.data.design import Rows
from ngme.model.model import Model, Units
from ngme_core.codes import Floats
from ngme_core.mixing import draw_mixing


def simulate_variation(
    rows: Rows, model: Model, units: Units, values: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """d'U + W(t) + Z for each row, in the response's unit."""
    layout, subject, theta = model.layout(), rows.subject, model.kernel_parameters(values, units)

    def mixing(part: str, h: Floats) -> Floats:
        return draw_mixing(model.parts[part].name, np.exp(theta[model.nu_slot(part)]), h, rng)

    def mixture(part: str, h: Floats, V: Floats | None = None) -> Floats:
        at, V = model.slots[part], mixing(part, h) if V is None else V
        return theta[at.mu] * (V - h) + np.exp(theta[at.log_sigma]) * np.sqrt(V) * rng.standard_normal(len(V))

    shared = mixing("noise", np.ones(len(rows.ids)))[subject] if model.noise.per_subject else None
    total = mixture("noise", np.ones(len(subject)), shared)
    if (log_scale := model.observed(rows, values, units).log_scale) is not None:
        total *= np.exp(log_scale)
    if layout.q:
        V = mixing("effects", np.ones(len(rows.ids)))[:, None]
        white = np.sqrt(V) * rng.standard_normal((len(V), layout.q))
        U = (V - 1) * theta[layout.skew] + white @ layout.root_of(theta).T
        total += (rows.D * U[subject]).sum(axis=1)
    for part, process in model.process_parts.items():
        rates = np.exp(theta[model.slots[part].log_rates])
        total += process.simulate(rows, units.span, units.steps[part], rates, partial(mixture, part))
    return units.y * total
