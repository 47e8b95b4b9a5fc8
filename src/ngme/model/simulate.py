"""Drawing responses from a model."""

import numpy as np

from ngme.data.design import Rows
from ngme.model.model import LOG_NU, LOG_SIGMA, MU, Model, Units
from ngme_core.codes import LOG_KAPPA, Floats, Layout
from ngme_core.mixing import draw_mixing


def simulate_variation(rows: Rows, model: Model, units: Units, theta: Floats, rng: np.random.Generator) -> Floats:
    """d'U + W(t) + Z for each row, in the response's unit. `theta` is `model.kernel_parameters`."""
    layout, subject = Layout(0, rows.D.shape[1]), rows.subject

    def mixing(part: str, h: Floats) -> Floats:
        return draw_mixing(model.parts[part].code, np.exp(theta[LOG_NU[part]]), h, rng)

    def mixture(part: str, V: Floats, h: Floats | float) -> Floats:
        return theta[MU[part]] * (V - h) + np.exp(theta[LOG_SIGMA[part]]) * np.sqrt(V) * rng.standard_normal(len(V))

    shared = model.noise.per_subject
    V = mixing("noise", np.ones(len(rows.ids) if shared else len(subject)))
    total = mixture("noise", V[subject] if shared else V, 1.0)
    if layout.q:
        V = mixing("effects", np.ones(len(rows.ids)))[:, None]
        U = (V - 1) * theta[layout.skew] + np.sqrt(V) * rng.standard_normal((len(V), layout.q)) @ layout.root_of(
            theta
        ).T
        total += (rows.D * U[subject]).sum(axis=1)
    if model.process:
        kappa = float(np.exp(theta[LOG_KAPPA]))
        total += model.process.simulate(
            rows, units.span, units.step, kappa, lambda h: mixture("process", mixing("process", h), h)
        )
    return units.y * total
