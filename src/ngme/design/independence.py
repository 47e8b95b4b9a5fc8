"""The random effects that a formula makes uncorrelated, by a double bar or by giving them brackets of their own."""

from itertools import combinations

import pandas as pd

from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.formula import part_of
from ngme.design.random_terms import factors_by_term
from ngme.spec import prefixed
from ngme.tables.table import Table


def zero_correlations(design: Design, table: Table) -> dict[str, float]:
    """Return those correlations by their names, to be held. `table` is the one from which the design has learnt."""
    names = []
    for number, (outcome, encoder) in enumerate(design.outcomes.items()):
        blocks = {"effects": "effects"} | {part_of(name): name for name in encoder.formula.groupings}
        for part, brackets in encoder.formula.brackets.items():
            if len(brackets) == 1 and brackets[0].is_correlated:
                continue
            row = design.screened(table).complete(number)[:1]
            for first, second in _uncorrelated_pairs(encoder, part, row):
                names.append(f"{blocks[part]}.corr[{prefixed(outcome, first)},{prefixed(outcome, second)}]")
    return dict.fromkeys(names, 0.0)


def _uncorrelated_pairs(encoder: Encoder, part: str, row: pd.DataFrame) -> list[tuple[str, str]]:
    names = encoder.names[part]
    columns_of = {frozenset(factors): columns for factors, columns in encoder.term_columns(part, row).items()}
    bracket_of = {}  # for the columns of those brackets whose effects are correlated
    for number, bracket in enumerate(encoder.formula.brackets[part]):
        if bracket.is_correlated:
            bracket_of.update({column: number for term in factors_by_term(bracket) for column in columns_of[term]})
    pairs = combinations(range(len(names)), 2)
    return [(names[i], names[j]) for i, j in pairs if i not in bracket_of or bracket_of[i] != bracket_of.get(j)]
