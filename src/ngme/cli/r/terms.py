"""The names of the terms that R evaluates: in ngme's formulas and parameters, and as lm would have them."""

import ast
import re
from typing import Any

from ngme.design.expression import code_of, parse_code
from ngme.design.vocabulary import FROM_R
from ngme.errors import FormulaError
from ngme.spec import prefixed

_PLACEHOLDER = re.compile(r"\.term(\d+)\.")


class Terms:
    """The terms of a formula that R evaluates.

    R describes each by its `text`, any `spelling` in Python, its `columns`, and whether it is `logical` or an `offset`.
    Here each has a label, which names its parameters, and a call, from_r("label", columns...), for the formula.
    """

    def __init__(self, terms: list[dict[str, Any]]) -> None:
        self._terms = terms
        self.labels = [_label_of(term) for term in terms]
        self._calls = [_call_of(label, term["columns"]) for label, term in self._by_label()]

    def _by_label(self) -> list[tuple[str, dict[str, Any]]]:
        return list(zip(self.labels, self._terms, strict=True))

    def offsets_in(self, formulas: dict[str, str]) -> list[str]:
        """Return the names of the offsets' coefficients, for the formulas of these outcomes."""
        names = []
        for outcome, formula in formulas.items():
            for term, label, call in zip(self._terms, self.labels, self._calls, strict=True):
                if term["offset"] and call in formula:
                    names.append(prefixed(outcome, label))
        return names

    def with_calls(self, text: Any) -> Any:
        """Put the calls into a formula from R, which has .term1. for its first term, or into each of a dict."""
        if isinstance(text, dict):
            return {name: self.with_calls(item) for name, item in text.items()}
        if not self._terms or not isinstance(text, str):
            return text
        return _PLACEHOLDER.sub(lambda match: self._calls[int(match[1]) - 1], text)

    def with_labels(self, text: str) -> str:
        """Replace the calls in text for the user by their labels."""
        for call, label in zip(self._calls, self.labels, strict=True):
            text = text.replace(call, label)
        return text

    def name_in_r(self, name: str, factors: list[str], logical_columns: list[str]) -> str:
        """Return lm's name for a column of the design, as sexm:age for sex[T.m]:age.

        `factors` are the texts of all the formula's expressions.
        """
        if name == "Intercept":
            return "(Intercept)"
        r_names = {column: f"{column}TRUE" for column in logical_columns}
        for label, term in self._by_label():
            r_names[label] = f"{term['text']}TRUE" if term["logical"] else term["text"]

        def as_in_r(match: re.Match[str]) -> str:
            factor = match["factor"]
            level = match["level"] or ""
            return r_names.get(factor, factor) + level

        longest_first = sorted(factors, key=len, reverse=True)
        any_factor = "|".join(map(re.escape, longest_first))
        level = r"\[(?:T\.)?(?P<level>.*?)\]"
        before_end_or_next_factor = rf"(?=$|:(?:{any_factor}))"
        return re.sub(rf"(?P<factor>{any_factor})(?:{level})?{before_end_or_next_factor}", as_in_r, name)


def _label_of(term: dict[str, Any]) -> str:
    """Name a term as ngme's formulas would if they can express it, and otherwise by R's text."""
    if term["spelling"] is None:
        return str(term["text"])
    try:
        return code_of(parse_code(term["spelling"]))
    except FormulaError:
        return str(term["text"])


def _call_of(label: str, columns: list[str]) -> str:
    names = [ast.Name(column) for column in columns]
    call = ast.Call(func=ast.Name(FROM_R), args=[ast.Constant(label), *names], keywords=[])
    return code_of(call)
