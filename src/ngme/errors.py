"""The errors and warnings that ngme raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MANY_CHOICES = 20  # how many levels or names a message lists, where the user has to pick one


class NgmeError(ValueError):
    """Bad input. The message names the cause."""


class DataError(NgmeError):
    """The data cannot be read, or cannot support the model."""


class NoRows(DataError):
    """No row of a table can be used. For one shard of many that is no fault."""


class AliasedColumn(DataError):
    """The other columns of the fixed effects can stand in for this `column`, which is the first of such `columns`."""

    column: str
    columns: list[str]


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


def warn(message: str, category: type[NgmeWarning] = NgmeWarning) -> None:
    """Give a warning that points to the caller's line."""
    warnings.warn(message, category, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the `stacklevel` at which a warning points to the first line outside ngme."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("ngme."):
            break
        frame = frame.f_back
        level += 1
    return level


def about(outcome: str, message: str) -> str:
    """Return a message that says which outcome it is about. That of a plain formula has no name, and needs none."""
    return f"outcome {outcome!r}: {message}" if outcome else message


@contextmanager
def naming(outcome: str) -> Iterator[None]:
    """Let any error within say which outcome it is about."""
    try:
        yield
    except NgmeError as error:
        error.args = (about(outcome, str(error)),)
        raise


def did_you_mean(name: object, choices: Iterable[object]) -> str:
    """Return the end of a message about an unknown name: the likeliest meaning, or else the choices."""
    spellings = [str(choice) for choice in choices]
    by_folded_case = {spelling.casefold(): spelling for spelling in spellings}
    matches = difflib.get_close_matches(str(name).casefold(), by_folded_case, n=1)
    if matches:
        return f"did you mean {by_folded_case[matches[0]]!r}?"
    return f"the choices are {listed(spellings, MANY_CHOICES)}"


def listed(items: Iterable[object], most: int = 5) -> str:
    """List the first `most` items for a message, with text in quotes, and count the rest."""
    spellings = [repr(item) if isinstance(item, str) else str(item) for item in items]
    text = ", ".join(spellings[:most])
    if len(spellings) > most:
        text += f" and {len(spellings) - most:,} more"
    return text
