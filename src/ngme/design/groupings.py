"""Grouping factors in a table: which of them is the subject, and the levels of the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ngme.design.formula import normalised, two_sides
from ngme.design.random_terms import Columns, factor_of_subject, name_of, separate_random_terms
from ngme.design.rows import Rows
from ngme.errors import DataError, ModelError, listed, naming
from ngme.tables.ids import id_keys, ids_in
from ngme.tables.table import Table
from ngme_core.codes import Ints

_ROWS_OF_A_SERIES = 1.5  # on average, from which a subject's rows at one site look like a follow-up of their own
_MOST_OF_THEM = 0.8  # the share of the subjects at several sites who must show the pattern of reused ids


def labels_of(table: Table, columns: Columns) -> pd.Series:
    """Return each row's level as a factor of text, such as "Leeds:12" for two columns. It is blank if either is."""
    ids = ids_in(table, columns[-1])
    codes, distinct = pd.factorize(ids)
    keys = id_keys(pd.Series(distinct, name=ids.name)).cat
    codes = np.append(keys.codes, -1)[codes].astype(np.int64)
    if len(columns) == 1:
        return pd.Series(pd.Categorical.from_codes(codes, keys.categories), name=columns[0])

    outer = labels_of(table, columns[:-1]).cat
    outer_codes = outer.codes.to_numpy(np.int64)
    count = len(keys.categories)
    is_labelled = (outer_codes >= 0) & (codes >= 0)
    pairs, codes[is_labelled] = np.unique((outer_codes * count + codes)[is_labelled], return_inverse=True)
    codes[~is_labelled] = -1
    labels = outer.categories.astype(str)[pairs // count] + ":" + keys.categories.astype(str)[pairs % count]
    if not labels.is_unique:
        raise DataError(
            f"two combinations of {listed(columns)} are both {labels[labels.duplicated()][0]!r}; rename one"
        )
    return pd.Series(pd.Categorical.from_codes(codes, labels), name=name_of(columns))


def choose_subject(
    formulas: Mapping[str, str], groups: str | None, names: list[str], table_of: Callable[[list[str]], Table]
) -> str | None:
    """Return `groups`, or else the formulas' grouping factor with the most levels.

    That of site/id is id if no two sites share one. `table_of` gives the table, or its distinct rows in some columns.
    """
    if groups is not None and not isinstance(groups, str):
        raise ModelError("groups must be the name of a column")
    factors: list[Columns] = []
    for outcome, text in formulas.items():
        with naming(outcome):
            _, right = two_sides(normalised(text, names), "response")
            _, random_terms = separate_random_terms(right)
        factors += [term.columns for term in random_terms]
    factors = list(dict.fromkeys(factors))

    def count_levels(columns: Columns) -> int:
        return int(labels_of(table_of(list(columns)), columns).nunique())

    if groups:
        chosen = factor_of_subject(factors, groups)
    elif len(factors) > 1:
        chosen = max(factors, key=count_levels)
    else:
        chosen = next(iter(factors), None)
    if chosen is None:
        return groups or None
    if len(chosen) > 1 and (chosen[-1],) not in factors and not _has_shared_ids(table_of(list(chosen)), chosen):
        return chosen[-1]
    return name_of(chosen)


def _has_shared_ids(table: Table, columns: Columns) -> bool:
    """Return whether the last of these columns has a value with two combinations of the others."""
    whole = labels_of(table, columns)
    return bool(whole.nunique() > labels_of(table, columns[-1:])[whole.notna()].nunique())


def with_subjects(table: Table, subject: str | None, columns: Columns) -> Table:
    """Return the table with the column `subject`, if that is made of several `columns` which the table has."""
    if len(columns) < 2 or not set(columns) <= set(table.names):
        return table
    if subject == name_of(columns):
        labels = labels_of(table, columns).to_numpy(object)
        return replace(table, frame=table.frame.assign(**{subject: labels}))
    if _has_shared_ids(table, columns):
        raise DataError(
            f"in the fit {subject!r} alone told the subjects apart, and here one is in several {listed(columns[:-1])}; "
            "give each subject an id of their own"
        )
    return table


def factors_with_reused_ids(rows: Rows, factors: Sequence[str]) -> list[str]:
    """Return the factors in whose levels one id seems to stand for different subjects."""
    assert rows.memberships
    return [name for name, level in zip(factors, rows.memberships.level.T, strict=True) if _reuses_ids(rows, level)]


def _reuses_ids(rows: Rows, level: Ints) -> bool:
    """A subject who moves, or whose rows are crossed with a factor, is also in several levels.

    Reused ids differ in that each level has a series of rows for them, and either those series start at one time, or
    each level numbers its subjects from the start, so that an id is in all levels that are large enough.
    """
    subject = rows.subject
    levels = level.max() + 1
    is_in_several = np.logical_or.reduceat(level != level[rows.first_rows][subject], rows.first_rows)
    if not is_in_several.any():
        return False
    keys = pd.Series(subject * levels + level)
    first_rows = np.flatnonzero(~keys.duplicated())  # of each series
    series = np.bincount(subject[first_rows])  # of each subject
    if rows.counts[is_in_several].sum() < _ROWS_OF_A_SERIES * series[is_in_several].sum():
        return False
    first_series = np.cumsum(series) - series

    time = rows.time if rows.time.any() or rows.D.shape[1] < 2 else rows.D[:, -1]
    starts = pd.Series(time).groupby(keys, sort=False).min().to_numpy()
    start_together = np.minimum.reduceat(starts, first_series) == np.maximum.reduceat(starts, first_series)
    if np.ptp(time) > 0 and start_together[is_in_several].mean() > _MOST_OF_THEM:
        return True

    sizes = np.bincount(level[first_rows])
    as_large = len(sizes) - np.searchsorted(np.sort(sizes), sizes)  # how many levels are at least as large as each
    is_in_all_larger = np.maximum.reduceat(as_large[level[first_rows]], first_series) == series
    are_many = series[is_in_several].sum() > series.sum() / 2
    return bool(are_many and is_in_all_larger[is_in_several].mean() > _MOST_OF_THEM)
