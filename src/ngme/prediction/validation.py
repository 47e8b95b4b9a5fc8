"""Cross-validation by subject."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ngme.data.table import Table
from ngme.engine.pool import LocalPool
from ngme.engine.shard import Engine
from ngme.errors import ConvergenceWarning, DataError, ModelError
from ngme.inference.control import Control, whole_number
from ngme.inference.estimate import estimate
from ngme.model.model import Model
from ngme.prediction.diagnostics import one_step_scores
from ngme.prediction.predictor import Predictor
from ngme.prediction.query import Query


@dataclass(frozen=True)
class Recipe:
    """How a fit was asked for, so that it can be made again on other rows."""

    model: Model
    control: Control = Control()
    engine: Engine = Engine()


def cross_validate(table: Table, predictor: Predictor, query: Query, recipe: Recipe, folds: int) -> pd.DataFrame:
    """The design's levels and knots are those of the whole fit. Every estimate is made anew."""
    rows, whole = replace(predictor.encoder, cluster=None).rows(table), predictor.estimate
    if whole_number(folds, "folds", 2) > len(rows.ids):
        raise ModelError(f"{folds} folds need as many subjects, and there are {len(rows.ids)}")
    fold = np.random.default_rng(query.seed).permutation(len(rows.ids)) % folds
    held, scores = {name: whole.values[name] for name in whole.held}, []
    for number in range(folds):
        training = LocalPool(rows.take(np.flatnonzero(fold != number)))
        try:
            refit = estimate(
                training, recipe.model, held, {}, recipe.control, recipe.engine, whole.seed, predictor.progress
            )
        except DataError as error:
            raise DataError(f"without the subjects of fold {number}, {error}") from None
        if refit.failure:
            warnings.warn(
                f"the fit without fold {number} has not converged: {refit.failure}", ConvergenceWarning, stacklevel=2
            )
        positions = rows.position[fold[rows.subject] == number]
        scored = one_step_scores(table.take(positions), replace(predictor, estimate=refit), query)
        scores.append(scored.set_axis(positions[scored.index]).assign(fold=number))
    return pd.concat(scores)
