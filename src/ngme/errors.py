"""The errors and warnings that ngme raises."""

import difflib
import inspect
from collections.abc import Iterable


class NgmeError(ValueError):
    """Bad input. The message names the cause."""


class DataError(NgmeError):
    """The data cannot be read, or cannot support the model."""


class NoRows(DataError):
    """No row of a table can be used. For one shard of many that is no fault."""


class AliasedColumn(DataError):
    """The other columns of the fixed effects can stand in for this `column`."""

    column: str


class FormulaError(NgmeError):
    """The formula cannot be understood."""


class ModelError(NgmeError):
    """The model or the request makes no sense as given."""


class StorageError(NgmeError):
    """A fit cannot be saved or loaded."""


class NgmeWarning(UserWarning):
    """A result needs a second look."""


class ConvergenceWarning(NgmeWarning):
    """A fit has not converged."""


def callers_level() -> int:
    """The `stacklevel` at which a warning points to the first line outside ngme."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ngme."):
        frame = frame.f_back
        level += 1
    return level


def nearest(name: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown name: the likeliest meaning, or else what there is."""
    options = [str(choice) for choice in choices]
    folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"did you mean {folded[close[0]]!r}?" if close else f"the choices are {listed(options, 20)}"


def listed(items: Iterable[object], most: int = 5) -> str:
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")
