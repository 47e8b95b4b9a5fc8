"""Every benchmark, in one run. Leave the machine otherwise idle."""

import argparse

import analysis
import cluster
import discrete
import groups
import growth
import joint
import kernels
import outcomes
import peers
import rebuild
import reml
import sizes
from common import hardware, publish


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a CSV of a simulated renal cohort; by default ngme.datasets.simulate_renal()")
    parser.add_argument("--only", nargs="+", help="the names of some of the tables")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    options = parser.parse_args()
    sections = {
        "hardware": lambda: f"Hardware: {hardware()}.",
        "analysis": lambda: analysis.report(options.data),
        "start-up": analysis.start_up,
        "joint": joint.report,
        "second outcome": outcomes.second_outcome,
        "second cause": outcomes.second_cause,
        "markers": outcomes.beside_glmmtmb,
        "crossed": groups.beside_lme4,
        "mmrm": groups.beside_mmrm,
        "sites": groups.renal_in_sites,
        "discrete": discrete.beside_others,
        "large binary": discrete.large_binary,
        "quadrature": discrete.quadrature_and_sampling,
        "peers": lambda: peers.report(options.data),
        "reml": lambda: reml.report(options.data),
        "kernels": kernels.report,
        "growth": growth.larger_cohort,
        "shapes": growth.shapes,
        "subsampling": lambda: growth.subsampling(options.data),
        "wide files": sizes.wide_files,
        "wide designs": sizes.wide_designs,
        "interruption": sizes.interruption,
        "cluster": cluster.report,
        "rebuild": rebuild.report,
    }
    for name in options.only or sections:
        publish("benchmarks.md", name, sections[name](), options.write)


if __name__ == "__main__":
    main()
