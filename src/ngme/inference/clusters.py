"""What the sandwich needs of clusters of subjects, such as hospitals: their scores, and their informations.

Both are in the optimiser's coordinates, at the estimate `z`; see model/coordinates.py.
"""

import math

import numpy as np
import pandas as pd

from ngme.design.follow_up import follow_up_of
from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.errors import DataError
from ngme.inference.exact import fit_exactly
from ngme.inference.progress import Tracker
from ngme.inference.starts import starting_points
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.codes import Floats

# A sampled model takes the clusters' scores in one more run. At this length, its Monte Carlo error inflates a robust
# standard error by about 2%.
_SWEEP_SHARE = 0.25  # of the fit's sweeps
_LEAST_SWEEPS = 200
_MOST_NUMBERS = 30_000_000  # in the informations of all clusters, of which the correction holds four copies


def _labels(rows: Rows) -> set[str]:
    return set() if rows.cluster is None else set(rows.cluster)


def count_clusters(pool: Pool[Rows]) -> int:
    """Return the number of clusters, which is 0 if the user named none."""
    count = len(set().union(*pool.map(_labels)))
    if count == 1:
        raise DataError("every subject is in the same cluster, and robust errors need several")
    return count


def can_correct(clusters: int, coords: Coordinates) -> bool:
    """Return whether there is anything for the small-sample correction to do, and it fits in memory."""
    return 0 < clusters * coords.size**2 <= _MOST_NUMBERS


def cluster_scores(cohort: Cohort, coords: Coordinates, z: Floats, fit_sweeps: float) -> Floats:
    """Return each cluster's total score (clusters, coordinates), less its share of what is left of the whole score."""
    run = Run(sweeps=0)  # an exact score needs none
    if not cohort.is_exact(coords):
        sweeps = int(_SWEEP_SHARE * fit_sweeps / cohort.sweep_cost)
        run = Run(sweeps=max(sweeps, _LEAST_SWEEPS))
    subjects, scores = cohort.cluster_scores(coords, z, run)
    return scores - np.outer(subjects / subjects.sum(), scores.sum(axis=0))


def cluster_informations(pool: Pool[Rows], cohort: Cohort, coords: Coordinates, z: Floats) -> Floats:
    """Return each cluster's information, roughly: (clusters, coordinates, coordinates).

    The correction needs only each cluster's share of it, so it may be off by a factor for each block of coordinates.
    The fixed effects count as in the Gaussian model, the noise's scale and the hazard's covariates as plain
    regressions, and any other parameter by the number of subjects.
    """
    subjects = _over_shards(pool.map(_subject_counts))
    informations = subjects[:, :, None] * np.eye(coords.size)
    informations[:, coords.fixed, coords.fixed] = _fixed_informations(cohort, coords, z)

    model = coords.model
    sigmas = [f"{part}.sigma" for part in model.noise_parts]
    free_scale_terms = [name for name in model.named("scale") if name in coords.labels]
    products = _over_shards(pool.map(_scale_products, coords))
    _fill_block(informations, coords, sigmas + free_scale_terms, products)

    for cause, hazard in enumerate(model.causes):
        products = _over_shards(pool.map(_hazard_products, coords, cause))
        _fill_block(informations, coords, model.named(hazard.name), products)
    return informations


def _fixed_informations(cohort: Cohort, coords: Coordinates, z: Floats) -> Floats:
    """Return X'C⁻¹X of each cluster, with the C of the Gaussian model.

    That model's score is linear in beta, so a whole step in each of its entries gives it exactly.
    """
    gaussian = coords.with_model(coords.model.as_gaussian())
    if coords.model.has_discrete:  # whose latent response has the fit's own scales
        z = gaussian.point_from(coords, z)
    elif not coords.model.families.gaussian:
        z = fit_exactly(cohort, gaussian, starting_points(gaussian, {}), Tracker(), rough=True).z
    steps = np.eye(coords.fixed.stop + 1, len(z), k=-1)  # none, and then one in each entry of beta
    by_point = []
    for point in z + steps:
        _, all_scores = cohort.cluster_scores(gaussian, point, Run())
        by_point.append(all_scores[:, coords.fixed])
    scores = np.stack(by_point, axis=1)
    informations = scores[:, :1] - scores[:, 1:]
    return (informations + informations.transpose(0, 2, 1)) / 2


def _fill_block(informations: Floats, coords: Coordinates, names: list[str], products: Floats) -> None:
    """Write a design's `_cross_products` into the rows and columns of its parameters.

    `names` has the parameter of each of the design's columns, and may go on with others. Held ones are left out.
    """
    width = math.isqrt(products.shape[1])
    matrices = products.reshape(-1, width, width)
    names = names[:width]
    free = [i for i, name in enumerate(names) if name in coords.labels]
    places = coords.index(names)
    rows, columns = np.ix_(places, places)
    informations[:, rows, columns] = matrices[:, free][:, :, free]


def _over_shards(by_shard: list[pd.DataFrame]) -> Floats:
    """Return the sum of the shards' rows for each cluster."""
    return pd.concat(by_shard).groupby(level=0).sum().to_numpy()


def _cross_products(design: Floats, clusters: np.ndarray) -> pd.DataFrame:
    """Return design' design of each cluster, flattened into one row."""
    blocks = []
    for column in design.T:
        products = pd.DataFrame(design * column[:, None])
        blocks.append(products.groupby(clusters).sum())
    return pd.concat(blocks, axis=1, ignore_index=True)


def _subject_counts(rows: Rows) -> pd.DataFrame:
    assert rows.cluster is not None
    return _cross_products(np.ones((len(rows.ids), 1)), rows.cluster)


def _scale_products(rows: Rows, coords: Coordinates) -> pd.DataFrame:
    """Return the `_cross_products` of the noises' log scales: an intercept for each sigma, and the free terms."""
    assert rows.cluster is not None
    intercepts = np.eye(len(coords.model.outcomes))[rows.outcome]
    terms = coords.model.centred_scale_terms(rows, coords.units) @ coords.basis.scale
    design = np.column_stack([intercepts, terms])
    return _cross_products(design, rows.cluster[rows.subject])


def _hazard_products(rows: Rows, coords: Coordinates, cause: int) -> pd.DataFrame:
    """Return the `_cross_products` of a cause's intercepts, and its standardised covariates at each subject's end."""
    assert rows.cluster is not None and coords.units.event
    hazard = coords.model.causes[cause]
    units = coords.units.event.causes[cause]
    follow_up = follow_up_of(rows)
    intercepts = np.eye(len(hazard.strata))[hazard.stratum_numbers(follow_up.strata[:, cause])]
    W = follow_up.covariates[cause].just_before(np.arange(len(rows.ids)), follow_up.end)
    return _cross_products(np.column_stack([intercepts, (W - units.centres) / units.scales]), rows.cluster)
