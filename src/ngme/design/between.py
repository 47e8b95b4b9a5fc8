"""What the design is between visits, where a hazard needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.errors import DataError
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme_core.codes import Floats

_RELATIVE_STEP = 2.0**-20  # of the time's range, for a finite difference. As a power of 2, it adds no rounding.


def held(carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
    """A `Between` for columns that stay as they are until the next entry, which carries just those."""
    return np.zeros_like(carried) if derivative else carried


def extrapolated(carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
    """A `Between` for arrays, which goes on from a row in a straight line.

    A row carries its time, then its columns of X and D, and then their rates of change.
    """
    values, rates = np.split(carried[:, 1:], 2, axis=1)
    if derivative:
        return rates
    elapsed = time - carried[:, 0]
    return values + elapsed[:, None] * rates


class FromFormula(NamedTuple):
    """A `Between` that evaluates the formula at the new time. A row carries the other columns, as a record."""

    encoder: Encoder
    parts: tuple[str, ...]  # of the formula

    def carried(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the record that each row of `frame` carries."""
        return np.asarray(frame[self._columns].to_records(index=False))

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
        frame = self._frame_of(carried)
        design = self._derivative_at(frame, time) if derivative else self._design_at(frame, time)
        self._refuse_undefined(design, frame, time)
        if "event_terms" in self.parts:  # whose intercept belongs to the baseline
            return design[:, 1:]
        return design

    @property
    def _time_name(self) -> str:
        return str(self.encoder.time)

    @property
    def _columns(self) -> list[str]:
        names = [*self.encoder.variables(*self.parts), self._time_name]
        return list(dict.fromkeys(names))

    def _frame_of(self, carried: np.ndarray) -> pd.DataFrame:
        encoder = self.encoder
        frame = pd.DataFrame({name: carried[name] for name in self._columns}, copy=False)
        for name in self._columns:
            if encoder.kinds[name] == "factor":
                levels = encoder.categories.get(name, [])
                frame[name] = with_levels(frame[name], levels, ordered=name in encoder.ordered)
        return frame

    def _design_at(self, frame: pd.DataFrame, time: Floats) -> Floats:
        """Return the parts side by side, with NaN in any row that has no value at its time."""
        frame = frame.assign(**{self._time_name: time})
        table = Table(frame)
        matrices = [self.encoder.matrix(part, frame, table, strict=False) for part in self.parts]
        return np.hstack(matrices)

    def _derivative_at(self, frame: pd.DataFrame, time: Floats) -> Floats:
        """Return the smaller of the two one-sided differences, so that a step at that very time does not count."""
        earliest, latest = self.encoder.ranges[self._time_name]
        span = latest - earliest or 1.0
        step = _RELATIVE_STEP * 2.0 ** np.round(np.log2(span))
        design = self._design_at(frame, time)
        with np.errstate(invalid="ignore"):
            backward = (design - self._design_at(frame, time - step)) / step
            forward = (self._design_at(frame, time + step) - design) / step
        return np.where(np.abs(backward) <= np.abs(forward), backward, forward)

    def _refuse_undefined(self, design: Floats, frame: pd.DataFrame, time: Floats) -> None:
        undefined = np.argwhere(~np.isfinite(design))
        if not undefined.size:
            return
        row, column = undefined[0]
        names = [name for part in self.parts for name in self.encoder.names[part]]
        term = self._factor_without_level(frame.iloc[[row]], time[row]) or names[column]
        needed = "its covariates" if "event_terms" in self.parts else "the signal"
        raise DataError(
            f"the hazard needs {needed} between visits, but {term} is undefined at "
            f"{self._time_name} = {time[row]:.6g}. Use a term that has a value at every time"
        )

    def _factor_without_level(self, row: pd.DataFrame, time: float) -> str | None:
        """Find a factor, such as C(t), that has no level at this time. It makes all of the row's columns undefined."""
        encoder = self.encoder
        row = row.assign(**{self._time_name: time})
        for expression in encoder.formula.expressions_of(*self.parts):
            levels = encoder.levels.get(expression.text)
            if not levels:
                continue
            (level,) = encoder.evaluate(expression, row).data.tolist()
            if level not in levels:
                return expression.text
        return None
