"""Further grouping factors beside lme4, repeated measures beside mmrm, and the simulated renal cohort in sites."""

import os
from functools import partial
from typing import Any

import numpy as np
import outcomes
import pandas as pd
from common import converged, in_turns, table
from outcomes import ONE, SEEDS, SUBJECTS, Case
from peers import in_r

import ngme

SITES = 50
SITE_SD = 0.1  # of log eGFR
TRIAL_SUBJECTS = 20_000
TRIAL_VISITS = 8
HEADER = ["data", "package", "its seconds", "ngme's time over its", "ngme's `llf` less its"]


def beside(label: str, ours: Any, package: str, call: str, data: pd.DataFrame, turns: int = SEEDS) -> list[Any]:
    """Return a row of the table. The two take turns, and each gets its median."""
    our_seconds = []
    theirs = []
    for _ in range(turns):
        our_seconds.append(in_turns([ours], 3)[0])
        theirs.append(in_r(package, call, data))
    if theirs[0] is None:
        return [label, f"{package} is not installed", "", "", ""]
    seconds = np.median([run[0] for run in theirs])
    _, loglik, name = theirs[0]
    ratio = np.median(our_seconds) / seconds
    share = "under 0.001" if ratio < 0.001 else f"{ratio:.3f}"
    return [label, name, f"{seconds:.2f}", share, f"{converged(ours()).llf - loglik:+.3f}"]


def beside_lme4() -> str:
    """The data are not in the repository. They are in extensions/ within the folder NGME_DATA."""
    formulas = {
        "star_all": "y ~ t + x + (t | id) + (1 | school)",
        "insteval": "y ~ x + (1 | id) + (1 | lecturer) + (1 | dept)",
    }
    lines = []
    for name, formula in formulas.items():
        path = f"{os.environ.get('NGME_DATA')}/extensions/{name}.csv.gz"
        if not os.path.exists(path):
            return f"{name} is not in the folder NGME_DATA."
        data = pd.read_csv(path)
        lines.append(beside(name, partial(ngme.fit, formula, data), "lme4", f"lmer({formula}, d, REML = FALSE)", data))
    return table(HEADER, lines)


def large_trial() -> pd.DataFrame:
    """Simulated, with 5% who drop out at each visit, and 5% of the other visits missed."""
    rng = np.random.default_rng(0)
    visits = np.arange(TRIAL_VISITS)
    sds = 1 + visits / 10
    covariance = np.outer(sds, sds) * (0.4 + 0.6 * 0.7 ** np.abs(visits[:, None] - visits))
    errors = rng.multivariate_normal(np.zeros(TRIAL_VISITS), covariance, TRIAL_SUBJECTS)
    data = pd.DataFrame(
        {"id": np.arange(TRIAL_SUBJECTS).repeat(TRIAL_VISITS), "visit": np.tile(visits, TRIAL_SUBJECTS)}
    )
    data = data.assign(base=rng.normal(size=TRIAL_SUBJECTS)[data["id"]], x=data["id"] % 2)
    data["y"] = 0.5 * data["base"] - 0.05 * data["x"] * data["visit"] + errors.ravel()
    last_visits = rng.geometric(0.05, TRIAL_SUBJECTS)[data["id"]]
    return data[(data["visit"] < last_visits) & (rng.random(len(data)) > 0.05)]


def beside_mmrm() -> str:
    """mmrm may be in another R than lme4. NGME_MMRM_R then names its Rscript."""
    data = large_trial()
    ours = partial(ngme.fit, "y ~ (base + x) * C(visit)", data, groups="id", repeated=ngme.Repeated("visit"), reml=True)
    call = "mmrm(y ~ (base + x) * visit + us(visit | id), transform(d, visit = factor(visit), id = factor(id)))"
    return table(HEADER, [beside(f"{len(data):,} simulated rows", ours, "mmrm", call, data)])


def in_sites(subjects: int) -> pd.DataFrame:
    """The renal cohort in sites of uneven size. `a` is without their effects, and `b` with them."""
    data = ngme.datasets.simulate_renal(subjects)
    rng = np.random.default_rng(0)
    sites = SITES * subjects // SUBJECTS
    site = rng.choice(sites, subjects + 1, p=rng.dirichlet(np.full(sites, 3)))[data["id"]]
    a = np.log(data["egfr"])
    return data.assign(site=site, a=a, b=a + SITE_SD * rng.normal(size=sites)[site])


def renal_in_sites() -> str:
    with_sites = ONE | {"formula": f"b ~ {outcomes.TERMS} + (1 | site)"}
    cases = {
        "without sites": Case(in_sites, ONE),
        f"in {SITES} sites": Case(in_sites, with_sites),
        "ten times the sites and subjects": Case(in_sites, with_sites, 10 * SUBJECTS, beside=2),
    }
    return outcomes.table_of(cases)
