"""The (terms | group) of a formula: which are the subject's, and which belong to other grouping factors."""

import re
from typing import NamedTuple

from ngme.design.algebra import FormulaPart, expand_terms
from ngme.design.syntax import is_in_parentheses, masking_quotes, split_outside_brackets
from ngme.errors import FormulaError

Columns = tuple[str, ...]  # those whose combinations are the levels of a grouping factor


class RandomTerm(NamedTuple):
    """One bracket, for one grouping factor."""

    terms: str
    columns: Columns
    is_correlated: bool  # whether it has one bar, and not two


def name_of(columns: Columns) -> str:
    return ":".join(columns)


def separate_random_terms(right_side: str) -> tuple[str, list[RandomTerm]]:
    """Return the fixed terms of a right side, and its random ones."""
    fixed_terms: list[str] = []
    random_terms = []
    for summand in split_outside_brackets(right_side, "+"):
        term, *removed = [piece.strip() for piece in split_outside_brackets(summand, "-")]
        if is_in_parentheses(term):
            pieces = split_outside_brackets(term[1:-1], "|")
            if len(pieces) > 1:
                random_terms += _random_terms(term, pieces)
                term = "" if fixed_terms else "1"  # so that a "- x" after it has something to be taken from
        if term or removed:
            fixed_terms.append(" - ".join([term, *removed]))
    fixed = " + ".join(fixed_terms) or "1"
    if len(split_outside_brackets(fixed, "|")) > 1:
        raise FormulaError("put the random effects in brackets, as in y ~ x + (1 | id)")
    return fixed, random_terms


def _random_terms(bracket: str, pieces: list[str]) -> list[RandomTerm]:
    """Return those of a bracket that is split at its bars. (x | a/b) stands for (x | a) + (x | a:b)."""
    terms, *between_bars, group = pieces
    if between_bars not in ([], [""]):
        raise FormulaError(f"cannot read {bracket}; write (terms | group), or (terms || group) for no correlations")
    random_terms = []
    columns: Columns = ()
    for level in split_outside_brackets(group, "/"):
        for column in split_outside_brackets(level, ":"):
            if not column.strip() or re.search(r"[+*()]", masking_quotes(column)):
                raise FormulaError(f"in {bracket}, the group must be a column, or several as in site/id or site:ward")
            columns += (column.strip().strip("`"),)
        random_terms.append(RandomTerm(terms, columns, is_correlated=not between_bars))
    return random_terms


def by_factor(random_terms: list[RandomTerm]) -> dict[Columns, list[RandomTerm]]:
    factors: dict[Columns, list[RandomTerm]] = {}
    for term in random_terms:
        factors.setdefault(term.columns, []).append(term)
    return factors


def factor_of_subject(factors: list[Columns], subject: str | None) -> Columns | None:
    """Return the subject's among a formula's factors. If the subjects are id, so are those of site:id."""
    if subject is None:
        return factors[0] if factors else None
    named = [columns for columns in factors if name_of(columns) == subject]
    within_others = [columns for columns in factors if columns[-1] == subject]
    return next(iter(named + within_others), None)


def joined_terms(brackets: list[RandomTerm]) -> FormulaPart:
    """Return the terms of all brackets of one factor, as one part."""
    if len(brackets) <= 1:
        return expand_terms(brackets[0].terms if brackets else "0")
    seen: set[frozenset[str]] = set()
    for bracket in brackets:
        own = set(factors_by_term(bracket))
        for term in own & seen:
            what = "the intercept" if term == {"1"} else ":".join(sorted(term))
            raise FormulaError(
                f"two brackets of {name_of(bracket.columns)} have {what}. For uncorrelated effects write "
                "(t || id), or (1 | id) + (0 + t | id)"
            )
        seen |= own
    intercept = "1" if frozenset({"1"}) in seen else "0"
    return expand_terms(" + ".join([*(bracket.terms for bracket in brackets), intercept]))


def factors_by_term(bracket: RandomTerm) -> list[frozenset[str]]:
    return [frozenset(factor.expr for factor in term.factors) for term in expand_terms(bracket.terms).terms]
