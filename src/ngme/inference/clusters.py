"""The middle of the sandwich when subjects come in clusters, such as hospitals."""

import numpy as np

from ngme.data.design import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.errors import DataError
from ngme.inference.newton import Optimum
from ngme_core.banded import Run
from ngme_core.codes import Floats

# Of the fit's sweeps. Their noise then adds about 2% to a standard error whose own estimate is at the tolerance.
_SHARE, _LEAST_SWEEPS = 0.25, 200


def _labels(rows: Rows) -> set[str]:
    return set() if rows.cluster is None else set(rows.cluster)


def count_clusters(pool: Pool[Rows]) -> int:
    """0 if the user named none."""
    count = len(set().union(*pool.map(_labels)))
    if count == 1:
        raise DataError("every subject is in the same cluster, and robust errors need several")
    return count


def cluster_meat(cohort: Cohort, optimum: Optimum, sweeps: float) -> Floats:
    """The sum over clusters of S S', for each one's total score S. What is left of the whole score is taken off."""
    coords = optimum.coords
    run = Run() if cohort.is_exact(coords) else Run(max(int(_SHARE * sweeps / cohort.effort), _LEAST_SWEEPS))
    subjects, scores = cohort.cluster_scores(coords, optimum.z, run)
    scores = scores - np.outer(subjects / subjects.sum(), scores.sum(axis=0))
    return scores.T @ scores
