"""Is anything slower than in another checkout? Give the Python of its environment; the two take turns."""

import argparse
import json
import subprocess
import sys
import time

import numpy as np

import ngme

ROUNDS = 5


def workloads() -> dict[str, tuple[dict, int]]:
    """Each fit's arguments, and how often it is repeated. They use only what the first release had."""
    renal = ngme.datasets.simulate_renal(events=True)
    pbc = ngme.datasets.pbcseq().eval("years = day / 365.25")
    walk = ngme.IntegratedRandomWalk("fu", "nig")
    heavy = {"formula": ngme.datasets.RENAL_FORMULA, "data": renal, "process": walk, "noise": "nig"}
    slopes = {"formula": "log(bili) ~ years + (years | id)", "data": pbc}
    # A budget that neither can finish in makes their sweeps the same, which otherwise vary threefold with the seed.
    same_sweeps = ngme.Control(max_sweeps=500)
    return {
        "simulated renal cohort": (heavy, 1),
        "the same with an event, 500 sweeps": (
            heavy | {"event": ngme.Event("died ~ sex", end="end"), "control": same_sweeps},
            1,
        ),
        "the same, Gaussian random slope": ({"formula": "log(egfr) ~ sex + fu + (fu | id)", "data": renal}, 5),
        "pbcseq, Gaussian random slope": (slopes, 15),
        "the same with t noise": (slopes | {"noise": "t"}, 3),
        "the same, Gaussian with an event": (
            slopes | {"event": ngme.Event("status == 2 ~ age", end="futime / 365.25")},
            3,
        ),
    }


def measure() -> dict[str, float]:
    seconds = {}
    for name, (arguments, repeats) in workloads().items():
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            ngme.fit(**arguments, progress=False)
            times.append(time.perf_counter() - start)
        seconds[name] = min(times)
    return seconds


def _measure_in(python: str) -> dict[str, float]:
    return json.loads(subprocess.check_output([python, "-W", "ignore", __file__]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?", help="of the other checkout; without it, this one's seconds are printed")
    other = parser.parse_args().python
    if other is None:
        print(json.dumps(measure()))
        sys.exit()
    rounds = [(_measure_in(sys.executable), _measure_in(other)) for _ in range(ROUNDS)]
    for workload in rounds[0][0]:
        ours, theirs = np.median([[here[workload], there[workload]] for here, there in rounds], axis=0)
        print(f"{workload}: {ours:.3f} s, {ours / theirs:.2f} times the other's")
