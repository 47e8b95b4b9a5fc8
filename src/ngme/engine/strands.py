"""A chain in which each outcome is a strand of its own, for outcomes that only their random effects tie together."""

from dataclasses import replace

import numpy as np

from ngme.design.rows import Rows
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme_core.banded import StrandedChain
from ngme_core.codes import NORMAL, Floats, Ints, Observed
from ngme_core.strands import Portion, StrandRows


def has_strands(model: Model) -> bool:
    """Return whether the model has several outcomes, which are independent given Normal random effects."""
    families = model.families
    has_one_v = any(noise.per_subject for noise in families.noises)
    is_tied_otherwise = model.shared or model.causes or model.groupings
    return len(model.outcomes) > 1 and families.effects == NORMAL and not (has_one_v or is_tied_otherwise)


def stranded_chain(
    rows: Rows, model: Model, units: Units, threads: int, y: Floats, X: Floats, D: Floats, observed: Observed
) -> StrandedChain:
    """Return the chain of a model that `has_strands`. No column of X, D or S may mix those of different outcomes."""
    strands = [_strand(number, rows, model, units, y, X, D, observed) for number in range(len(model.outcomes))]
    return StrandedChain(strands, model.layout(X.shape[1] + observed.width), threads)


def _strand(
    number: int, rows: Rows, model: Model, units: Units, y: Floats, X: Floats, D: Floats, observed: Observed
) -> StrandRows:
    is_own = rows.outcome == number
    is_kept = is_own.copy()
    lacks_outcome = ~np.logical_or.reduceat(is_own, rows.first_rows)
    is_kept[rows.first_rows[lacks_outcome]] = True  # as a row with no response
    kept = np.flatnonzero(is_kept)

    # Only what a mesh needs. A walk starts at the subject's first row of any outcome.
    origin = rows.time[rows.first_rows] if rows.origin is None else rows.origin
    timed = replace(rows, time=rows.time[kept], starts=np.searchsorted(kept, rows.starts), origin=origin)
    mesh = model.alone(number).mesh(timed, units)

    fixed = _columns_in(X if observed.half_slopes is None else np.hypot(X, observed.half_slopes), is_own)
    scale = np.empty(0, np.int64) if observed.S is None else _columns_in(observed.S, is_own)
    own = observed.take(kept)
    own_observed = Observed(
        S=None if own.S is None else own.S[:, scale],
        log_scale=own.log_scale if model.outcomes[number].scale_columns else None,
        side=own.side if own.side is not None and own.side[is_own[kept]].any() else None,
        half=own.half,
        half_slopes=None if own.half_slopes is None else own.half_slopes[:, fixed],
    )
    portion = Portion(
        linear=np.append(fixed, X.shape[1] + scale),
        effects=model.columns[number].D,
        processes=tuple(i for i, owner in enumerate(model.owners.values()) if owner == number),
        noise=number,
    )
    own_y = np.where(is_own, y, np.nan)[kept]
    return StrandRows(mesh, own_y, X[np.ix_(kept, fixed)], D[kept, portion.effects], own_observed, portion)


def _columns_in(matrix: Floats, is_own: np.ndarray) -> Ints:
    """Return the columns that are not all zero in these rows."""
    return np.flatnonzero(((matrix != 0) & is_own[:, None]).any(axis=0))
