"""Whether the rows and subjects that are dropped for a blank go with the outcome, which would bias a fit."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ngme.design.encoder import CENSORING, Encoder
from ngme.errors import DataError, NgmeWarning, listed
from ngme.tables.table import Table
from ngme_core.codes import Floats, Ints

_BEYOND_CHANCE = 3.0  # standard errors
_MATERIAL = 0.25  # of the outcome's standard deviation. In a registry, far less is beyond chance.


class _Tables(Protocol):
    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]: ...


class _Contrast(NamedTuple):
    """Of an outcome between what is dropped and what is kept. It adds up over shards.

    A subject has four numbers: the count and the sum of its dropped values, and those of all its values.
    """

    sums: Floats
    products: Floats
    squares: float  # of the values

    @classmethod
    def of(cls, outcome: Floats, dropped: np.ndarray, subject: Ints) -> "_Contrast":
        known = np.isfinite(outcome)
        outcome, dropped, subject = outcome[known], dropped[known], subject[known]
        weights = (dropped, dropped * outcome, np.ones(len(outcome)), outcome)
        numbers = np.column_stack([np.bincount(subject, own) for own in weights]).astype(float)
        return cls(numbers.sum(axis=0), numbers.T @ numbers, float(outcome @ outcome))

    def differing_means(self) -> tuple[float, float] | None:
        """Of the dropped and the kept, if a score test with subjects as clusters finds a material difference."""
        dropped, dropped_sum, count, total = self.sums
        if not 0 < dropped < count:
            return None
        share, mean = dropped / count, total / count
        score = np.array([-mean, 1, share * mean, -share])  # it gives the sum of (dropped - share) (outcome - mean)
        means = dropped_sum / dropped, (total - dropped_sum) / (count - dropped)
        beyond_chance = (score @ self.sums) ** 2 > _BEYOND_CHANCE**2 * (score @ self.products @ score)
        material = (means[0] - means[1]) ** 2 > _MATERIAL**2 * (self.squares / count - mean**2)
        return means if beyond_chance and material else None


class _Outcomes(NamedTuple):
    """Counts of what is dropped for a blank in the outcome itself. They add up over shards."""

    no_entry: int = 0  # subjects
    no_end: int = 0
    no_event: int = 0
    no_flag: int = 0  # rows that have a response
    no_limit: int = 0  # rows that are censored
    exact: int = 0  # rows that a flag calls exact, which are kept


def _blank_columns(table: Table, encoder: Encoder) -> set[str]:
    frame, _, keep = encoder.screened(table)
    return set() if keep.all() else {str(name) for name, column in frame[~keep].items() if column.isna().any()}


def _dropped_for(encoder: Encoder, frame: pd.DataFrame, name: str) -> np.ndarray:
    """The rows in which this column is blank, and not filled wherever it is used."""
    blank = frame[name].isna().to_numpy()
    return blank if name == encoder.time else blank & encoder.lacking(frame, name)


def _values(encoder: Encoder, part: str, frame: pd.DataFrame, table: Table) -> Floats:
    """Of a part that is one column. NaN where it is not known."""
    values, known = np.full(len(frame), np.nan), encoder.known(frame, part)
    values[known] = encoder.matrix(part, frame[known], table, strict=False)[:, 0]
    return values


def _by_subject(values: Floats, subject: Ints, ids: pd.Index, kept: np.ndarray, name: str) -> Floats:
    """A kept subject's dropped rows must not say anything else than the rest."""
    extremes = pd.Series(values).groupby(subject).agg(["min", "max"])
    if (varies := (extremes["min"] < extremes["max"]).to_numpy() & kept).any():
        raise DataError(f"{name!r} must be constant within a subject, and varies within subject {listed(ids[varies])}")
    return extremes["max"].to_numpy()


def _look(table: Table, encoder: Encoder, names: list[str]) -> tuple[dict[tuple[str, str], _Contrast], _Outcomes]:
    """The contrasts are by outcome and blank column."""
    frame, labels, keep = encoder.screened(table)
    named = labels.notna().to_numpy()
    frame, keep = frame[named], keep[named]
    subject, ids = pd.factorize(labels[named])
    blanks = {name: _dropped_for(encoder, frame, name) & ~keep for name in names}
    response = _values(encoder, "response", frame, table)
    contrasts = {("response", name): _Contrast.of(response, blank, subject) for name, blank in blanks.items()}

    counts = _Outcomes()
    if parts := [part for part in CENSORING if part in encoder.options]:
        flags, measured = np.array([_values(encoder, part, frame, table) for part in parts]), ~np.isnan(response)
        counts = counts._replace(
            no_flag=int((np.isnan(flags).any(axis=0) & measured).sum()),
            no_limit=int(((flags == 1).any(axis=0) & ~measured).sum()),
            exact=int((flags == 0).all(axis=0).sum()),
        )
    if "event" in encoder.options:
        kept = np.bincount(subject, keep) > 0
        end, event = (
            _by_subject(_values(encoder, part, frame, table), subject, pd.Index(ids), kept, encoder.options[part])
            for part in ("end", "event")
        )
        counts = counts._replace(no_end=int(np.isnan(end).sum()), no_event=int(np.isnan(event).sum()))
        entered = np.bincount(subject, encoder.known(frame, "entry")) > 0
        counts = counts._replace(no_entry=int((~entered).sum()))
        for name, blank in blanks.items():
            lost = ~kept & (np.bincount(subject, blank) > 0)
            contrasts["event", name] = _Contrast.of(event, lost, np.arange(len(ids)))
    return contrasts, counts


def _blank_outcomes(encoder: Encoder, counts: _Outcomes, names: list[str]) -> list[str]:
    """Nothing can show whether these go with the outcome, and they usually do. `names` are the blank columns."""

    def text(*parts: str) -> str:
        return " or ".join(repr(encoder.options[part].strip()) for part in parts if part in encoder.options)

    def column(*parts: str) -> str:
        return next((name for name in encoder.variables(*parts) if name in names), "x")

    def fill(*parts: str) -> str:
        return f"fill it, as in {column(*parts)}.fillna(0) or {column(*parts)}.notna()"

    problems = []
    if counts.no_entry:
        problems.append(
            f"{counts.no_entry:,} subjects were dropped, as the entry {text('entry')} is blank. For those who were "
            f"followed from the start, fill it, as in {column('entry')}.fillna(0)"
        )
    if counts.no_end:
        problems.append(
            f"{counts.no_end:,} subjects were dropped, as the end of follow-up {text('end')} is blank. For those who "
            f"had no event, give the time when they were last seen, as in {column('end')}.fillna(last_seen)"
        )
    if counts.no_event:
        problems.append(
            f"{counts.no_event:,} subjects were dropped, as the event {text('event')} is blank. If a blank means no "
            f"event, {fill('event')}"
        )
    if counts.no_flag:
        problem = f"the censoring flag {text(*CENSORING)} is blank in {counts.no_flag:,} rows"
        advice = f"If a blank means an exact value, {fill(*CENSORING)}"
        if not counts.exact:
            raise DataError(f"{problem}, and true in all others. {advice}")
        problems.append(f"{problem}, which were dropped. {advice}")
    if counts.no_limit:
        problems.append(
            f"{counts.no_limit:,} rows that are censored by {text(*CENSORING)} were dropped, as their response is "
            "blank. That biases the fit; put the limit of detection there"
        )
    return problems


def warn_of_losses(tables: _Tables, encoder: Encoder) -> None:
    names = sorted(set().union(*tables.map(_blank_columns, encoder)))
    if not names:
        return
    looks = tables.map(_look, encoder, names)
    problems = _blank_outcomes(encoder, _Outcomes(*np.sum([counts for _, counts in looks], axis=0).tolist()), names)
    reported = encoder.variables("entry", "end", "event", *CENSORING)
    for outcome, name in looks[0][0]:
        parts = zip(*(contrasts[outcome, name] for contrasts, _ in looks), strict=True)
        means = _Contrast(*map(sum, parts)).differing_means()  # type: ignore[arg-type]
        if means is None or name in reported:
            continue
        if outcome == "event":
            difference = f"subjects differ from the rest: {means[0]:.0%} had the event, against {means[1]:.0%}"
        else:
            difference = f"rows differ from the rest: their mean response is {means[0]:.4g}, against {means[1]:.4g}"
        problems.append(
            f"the fit drops what has a blank {name!r}, and those {difference}. That may bias it; fill the blanks, or "
            "compare with a fit that does not need the column"
        )
    for problem in problems:
        warnings.warn(problem, NgmeWarning, stacklevel=3)
