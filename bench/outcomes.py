"""What a second outcome and a second cause cost on the simulated renal cohort, and Gaussian markers beside glmmTMB."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import alone, converged, in_turns, table, timed
from peers import in_r

import ngme

SUBJECTS = 22_910
SEEDS = 3
TERMS = "sex + bage + fu + pwl + (1 | id)"
WALK = ngme.IntegratedRandomWalk("fu", "nig")
ONE = {"formula": f"a ~ {TERMS}", "process": WALK, "noise": "nig"}
OWN = ONE | {"formula": {"a": f"a ~ {TERMS}", "b": f"b ~ {TERMS}"}}
SHARED = OWN | {"process": None, "shared": WALK}
ANY_CAUSE = ngme.Event("died ~ sex", end="end")
TWO_CAUSES = {name: ngme.Event(f"{name} ~ sex", end="end") for name in ("death", "dialysis")}
DIALYSIS_SHARE = 0.4  # of the events


def _truth(shared: bool) -> dict[str, float]:
    """Both outcomes follow the renal model, with correlated intercepts."""
    values = {"effects.corr[a.Intercept,b.Intercept]": 0.5}
    for outcome in "ab":
        for name, value in ngme.datasets.RENAL_TRUTH.items():
            if name.startswith("effects"):
                values[f"effects.sd[{outcome}.Intercept]"] = value
            elif shared and name.startswith("process"):
                values[name.replace("process", "shared")] = value
            else:
                values[f"{outcome}.{name}"] = value
    return values | ({"b.loading": 0.8} if shared else {})


def _drawn(visits: pd.DataFrame, model: dict[str, Any]) -> pd.DataFrame:
    held = ngme.fit(data=visits, **model, fixed=_truth(shared="shared" in model))
    return visits.assign(**held.simulate(seed=1))


def same_days(subjects: int, model: dict[str, Any] = OWN) -> pd.DataFrame:
    visits = ngme.datasets.simulate_renal(subjects)
    return _drawn(visits.assign(a=visits["egfr"], b=visits["egfr"]), model)


def other_days(subjects: int) -> pd.DataFrame:
    """The second outcome has as many rows, each midway between two of the first's."""
    first = ngme.datasets.simulate_renal(subjects)
    gap = first.groupby("id")["fu"].diff(-1).abs().fillna(0.1) / 2
    second = first.assign(fu=first["fu"] + gap, pwl=first["pwl"] + gap * (first["pwl"] > 0))
    return _drawn(pd.concat([first.assign(a=first["egfr"]), second.assign(b=first["egfr"])], ignore_index=True), OWN)


def with_causes(subjects: int) -> pd.DataFrame:
    """Some of the events are dialysis, by chance. The second outcome is another draw of the renal model."""
    data = ngme.datasets.simulate_renal(subjects, events=True)
    is_dialysis = (np.random.default_rng(0).random(subjects + 1) < DIALYSIS_SHARE)[data["id"]]
    data = data.assign(a=np.log(data["egfr"]), death=data["died"] * ~is_dialysis, dialysis=data["died"] * is_dialysis)
    return data.assign(b=ngme.fit(data=data, **ONE, fixed=ngme.datasets.RENAL_TRUTH).simulate(seed=1))


class Case(NamedTuple):
    data: Callable[[int], pd.DataFrame]
    model: dict[str, Any]
    subjects: int = SUBJECTS
    beside: int = 1  # the row of the table with which it is compared


def _fit_file(path: str, model: dict[str, Any], seed: int) -> tuple[float, int]:
    data = pd.read_pickle(path)
    seconds, fit = timed(lambda: converged(ngme.fit(data=data, **model, seed=seed, progress=False)))
    return seconds, fit._state.estimate.sweeps


def _measure(cases: dict[str, Case]) -> dict[str, np.ndarray]:
    """Each case's mean seconds, sweeps and GB. They take turns, each in a new process."""
    runs: dict[str, list[list[float]]] = {name: [] for name in cases}
    with tempfile.TemporaryDirectory() as folder:
        for number, case in enumerate(cases.values()):
            case.data(case.subjects).to_pickle(f"{folder}/{number}")
        for seed in range(SEEDS):
            for number, (name, case) in enumerate(cases.items()):
                result, memory = alone(_fit_file, f"{folder}/{number}", case.model, seed)
                runs[name].append([*result, memory])
    return {name: np.mean(repeats, axis=0) for name, repeats in runs.items()}


def table_of(cases: dict[str, Case]) -> str:
    measured = _measure(cases)
    lines = []
    for number, (name, case) in enumerate(cases.items(), start=1):
        seconds, sweeps, memory = measured[name]
        other_seconds, other_sweeps, _ = list(measured.values())[case.beside - 1]
        ratios = [case.beside, f"{seconds / other_seconds:.2f}", f"{sweeps / other_sweeps:.2f}"]
        lines.append([number, name, f"{seconds:.1f}", f"{memory:.2f}", *(ratios if number > 1 else [""] * 3)])
    return table(["row", "fit", "s", "GB", "beside row", "times its time", "times its sweeps"], lines)


def second_outcome() -> str:
    cases = {
        "one outcome": Case(same_days, ONE),
        "two, each with its own walk": Case(same_days, OWN),
        "the same, measured on different days": Case(other_days, OWN),
        "two, with one shared walk": Case(partial(same_days, model=SHARED), SHARED),
        "two with their own walks, in ten times the cohort": Case(same_days, OWN, 10 * SUBJECTS, beside=2),
    }
    return table_of(cases)


def second_cause() -> str:
    cases = {
        "one cause": Case(with_causes, ONE | {"event": ANY_CAUSE}),
        "two causes": Case(with_causes, ONE | {"event": TWO_CAUSES}),
        "two causes and two outcomes": Case(with_causes, OWN | {"event": TWO_CAUSES}, beside=2),
        "two causes, in ten times the cohort": Case(with_causes, ONE | {"event": TWO_CAUSES}, 10 * SUBJECTS, beside=2),
    }
    return table_of(cases)


def beside_glmmtmb() -> str:
    """The markers of pbcseq, each with a random slope. glmmTMB gets them in long form."""
    data = ngme.datasets.pbcseq().eval("t = day / 365.25").eval("x = 1 * (trt == 1)")
    data = data.assign(logbili=np.log(data["bili"]), logchol=np.log(data["chol"]))
    call = "glmmTMB(y ~ 0 + marker + marker:(t + x) + (0 + marker + marker:t | id), d, dispformula = ~ 0 + marker)"
    lines = []
    for markers in (["logbili", "albumin"], ["logbili", "albumin", "logchol"]):
        fit = partial(ngme.fit, {marker: f"{marker} ~ t + x + (t | id)" for marker in markers}, data)
        long = data.melt(["id", "t", "x"], markers, var_name="marker", value_name="y").dropna()
        ours = []
        theirs = []
        for _ in range(SEEDS):
            ours.append(in_turns([fit], 5)[0])
            theirs.append(in_r("glmmTMB", call, long))
        if theirs[0] is None:
            return "glmmTMB is not installed."
        seconds = np.median([run[0] for run in theirs])
        _, loglik, name = theirs[0]
        ratio = np.median(ours) / seconds
        lines.append([len(markers), name, f"{seconds:.2f}", f"{ratio:.3f}", f"{converged(fit()).llf - loglik:+.3f}"])
    return table(["markers", "package", "its seconds", "ngme's time over its", "ngme's `llf` less its"], lines)
