"""Draws the pictures that are kept in docs/figures, so that the Markdown shows them too."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ngme
from ngme.model.density import density

FOLDER = Path(__file__).resolve().parent.parent / "figures"
BLUE, RED, GREY = "#1f4e79", "#c0392b", "#777777"


def two_patients() -> plt.Figure:
    data = ngme.datasets.pbcseq().assign(years=lambda frame: frame["day"] / 365.25)
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    cases = [
        ("albumin", "albumin", 150, "albumin, g/dl", "One wild result: ngme sets it aside"),
        ("log(bili)", "bili", 116, "bilirubin, mg/dl", "A real change: ngme follows once it is confirmed"),
    ]
    for axes, (response, column, subject, unit, title) in zip(panels, cases, strict=True):
        own = data[data["id"] == subject]
        for label, family, colour in (("Gaussian model", "normal", RED), ("ngme", ngme.NIG(skew=False), BLUE)):
            walk = ngme.IntegratedRandomWalk("years", family)
            fit = ngme.fit(f"{response} ~ years + (1 | id)", data, process=walk, noise=family)
            band = fit.predict(own, "nowcast", scale="original", particles=2**14)
            axes.fill_between(own["years"], band["lower"], band["upper"], color=colour, alpha=0.15, lw=0)
            axes.plot(own["years"], band["median"], color=colour, label=label)
            surprises = (~fit.diagnostics(particles=2**13)["pit"].between(0.0005, 0.9995)).sum()
            print(f"{response}, {label}: {surprises} results outside their 99.9% forecast intervals")
        axes.plot(own["years"], own[column], "o", color="black", ms=4, label="measured")
        axes.set(xlabel="years", ylabel=unit)
        axes.set_title(title, fontsize=11)
    panels[0].legend(frameon=False)
    return figure


def families() -> plt.Figure:
    x, normal = np.linspace(-6, 6, 601), ("Normal", ngme.Normal(), {})
    groups = {
        "A smaller ν gives heavier tails": [normal, *((f"NIG, ν = {nu}", ngme.NIG(), {"nu": nu}) for nu in (2, 0.2))],
        "Other families": [
            normal,
            ("GAL, ν = 1", ngme.GAL(), {"nu": 1}),
            ("t, ν = 3", ngme.StudentT(), {"nu": 3, "sigma": 3**-0.5}),
            ("Cauchy, σ = 0.4", ngme.Cauchy(), {"sigma": 0.4}),
        ],
        "μ gives skew": [normal, ("NIG, ν = 1, μ = −0.8", ngme.NIG(), {"nu": 1, "mu": -0.8, "sigma": 0.6})],
    }
    figure, grid = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
    for (plain, logged), (title, curves) in zip(grid.T, groups.items(), strict=True):
        for (label, family, shape), colour in zip(curves, (GREY, BLUE, RED, "#d68910"), strict=False):
            for axes in (plain, logged):
                axes.plot(x, density(family, x, **shape), color=colour, label=label)
        plain.set(title=title, ylim=(0, 1.3))
        plain.legend(frameon=False, fontsize=8, loc="upper left")
        logged.set(yscale="log", ylim=(1e-4, 1.5))
    grid[0, 0].set_ylabel("density")
    grid[1, 0].set_ylabel("the same on a log scale")
    return figure


def paths() -> plt.Figure:
    times, count = np.linspace(0, 10, 300), 4
    data = pd.DataFrame({"id": np.arange(count).repeat(len(times)), "t": np.tile(times, count), "y": 0.0})
    kinds = {
        "IntegratedRandomWalk": (ngme.IntegratedRandomWalk, {}),
        "RandomWalk": (ngme.RandomWalk, {}),
        "Exponential": (ngme.Exponential, {"process.kappa": 1}),
        "Matern": (ngme.Matern, {"process.kappa": 1.5}),
        "DampedOscillator": (ngme.DampedOscillator, {"process.kappa": 0.3, "process.period": 2}),
    }
    figure, grid = plt.subplots(2, len(kinds), figsize=(10, 4.2), sharex=True, layout="constrained")
    drivers = {"Normal": ("normal", {}), "NIG, ν = 0.1": (ngme.NIG(skew=False), {"process.nu": 0.1})}
    for column, (title, (kind, rates)) in zip(grid.T, kinds.items(), strict=True):
        for axes, (driver, shape) in zip(column, drivers.values(), strict=True):
            values = {"process.sigma": 1, "noise.sigma": 0} | rates | shape
            model = ngme.fit("y ~ 0", data, groups="id", process=kind("t", driver), fixed=values)
            axes.plot(times, model.simulate(seed=2).to_numpy().reshape(count, -1).T, lw=1)
            axes.set_yticks([0])
        column[0].set_title(title, fontsize=10)
        column[1].set_xlabel("time")
    for axes, label in zip(grid[:, 0], drivers, strict=True):
        axes.set_ylabel(label)
    return figure


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw in (two_patients, families, paths):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=100)
