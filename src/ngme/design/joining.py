"""Giving the visits what the event's own table has for each subject: one row, or start-stop rows."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngme.design.design import Design
from ngme.design.learning import typed_column
from ngme.design.limits import MAX_COLUMNS
from ngme.errors import DataError, listed
from ngme.tables.columns import Use, type_of, typed
from ngme.tables.ids import id_keys, ids_in
from ngme.tables.levels import warn_of_typos, with_levels
from ngme.tables.table import Table

_PADDED_INTEGER = re.compile(r"0*(?P<digits>\d+)(?:\.0+)?")


class EventTable(NamedTuple):
    """What the visits get from the event's table."""

    subjects: pd.DataFrame  # the columns that are joined to them, indexed by `id_key`
    shared: list[str]  # those of these columns that the visits have too, and keep. The two must agree.
    periods: Table | None  # `Table.periods`


def read_event_table(table: Table, design: Design, visit_names: list[str], measured: pd.Index) -> EventTable:
    """Type and check the event's table. The visits have the columns `visit_names`, and the subjects `measured`."""
    group = str(design.group)
    keys = _matching_keys(_subject_keys(table, group), measured)
    columns = _typed_columns(table, design, visit_names)
    of_outcomes = {name for encoder in design.outcomes.values() for name in encoder.kinds}

    periods = None
    if keys.duplicated().any():
        _check_start_stop(design, keys)
        of_causes = {name for encoder in design.causes.values() for name in encoder.kinds}
        frame = pd.DataFrame({name: columns[name] for name in columns if name in of_causes}, keys.index)
        periods = Table(frame.assign(**{group: keys}))

        strata = {encoder.strata for encoder in design.causes.values()}
        lacking = of_outcomes.difference(visit_names)
        columns = {name: column for name, column in columns.items() if name in strata | lacking}

    shared = [name for name in columns if name in of_outcomes and name in visit_names]
    return EventTable(_one_row_a_subject(pd.DataFrame(columns, keys.index), keys), shared, periods)


def only_subjects(table: Table, group: str, measured: pd.Index) -> Table:
    """Return the event's table without the subjects that the visits lack, however either file pads their ids."""
    wanted = {_without_padding(key) for key in measured}
    is_wanted = _subject_keys(table, group).map(_without_padding).isin(wanted)
    return table.take(np.flatnonzero(is_wanted)) if is_wanted.any() else table


def _typed_columns(table: Table, design: Design, visit_names: list[str]) -> dict[str, pd.Series]:
    """Return the table's columns that the event uses, or that an outcome does and the visits lack."""
    columns = {}
    for encoder in [*design.causes.values(), *design.outcomes.values()]:
        wanted = encoder.variables(*encoder.formula.parts)
        if not encoder.is_cause:
            wanted = [name for name in encoder.kinds if name not in visit_names]
        elif encoder.time not in encoder.variables("entry", "end"):
            wanted = [name for name in wanted if name != encoder.time]
        for name in wanted:
            if name in table.names and name != design.group and name not in columns:
                columns[name] = typed_column(encoder, table, name)

    for column in columns.values():
        if type_of(column) == Use.FACTOR and len(column.cat.categories) <= MAX_COLUMNS:
            warn_of_typos(column, table.is_from_grid)
    for encoder in design.causes.values():
        if encoder.strata in table.names and encoder.strata not in columns:
            columns[encoder.strata] = ids_in(table, encoder.strata)
    return columns


def _subject_keys(table: Table, group: str) -> pd.Series:
    """Return each row's `id_key`."""
    if group not in table.names:
        raise DataError(f"the event's data need the column of subjects, {group!r}")
    keys = id_keys(ids_in(table, group))
    blank = np.flatnonzero(keys.isna())
    if len(blank):
        raise DataError(f"the event's data have no subject in {table.where(blank)}")
    return keys.astype(object)


def _check_start_stop(design: Design, keys: pd.Series) -> None:
    """Refuse several rows of one subject, unless each has its start."""
    if not all("entry" in encoder.options for encoder in design.causes.values()):
        repeated = _listed_ids(keys[keys.duplicated()].unique())
        raise DataError(
            f"the event's data must have one row a subject, and repeat subject {repeated}. "
            "For start-stop rows, give the start as entry="
        )


def _one_row_a_subject(frame: pd.DataFrame, keys: pd.Series) -> pd.DataFrame:
    by_subject = frame.groupby(keys.to_numpy(), sort=False)
    for name, counts in by_subject.nunique().items():
        if (counts > 1).any():
            ids = _listed_ids(counts.index[counts > 1])
            raise DataError(
                f"only the hazard's covariates may change between start-stop rows, but {name!r} does for subject {ids}"
            )
    return by_subject.first()


def _listed_ids(keys: Collection[str]) -> str:
    """List ids for a message, with no quotes around those that are plain integers."""
    ids: list[int | str] = []
    for key in keys:
        is_plain_integer = key.isdecimal() and key == str(int(key))
        ids.append(int(key) if is_plain_integer else key)
    return listed(ids)


def _matching_keys(keys: pd.Series, measured: pd.Index) -> pd.Series:
    """Check that the event's `keys` are just the `measured` ones, of the visits, and return them spelt as those."""
    if not len(measured):
        raise DataError("the visits' data have no rows")
    if not len(keys):
        raise DataError("the event's data have no rows")

    distinct = pd.Index(keys.unique(), dtype=object)
    respelled = _respelled_as(distinct, measured)
    if respelled is not None:
        return pd.Series(respelled[distinct.get_indexer(keys)], keys.index, dtype=object)

    without_event = measured[~measured.isin(distinct)]
    if len(without_event):
        raise DataError(f"subject {_listed_ids(without_event)} has measurements, but is missing from the event's data")
    without_visits = distinct[~distinct.isin(measured)]
    if len(without_visits):
        raise DataError(
            f"subject {_listed_ids(without_visits)} is in the event's data, but has no measurements; leave such out"
        )
    return keys


def _respelled_as(keys: pd.Index, measured: pd.Index) -> pd.Index | None:
    """Return `keys` as `measured` spells them, if the two match one to one. One file may write 7 as 007 or 7.0."""
    measured_by_number = {_without_padding(key): key for key in measured}
    numbers = [_without_padding(key) for key in keys]
    if not len(measured_by_number) == len(measured) == len(numbers):
        return None
    if measured_by_number.keys() != set(numbers):
        return None
    return pd.Index([measured_by_number[number] for number in numbers], dtype=object)


def _without_padding(key: str) -> str:
    integer = _PADDED_INTEGER.fullmatch(key)
    return integer["digits"] if integer else key


def subject_keys_in(table: Table, group: str) -> pd.Index:
    """Return the `id_key` of each subject in a table, once."""
    keys = id_keys(ids_in(table, group))
    return pd.Index(keys.dropna().unique().astype(object))


def join_subjects(table: Table, event_table: EventTable, group: str) -> Table:
    """Add what the event's table has to a table of visits."""
    subjects, shared, periods = event_table
    keys = id_keys(ids_in(table, group))
    subject_of_key = subjects.index.get_indexer(keys.cat.categories)
    subject_of_row = np.append(subject_of_key, -1)[keys.cat.codes]  # A row with no id has the code -1.
    added = {}
    for name, column in subjects.items():
        added[str(name)] = column.array.take(subject_of_row, allow_fill=True)
    for name in shared:
        _check_agreement(table, name, pd.Series(added.pop(name)), keys)

    return replace(
        table,
        frame=table.frame.assign(**added),
        untyped=table.untyped - set(added),
        value_labels={name: labels for name, labels in table.value_labels.items() if name not in added},
        counted={name: count for name, count in table.counted.items() if name not in added},
        joined=frozenset(added),
        periods=periods,
    )


def _check_agreement(table: Table, name: str, from_subjects: pd.Series, keys: pd.Series) -> None:
    """Check that a column of the visits has the subjects' values, wherever both have one."""
    from_visits = typed(table, name, type_of(from_subjects))
    if type_of(from_subjects) == Use.FACTOR:
        from_visits = with_levels(from_visits, from_subjects.cat.categories.tolist())
    in_both = from_visits.notna() & from_subjects.notna()
    differs = in_both & (from_visits.astype(object) != from_subjects.astype(object))
    if differs.any():
        codes = np.unique(keys.cat.codes[differs])
        ids = _listed_ids(keys.cat.categories[codes])
        raise DataError(f"column {name!r} differs between the two tables for subject {ids}; rename one")
