"""How the factors of the fixed effects occur together: how often, and which lie within others."""

import ast
from collections.abc import Iterable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngme.design.encoder import Encoder
from ngme.design.expression import Expression
from ngme_core.codes import Floats


class Cells(NamedTuple):
    """The combinations that occur of some factors' levels. The fields are keys in saved fits."""

    names: list[str]
    levels: Floats  # (combinations, names): each one's place among `Covariates.values`
    rows: Floats  # (combinations,)

    def counts(self, names: list[str]) -> pd.Series:
        """Return the rows in each combination of some of its factors, by the places of their levels."""
        frame = pd.DataFrame(self.levels.astype(np.int64), columns=self.names)
        return pd.Series(self.rows, pd.MultiIndex.from_frame(frame[names])).groupby(level=names).sum()


def is_used_as_factor(encoder: Encoder, name: str) -> bool:
    """Return whether the fixed effects treat a column as a factor.

    For numbers that is so if C(name) is there, whatever else uses them, or if they only ever stand within C(...).
    """
    if encoder.kinds[name] == "factor":
        return True
    uses = [expression for expression in encoder.formula.expressions_of("fixed") if name in expression.names]
    declaring = [expression for expression in uses if expression.declares_factor]
    if any(_sole_column(expression) == name for expression in declaring):
        return True
    return len(declaring) == len(uses) and name != encoder.time


def _sole_column(expression: Expression) -> str | None:
    """Return the column of an expression that is just a column, or C(column)."""
    node = expression.tree
    if expression.declares_factor and isinstance(node, ast.Call) and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else None


def declared_levels(encoder: Encoder, name: str) -> list[Any] | None:
    """Return a column's levels, as far as the formula's factors tell them."""
    for expression in encoder.formula.expressions:
        if _sole_column(expression) == name and expression.text in encoder.levels:
            return encoder.levels[expression.text]
    return encoder.categories.get(name)


def factors_of(encoder: Encoder) -> list[str]:
    return [name for name in encoder.variables("fixed") if is_used_as_factor(encoder, name)]


def columns_by_term(encoder: Encoder) -> dict[tuple[str, ...], set[str]]:
    """Return the table's columns in each fixed term, which is named by its factors."""
    part = encoder.formula.parts["fixed"]
    columns_of = {expression.text: expression.names for expression in part.expressions}
    terms = [tuple(factor.expr for factor in term.factors) for term in part.terms]
    return {term: {name for text in term for name in columns_of.get(text, ())} for term in terms}


def connected_sets(names: Iterable[str], links: Iterable[Iterable[str]]) -> list[set[str]]:
    """Divide names into sets so that no link has names of two sets."""
    sets = [{name} for name in names]
    for link in map(set, links):
        touched = [own for own in sets if own & link]
        if touched:
            sets = [*(own for own in sets if not own & link), set().union(*touched)]
    return sets


def lies_within(combinations: pd.DataFrame, inner: str, outer: str) -> bool:
    """Return whether each level of `inner` occurs with one of `outer` only, which has fewer."""
    pairs = combinations[[inner, outer]].drop_duplicates()
    return bool(pairs[inner].is_unique and 1 < pairs[outer].nunique() < len(pairs))


def nested_pairs(encoder: Encoder, combinations: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each factor with each that it is nested in, from the combinations of their levels that occur.

    One is nested in another if it `lies_within` that. It also is if the formula has it only with the other, as in
    region/site, and some combination has no rows.
    """
    terms = columns_by_term(encoder).values()
    pairs = []
    for inner, outer in permutations(map(str, combinations), 2):
        is_only_with = all(outer in term for term in terms if inner in term)
        is_written_so = is_only_with and any(outer in term and inner not in term for term in terms)
        both = combinations[[inner, outer]].drop_duplicates()
        has_gaps = len(both) < both.nunique().prod()
        if lies_within(combinations, inner, outer) or (is_written_so and has_gaps):
            pairs.append((inner, outer))
    return pairs
