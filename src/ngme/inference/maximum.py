"""The maximum of the likelihood of independent subjects, by whichever optimiser suits the model."""

from collections.abc import Mapping

import numpy as np

from ngme.design.rows import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.inference.exact import fit_exactly
from ngme.inference.optimum import Optimum
from ngme.inference.progress import Tracker
from ngme.inference.rounding import rounding_of
from ngme.inference.starts import start_from_gaussian, starting_points, with_user_start
from ngme.inference.switching import Search
from ngme.model.coordinates import Coordinates
from ngme.spec import Control
from ngme_core.codes import Floats


def maximise(
    pool: Pool[Rows],
    cohort: Cohort,
    coords: Coordinates,
    start: Mapping[str, float],
    control: Control,
    tracker: Tracker,
) -> Optimum:
    """Return the maximum of the plain likelihood."""
    if coords.model.families.gaussian:
        return fit_exactly(cohort, coords, starting_points(coords, start), tracker)
    if coords.size == 0 and not cohort.is_exact(coords):  # everything is held, and no likelihood comes for free
        empty = np.empty((0, 0))
        return Optimum.without_noise(coords, np.empty(0), information=empty, meat=empty)
    search = Search(cohort, control, tracker, rounding_of(pool, coords.model))
    return search.run(coords, first_point(cohort, coords, start, tracker))


def first_point(cohort: Cohort, coords: Coordinates, start: Mapping[str, float], tracker: Tracker) -> Floats:
    """Return the start of a non-Gaussian fit: the user's values, and for the rest those of the Gaussian fit."""
    if set(coords.labels) <= set(start):
        return with_user_start(coords, np.zeros(coords.size), start)
    gaussian = coords.with_model(coords.model.as_gaussian())
    points = starting_points(gaussian, {})
    gaussian_z = points[0]
    if not coords.basis.robust:  # or else outliers would swamp the Gaussian fit
        gaussian_z = fit_exactly(cohort, gaussian, points, tracker, rough=True).z
    return with_user_start(coords, start_from_gaussian(coords, gaussian, gaussian_z), start)
