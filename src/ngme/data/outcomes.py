"""Each subject's follow-up for an event, and what the design is between visits."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ngme.data.levels import with_levels
from ngme.data.table import Table
from ngme.errors import DataError, listed
from ngme_core.codes import Floats

if TYPE_CHECKING:
    from ngme.data.design import Rows
    from ngme.data.encoder import Encoder

_NUDGE = 2.0**-20  # of the time's range, for a derivative
_SAME_TIME = 1e-9  # relative, as a file may round a visit and an end differently


class FollowUp(NamedTuple):
    """Each has an entry for each subject. Where an outcome is not known, `end` and `happened` are NaN."""

    zero: Floats  # the time from which the baseline hazard counts
    entry: Floats
    end: Floats
    happened: Floats
    W: Floats  # the hazard's covariates, with no intercept


def follow_up_of(rows: "Rows") -> FollowUp:
    assert rows.outcome is not None
    own = rows.outcome[rows.starts[:-1]]
    return FollowUp(own[:, 0], own[:, 1], own[:, 2], own[:, 3], own[:, 4:])


def _by_subject(rows: "Rows", values: Floats, name: str) -> Floats:
    low, high = (pick.reduceat(values, rows.starts[:-1]) for pick in (np.fmin, np.fmax))
    if (varies := low < high).any():
        raise DataError(
            f"{name} must be constant within a subject, and varies within subject {listed(rows.ids[varies])}"
        )
    return low


def outcomes(rows: "Rows", columns: Floats, names: list[str], dated: bool = False) -> Floats:
    """`Rows.outcome`, checked. `columns` are each row's entry (NaN for the default), end, event and covariates.

    With dates, a subject enters by default at the first visit, and the baseline counts from their entry.
    """
    entry, end, happened, *W = (_by_subject(rows, column, name) for column, name in zip(columns.T, names, strict=True))
    entry = np.where(np.isnan(entry), rows.time[rows.starts[:-1]] if dated else 0.0, entry)
    zero = entry if dated else np.zeros(len(entry))
    last = np.maximum.reduceat(np.where(np.isnan(rows.y), -np.inf, rows.time), rows.starts[:-1])
    problems = {
        f"the event {names[2]} must be 0 or 1, and is not": ~(np.isin(happened, (0, 1)) | np.isnan(happened)),
        f"the hazard starts at time 0, and {names[0]} is before that": entry < zero,
        f"there are rows after the end of follow-up, {names[1]} (is it in the unit of the time?),": (
            last > end + _SAME_TIME * np.abs(end)
        ),
        f"the follow-up must end after it starts, and {names[1]} does not": (
            (end < entry) | ((end == entry) & (happened == 1))
        ),
    }
    for problem, subjects in problems.items():
        if subjects.any():
            raise DataError(f"{problem} for subject {listed(rows.ids[subjects].sort_values(key=_in_order))}")
    return np.column_stack([zero, entry, end, happened, *W])[rows.subject]


def _in_order(ids: pd.Index) -> pd.Index:
    return ids if ids.dtype.kind in "iuf" else ids.astype(str)


class Between(Protocol):
    """X beside D at any time, from what an earlier row has `carried`; or their derivative in time."""

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats: ...


def extrapolated(carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
    """A `Between` for arrays. A row carries its time, then its columns, and then their rates of change."""
    values, rates = np.split(carried[:, 1:], 2, axis=1)
    return rates if derivative else values + (time - carried[:, 0])[:, None] * rates


class FromFormula(NamedTuple):
    """A `Between` that evaluates the formula at the new time. A row carries the other columns, as a record."""

    encoder: "Encoder"

    def carried(self, frame: pd.DataFrame) -> np.ndarray:
        return np.asarray(frame[self._columns].to_records(index=False))

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys([*self.encoder.variables("fixed", "effects"), str(self.encoder.time)]))

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
        encoder = self.encoder
        frame = pd.DataFrame({name: carried[name] for name in self._columns}, copy=False)
        for name in (name for name in self._columns if encoder.kinds[name] == "factor"):
            frame[name] = with_levels(frame[name], encoder.categories.get(name, []), name in encoder.ordered)

        def design(at: Floats) -> Floats:
            some = frame.assign(**{str(encoder.time): at})
            return np.hstack([encoder.matrix(part, some, Table(some), strict=False) for part in ("fixed", "effects")])

        found = design(time)
        if derivative:  # the gentler side's, so that a step at that very time does not count
            low, high = encoder.ranges[str(encoder.time)]
            step = _NUDGE * 2.0 ** np.round(np.log2(high - low or 1.0))
            with np.errstate(invalid="ignore"):
                before, after = (found - design(time - step)) / step, (design(time + step) - found) / step
            found = np.where(np.abs(before) <= np.abs(after), before, after)
        if (undefined := np.argwhere(~np.isfinite(found))).size:
            (row, column), names = undefined[0], [*encoder.names["fixed"], *encoder.names["effects"]]
            raise DataError(
                f"the hazard needs the signal between visits, but {names[column]} is undefined at "
                f"{encoder.time} = {time[row]:.6g}. Use a term that has a value at every time"
            )
        return found
