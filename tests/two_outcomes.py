"""Two outcomes, a and b, by dense algebra and brute force. Nothing here imports the product.

Each has a random intercept and no fixed effects. `values` and `families` use the product's names.
"""

import numpy as np
from oracles import covariance, prior
from scipy import special

OUTCOMES = ("a", "b")


def effects_covariance(values):
    sd = np.array([values[f"effects.sd[{name}.Intercept]"] for name in OUTCOMES])
    correlation = values["effects.corr[a.Intercept,b.Intercept]"]
    return np.outer(sd, sd) * [[1, correlation], [correlation, 1]]


def loadings(part, values):
    """Of one process, in a and in b."""
    if part == "shared":
        return np.array([1.0, values["b.loading"]])
    return np.array([part.startswith(f"{name}.") for name in OUTCOMES], float)


def signal_covariance(times, outcome, processes, values):
    """Of a Gaussian model. `processes` has the kind of each, by its part, and walks start at time 0."""
    total = effects_covariance(values)[np.ix_(outcome, outcome)]
    for part, kind in processes.items():
        scale = values[f"{part}.sigma"] * loadings(part, values)[outcome]
        total = total + np.outer(scale, scale) * covariance(kind, times, times, values.get(f"{part}.kappa", 1.0))
    return total


def noise_variances(outcome, values):
    return np.array([values[f"{name}.noise.sigma"] ** 2 for name in OUTCOMES])[outcome]


class HeavyTailed:
    """One subject whose processes are random walks from time 0. Each V is drawn from its prior."""

    def __init__(self, times, outcome, y, families, values, draws=60_000, seed=0):
        self.times, self.outcome, self.y = np.asarray(times), np.asarray(outcome), np.asarray(y)
        self.families, self.values = families, values
        self.knots = np.unique(np.append(0, times))
        self.h = {}
        self.V = {}
        rng = np.random.default_rng(seed)
        for part, family in families.items():
            h = np.diff(self.knots)
            if part == "effects":
                h = np.ones(1)
            elif part.endswith("noise"):
                h = np.ones(len(y))
            self.h[part] = h
            self.V[part] = np.broadcast_to(h, (draws, len(h)))
            if family != "normal":
                self.V[part] = prior(family, values[f"{part}.nu"], h).rvs((draws, len(h)), rng).clip(1e-100, 1e12)

    def signal(self, values):
        """Its mean (draws, rows) and covariance (draws, rows, rows), given V."""
        V = self.V["effects"]
        skew = np.array([values.get(f"effects.mu[{name}.Intercept]", 0) for name in OUTCOMES])
        mean = (V - 1) * skew[self.outcome]
        total = V[:, :, None] * effects_covariance(values)[np.ix_(self.outcome, self.outcome)]
        for part in self.families:
            if part.endswith(("process", "shared")):
                G = (self.times[:, None] >= self.knots[1:]) * loadings(part, values)[self.outcome, None]
                mean = mean + values.get(f"{part}.mu", 0) * (self.V[part] - self.h[part]) @ G.T
                total = total + values[f"{part}.sigma"] ** 2 * (self.V[part][:, None, :] * G) @ G.T
        return mean, total

    def condition(self, values, rows):
        """log p(y[rows] | V), and the signal's mean at every row given those and V."""
        mean, signal = self.signal(values)
        noise_V = np.where(self.outcome == 0, self.V["a.noise"], self.V["b.noise"])
        noise = noise_V * noise_variances(self.outcome, values)
        C = signal[:, rows][:, :, rows] + noise[:, rows, None] * np.eye(len(rows))
        error = self.y[rows] - mean[:, rows]
        solved = np.linalg.solve(C, error[:, :, None])[:, :, 0]
        logs = -0.5 * ((error * solved).sum(axis=1) + np.linalg.slogdet(2 * np.pi * C)[1])
        return logs, mean + np.einsum("nri,nr->ni", signal[:, rows], solved)

    def logs(self, values):
        return self.condition(values, np.arange(len(self.y)))[0]

    def loglik(self):
        """The estimate and its standard error."""
        logs = self.logs(self.values)
        return special.logsumexp(logs) - np.log(len(logs)), np.linalg.norm(special.softmax(logs))

    def mean_given(self, rows):
        logs, means = self.condition(self.values, rows)
        return special.softmax(logs) @ means

    def scores(self):
        """Each parameter's, with its standard error, by Fisher's identity."""
        logs = self.logs(self.values)
        weights = special.softmax(logs)
        found = {}
        for name, value in self.values.items():
            step = 1e-6
            part = name.removesuffix(".nu")
            if part == name:
                slopes = (self.logs(self.values | {name: value + step}) - logs) / step
            else:
                up, down = (prior(self.families[part], nu, self.h[part]) for nu in (value + step, value))
                slopes = (up.logpdf(self.V[part]) - down.logpdf(self.V[part])).sum(axis=1) / step
            mean = weights @ slopes
            found[name] = mean, np.sqrt(weights**2 @ (slopes - mean) ** 2)
        return found
