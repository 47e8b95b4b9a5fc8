"""A process of your own: each subject has a seasonal pattern that repeats every year. Needs the extra `cholmod`.

The data are simulated.
"""

import numpy as np
import pandas as pd
from scipy import sparse

import ngme

NODES = 12


def seasonal(times):
    """kappa² - d²/dt² on a circle of one year. K is not banded, because December is next to January."""
    width = 1 / NODES
    ring = sparse.csr_array(np.roll(np.eye(NODES), 1, axis=1))
    stiffness = (2 * sparse.eye_array(NODES) - ring - ring.T) / width
    mass = width * sparse.eye_array(NODES)
    distance = np.abs((times[:, None] / width - np.arange(NODES) + NODES / 2) % NODES - NODES / 2)
    hats = sparse.csr_array(np.maximum(1 - distance, 0))
    return [stiffness, 0 * mass, mass], np.full(NODES, width), hats  # K = stiffness + kappa² mass


rng = np.random.default_rng(0)
data = pd.DataFrame({"id": np.repeat(np.arange(80), 25), "years": rng.uniform(0, 4, 2000), "y": rng.normal(size=2000)})
model = {"process": ngme.CustomProcess("years", seasonal, kappa=3.0), "groups": "id", "solver": "cholmod"}
truth = {"Intercept": 5, "process.sigma": 20, "process.kappa": 5, "noise.sigma": 0.4}
data["y"] = ngme.fit("y ~ 1", data, fixed=truth, **model).simulate(seed=1)
print(ngme.fit("y ~ 1", data, **model).summary(), f"\nThe truth: {truth}", sep="\n")
