"""Cross-validation by subject."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.assembly import rows_of
from ngme.design.rows import Rows
from ngme.engine.pool import LocalPool
from ngme.errors import ConvergenceWarning, DataError, ModelError, warn
from ngme.inference.estimate import Estimate
from ngme.inference.estimation import estimate_model
from ngme.inference.fitting import Recipe
from ngme.prediction.diagnostics import one_step_scores
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query
from ngme.spec import whole_number
from ngme.tables.table import Table
from ngme_core.codes import Ints


def deal_into_folds(subjects: int, folds: int, seed: int) -> Ints:
    """Return the fold of each subject."""
    if whole_number(folds, "folds", 2) > subjects:
        raise ModelError(f"{folds} folds need as many subjects, and there are {subjects}")
    return np.random.default_rng(seed).permutation(subjects) % folds


def refits(rows: Rows, predictor: Predictor, recipe: Recipe, fold_of_subject: Ints) -> Iterator[tuple[Rows, Estimate]]:
    """Yield each fold's rows, and the fit without them. The design's levels and knots are those of the whole fit."""
    rows = replace(rows, cluster=None)  # the refits need no robust errors
    for fold in range(fold_of_subject.max() + 1):
        training = rows.take(np.flatnonzero(fold_of_subject != fold))
        refit = _refit(training, predictor, recipe, fold)
        yield rows.take(np.flatnonzero(fold_of_subject == fold)), refit


def _refit(training: Rows, predictor: Predictor, recipe: Recipe, fold: int) -> Estimate:
    """Fit the model as it was asked for to the rows without one fold. Errors and warnings name that fold."""
    try:
        refit = estimate_model(
            LocalPool(training),
            recipe.model,
            held=predictor.flat.fitted.held_values,
            start={},
            control=recipe.control,
            engine=recipe.engine,
            seed=predictor.estimate.seed,
            progress=predictor.progress,
        )
    except DataError as error:
        raise DataError(f"without the subjects of fold {fold}, {error}") from None
    if refit.failure:
        message = f"the fit without fold {fold} has not converged: {refit.failure}"
        warn(message, ConvergenceWarning)
    return refit


def cross_validate(table: Table, predictor: Predictor, query: Query, recipe: Recipe, folds: int) -> pd.DataFrame:
    """Return the `one_step_scores` of each row under the fit without its subject's fold, and that fold's number."""
    rows = rows_of(table, predictor.design)
    fold_of_subject = deal_into_folds(len(rows.ids), folds, query.seed)
    subject = rows.subject_in(predictor.design.labels_in(table))
    fold_of_row = np.where(subject < 0, -1, fold_of_subject[subject])

    by_fold = []
    for fold, (left_out, refit) in enumerate(refits(rows, predictor, recipe, fold_of_subject)):
        if query.outcome not in left_out.outcome:
            continue
        # Only a hazard has any use for the rows that measure nothing.
        positions = np.flatnonzero(fold_of_row == fold) if rows.follow_up else np.unique(left_out.position)
        scores = one_step_scores(table.take(positions), predictor.with_fit(refit), query)
        by_fold.append(scores.set_axis(positions[scores.index]).assign(fold=fold))
    return pd.concat(by_fold)
