"""What the design is between visits, where a hazard needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.errors import DataError
from ngme.tables.levels import with_levels
from ngme.tables.table import Table
from ngme_core.codes import Floats

_NUDGE = 2.0**-20  # of the time's range, for a derivative


def extrapolated(carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
    """A `Between` for arrays. A row carries its time, then its columns, and then their rates of change."""
    values, rates = np.split(carried[:, 1:], 2, axis=1)
    return rates if derivative else values + (time - carried[:, 0])[:, None] * rates


class FromFormula(NamedTuple):
    """A `Between` that evaluates the formula at the new time. A row carries the other columns, as a record."""

    encoder: Encoder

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
            term = self._culprit(frame, time, row) or names[column]
            raise DataError(
                f"the hazard needs the signal between visits, but {term} is undefined at "
                f"{encoder.time} = {time[row]:.6g}. Use a term that has a value at every time"
            )
        return found

    def _culprit(self, frame: pd.DataFrame, time: Floats, row: int) -> str | None:
        """A factor of the time, such as C(t), that has no level there. All of that row's columns are then undefined."""
        encoder = self.encoder
        some = frame.iloc[[row]].assign(**{str(encoder.time): time[row]})
        for part in ("fixed", "effects"):
            for expression in encoder.formula.parts[part].expressions:
                levels = encoder.levels.get(expression.text)
                if levels and encoder.evaluate(expression, some).data.tolist()[0] not in levels:
                    return expression.text
        return None
