"""Likelihoods of discrete and rounded responses by brute force, with SciPy's distributions and none of ngme's."""

import numpy as np
from scipy import stats

LINKS = {"logit": stats.logistic, "probit": stats.norm}


def law(family, sigma, mu=0.0, nu=1.0):
    """The distribution of mu (V - 1) + sigma sqrt(V) N."""
    if family == "nig":
        delta = sigma * np.sqrt(nu)
        beta = mu / sigma**2
        return stats.norminvgauss(delta * np.sqrt(nu / sigma**2 + beta**2), delta * beta, loc=-mu, scale=delta)
    return {"normal": stats.norm(0, sigma), "t": stats.t(nu, 0, sigma), "cauchy": stats.cauchy(0, sigma)}[family]


def part_law(family, values, part):
    sigma, mu = ("sd[Intercept]", "mu[Intercept]") if part == "effects" else ("sigma", "mu")
    return law(family, values[f"{part}.{sigma}"], values.get(f"{part}.{mu}", 0.0), values.get(f"{part}.nu", 1.0))


def chances(response, link, values, y, signal, trials=None):
    """P(y | signal). Grades count from 1."""
    if response == "poisson":
        return stats.poisson.pmf(y, np.exp(signal.clip(-300, 300)))
    if response == "negbin":
        size = values["dispersion"]
        return stats.nbinom.pmf(y, size, size / (size + np.exp(signal.clip(-300, 300))))
    if response == "binary":
        return stats.binom.pmf(y, 1 if trials is None else trials, LINKS[link].cdf(signal).clip(1e-100))
    cuts = np.array([-np.inf, *(value for name, value in values.items() if name.startswith("cut")), np.inf])
    y = np.asarray(y, int)
    return LINKS[link].cdf(cuts[y] - signal) - LINKS[link].cdf(cuts[y - 1] - signal)


def intercept_grid(effects, points=6001, reach=12.0):
    """Values of a random intercept that are dense in its core and go far out, and their prior masses."""
    s = np.linspace(-reach, reach, points)
    u = 2 * np.sinh(s)
    return u, effects.pdf(u) * 2 * np.cosh(s) * (s[1] - s[0])


def walk_filter(times, likelihoods, grid, sd, sigma):
    """log p(y) for a Normal intercept plus a Brownian motion. `likelihoods` has each row's on the even `grid`."""
    masses = stats.norm.pdf(grid, 0, sd) * (grid[1] - grid[0])
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(grid), grid[1] - grid[0])
    total = 0.0
    forecasts = []
    for gap, likelihood in zip(np.diff(times, prepend=times[0]), likelihoods, strict=True):
        masses = np.fft.irfft(np.fft.rfft(masses) * np.exp(-gap * (sigma * frequencies) ** 2 / 2), len(grid))
        forecasts.append(masses @ likelihood)
        total += np.log(forecasts[-1])
        masses = masses * likelihood / forecasts[-1]
    return total, forecasts
