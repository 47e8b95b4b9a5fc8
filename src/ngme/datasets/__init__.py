"""Example data: one real study, and a simulator of renal-like cohorts."""

from importlib import resources

import pandas as pd

from ngme.datasets.renal import RENAL_FORMULA, RENAL_TRUTH, simulate_renal

__all__ = ["RENAL_FORMULA", "RENAL_TRUTH", "pbcseq", "simulate_renal"]


def pbcseq() -> pd.DataFrame:
    """1,945 visits of 312 patients with primary biliary cirrhosis, from the Mayo Clinic trial.

    Real data (Murtaugh et al. 1994), as in R's package `survival` 3.5-3, under the LGPL (>= 2).

    Examples:
        >>> ngme.datasets.pbcseq().shape
        (1945, 19)
    """
    with resources.files(__name__).joinpath("pbcseq.csv").open() as file:
        return pd.read_csv(file)
