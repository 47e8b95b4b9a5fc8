"""Whether the rows and subjects that are dropped for a blank go with the outcome, which would bias a fit."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ngme.design.causes import FOLLOW_UP_PARTS, CauseReader
from ngme.design.design import Design, Screened
from ngme.design.encoder import CENSORING, Encoder
from ngme.errors import DataError, about, naming, warn
from ngme.tables.table import Table
from ngme_core.codes import Floats, Ints

# A difference between the dropped and the kept is reported if it passes both. In a registry, a tiny one is significant.
_SIGNIFICANT_Z = 3.0  # standard errors
_MATERIAL_DIFFERENCE = 0.25  # standard deviations of the outcome


class _Tables(Protocol):
    """The tables of a cohort's shards."""

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]: ...


class _Contrast(NamedTuple):
    """The sums that compare an outcome between what is dropped and what is kept. They add up over shards.

    Each subject has four totals: the count and the sum of its dropped values, and the count and the sum of all.
    """

    sums: Floats  # (4,), of those totals over subjects
    products: Floats  # (4, 4), their cross-products
    squares: float  # the sum of the squared values

    @classmethod
    def of(cls, outcome: Floats, dropped: np.ndarray, subject: Ints) -> "_Contrast":
        observed = np.isfinite(outcome)
        outcome = outcome[observed]
        dropped = dropped[observed]
        subject = subject[observed]
        summands = [dropped, np.where(dropped, outcome, 0.0), np.ones(len(outcome)), outcome]
        columns = [np.bincount(subject, summand) for summand in summands]
        totals = np.column_stack(columns).astype(float)
        return cls(sums=totals.sum(axis=0), products=totals.T @ totals, squares=float(outcome @ outcome))

    @classmethod
    def total(cls, shards: list["_Contrast"]) -> "_Contrast":
        return cls(
            sums=np.sum([shard.sums for shard in shards], axis=0),
            products=np.sum([shard.products for shard in shards], axis=0),
            squares=sum(shard.squares for shard in shards),
        )

    def differing_means(self) -> tuple[float, float] | None:
        """Return the means of the dropped and the kept, if they differ materially and significantly.

        The test is a score test, with subjects as clusters.
        """
        dropped_count, dropped_sum, count, total = self.sums
        if not 0 < dropped_count < count:
            return None
        dropped_share = dropped_count / count
        mean = total / count
        variance = self.squares / count - mean**2
        dropped_mean = dropped_sum / dropped_count
        kept_mean = (total - dropped_sum) / (count - dropped_count)

        # These weights turn a subject's totals into its sum of (dropped - dropped_share) (outcome - mean).
        weights = np.array([-mean, 1, dropped_share * mean, -dropped_share])
        score = weights @ self.sums
        score_variance = weights @ self.products @ weights
        is_significant = score**2 > _SIGNIFICANT_Z**2 * score_variance
        is_material = (dropped_mean - kept_mean) ** 2 > _MATERIAL_DIFFERENCE**2 * variance
        if is_significant and is_material:
            return dropped_mean, kept_mean
        return None


class _Losses(NamedTuple):
    """What one shard drops of one outcome or one cause."""

    contrasts: dict[str, _Contrast]  # of the response or the event, by the column with blanks
    counts: Counter[str]  # of the blanks in the response's flags, or in the follow-up


def warn_of_losses(tables: _Tables, design: Design) -> None:
    """Warn of blanks in flags and follow-ups, and of other blanks whose rows have unusual responses or events."""
    blank_columns = sorted(set().union(*tables.map(_columns_with_blanks, design)))
    if not blank_columns:
        return
    by_shard = tables.map(_losses_in, design, blank_columns)

    already_reported = set()
    for encoder in design.encoders:
        already_reported.update(encoder.variables("entry", "end", "event", *CENSORING))
    problems = []
    names = [*design.outcomes, *design.causes]
    for name, encoder, shards in zip(names, design.encoders, zip(*by_shard, strict=True), strict=True):
        counts: Counter[str] = sum((shard.counts for shard in shards), Counter())
        outcome = "" if encoder.is_cause else name
        with naming(outcome):
            found = _blank_event_problems(encoder, counts, blank_columns)
            found += _blank_censoring_problems(encoder, counts, blank_columns)
        for column in blank_columns:
            means = _Contrast.total([shard.contrasts[column] for shard in shards]).differing_means()
            if means is not None and column not in already_reported:
                found.append(_selection_problem(encoder.is_cause, column, *means))
        problems += [about(outcome, problem) for problem in found]

    for problem in dict.fromkeys(problems):  # causes share their follow-up
        warn(problem)


# On each shard


def _dropped_for_blanks(table: Table, design: Design) -> tuple[Screened, list[dict[str, np.ndarray]]]:
    """Return, for each outcome and each column, the rows that are dropped with a blank there that nothing fills."""
    screened = design.screened(table)
    if all(is_complete.all() for is_complete in screened.is_complete):
        return screened, [{} for _ in design.outcomes]

    of_causes: dict[str, np.ndarray] = {}
    for encoder in design.causes.values():
        reader = CauseReader(encoder, table, screened.labels)
        for name, subjects in reader.blank_columns().items():
            of_causes[name] = np.append(subjects, False)[reader.subject] | of_causes.get(name, False)

    by_outcome = []
    for encoder, frame, is_complete in zip(
        design.outcomes.values(), screened.frames, screened.is_complete, strict=True
    ):
        dropped = dict(of_causes)
        for name in encoder.kinds:
            blank = frame[name].isna().to_numpy() & ~is_complete
            if blank.any() and name != encoder.time:
                blank = blank & encoder.blank_where_used(frame, name)
            if blank.any():
                dropped[name] = blank | dropped.get(name, False)
        by_outcome.append(dropped)
    return screened, by_outcome


def _columns_with_blanks(table: Table, design: Design) -> set[str]:
    """Return the columns that have a blank for which some row is dropped."""
    _, by_outcome = _dropped_for_blanks(table, design)
    return set().union(*by_outcome)


def _losses_in(table: Table, design: Design, blank_columns: list[str]) -> list[_Losses]:
    """Return those of each outcome, and then of each cause."""
    screened, by_outcome = _dropped_for_blanks(table, design)
    subject, _ = pd.factorize(screened.labels)
    has_subject = subject >= 0
    subject = subject[has_subject]
    none = np.zeros(len(has_subject), bool)

    losses = []
    for encoder, frame, dropped in zip(design.outcomes.values(), screened.frames, by_outcome, strict=True):
        frame = frame[has_subject]
        response = encoder.vector_with_blanks("response", frame, table, strict=False)
        contrasts = {}
        for name in blank_columns:
            contrasts[name] = _Contrast.of(response, dropped.get(name, none)[has_subject], subject)
        losses.append(_Losses(contrasts, _censoring_counts(encoder, frame, table, response)))

    is_kept = np.bincount(subject, screened.is_visit[has_subject]) > 0
    is_lost = {}
    for name in blank_columns:
        dropped_rows = np.any([dropped.get(name, none) for dropped in by_outcome], axis=0)
        is_lost[name] = ~is_kept & (np.bincount(subject, dropped_rows[has_subject]) > 0)
    for encoder in design.causes.values():
        losses.append(_event_losses(encoder, CauseReader(encoder, table, screened.labels), is_kept, is_lost))
    return losses


def _censoring_counts(encoder: Encoder, frame: pd.DataFrame, table: Table, response: Floats) -> Counter[str]:
    """Count the rows with a response but no flag, those with a flag but no limit, and those flagged as exact."""
    parts = [part for part in CENSORING if part in encoder.options]
    if not parts:
        return Counter()
    flags = np.array([encoder.vector_with_blanks(part, frame, table, strict=False) for part in parts])
    has_response = ~np.isnan(response)
    lacks_flag = np.isnan(flags).any(axis=0)
    is_censored = (flags == 1).any(axis=0)
    is_exact = (flags == 0).all(axis=0)
    return Counter(
        no_flag=int(np.sum(lacks_flag & has_response)),
        no_limit=int(np.sum(is_censored & ~has_response)),
        exact=int(np.sum(is_exact)),
    )


def _event_losses(
    encoder: Encoder, reader: CauseReader, is_kept: np.ndarray, is_lost: dict[str, np.ndarray]
) -> _Losses:
    """Count the subjects with no entry, end or event, and compare the events of the subjects lost to each column."""
    counts: Counter[str] = Counter()
    for part in FOLLOW_UP_PARTS:
        if part in encoder.options:
            counts[f"no_{part}"] = int(np.sum(~reader.subjects_that_have(part)))

    event = reader.values("event", is_kept, strict=False)
    subjects = np.arange(len(event))
    return _Losses({name: _Contrast.of(event, lost, subjects) for name, lost in is_lost.items()}, counts)


# Messages. Nothing can show whether a blank in an outcome goes with that outcome, and it usually does.


def _option_texts(encoder: Encoder, *parts: str) -> str:
    texts = [encoder.options[part].strip() for part in parts if part in encoder.options]
    return " or ".join(map(repr, texts))


def _example_column(encoder: Encoder, blank_columns: list[str], *parts: str) -> str:
    """Return a column of these parts that has blanks, to show in advice."""
    for name in encoder.variables(*parts):
        if name in blank_columns:
            return name
    return "x"


def _advice_to_fill_flag(column: str) -> str:
    return f"fill it, as in {column}.fillna(0) or {column}.notna()"


def _blank_event_problems(encoder: Encoder, counts: Counter[str], blank_columns: list[str]) -> list[str]:
    problems = []
    if counts["no_entry"]:
        column = _example_column(encoder, blank_columns, "entry")
        problems.append(
            f"{counts['no_entry']:,} subjects were dropped, as the entry {_option_texts(encoder, 'entry')} is blank. "
            f"For those who were followed from the start, fill it, as in {column}.fillna(0)"
        )
    if counts["no_end"]:
        column = _example_column(encoder, blank_columns, "end")
        problems.append(
            f"{counts['no_end']:,} subjects were dropped, as the end of follow-up {_option_texts(encoder, 'end')} is "
            "blank. For those who had no event, give the time when they were last seen, as in "
            f"{column}.fillna(last_seen)"
        )
    if counts["no_event"]:
        column = _example_column(encoder, blank_columns, "event")
        problems.append(
            f"{counts['no_event']:,} subjects were dropped, as the event {_option_texts(encoder, 'event')} is blank. "
            f"If a blank means no event, {_advice_to_fill_flag(column)}"
        )
    return problems


def _blank_censoring_problems(encoder: Encoder, counts: Counter[str], blank_columns: list[str]) -> list[str]:
    flags = _option_texts(encoder, *CENSORING)
    problems = []
    if counts["no_flag"]:
        column = _example_column(encoder, blank_columns, *CENSORING)
        problem = f"the censoring flag {flags} is blank in {counts['no_flag']:,} rows"
        advice = f"If a blank means an exact value, {_advice_to_fill_flag(column)}"
        if not counts["exact"]:
            raise DataError(f"{problem}, and true in all others. {advice}")
        problems.append(f"{problem}, which were dropped. {advice}")
    if counts["no_limit"]:
        problems.append(
            f"{counts['no_limit']:,} rows that are censored by {flags} were dropped, as their response is "
            "blank. That biases the fit; put the limit of detection there"
        )
    return problems


def _selection_problem(of_event: bool, column: str, dropped_mean: float, kept_mean: float) -> str:
    if of_event:
        difference = f"subjects differ from the rest: {dropped_mean:.0%} had the event, against {kept_mean:.0%}"
    else:
        difference = f"rows differ from the rest: their mean response is {dropped_mean:.4g}, against {kept_mean:.4g}"
    return (
        f"the fit drops what has a blank {column!r}, and those {difference}. That may bias it; fill the blanks, or "
        "compare with a fit that does not need the column"
    )
