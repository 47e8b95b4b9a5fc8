"""The names of the terms that R evaluates: in ngme's formulas and parameters, and as lm would have them."""

import ast
import re
from typing import Any

from ngme.design.expression import code_of, parse_code
from ngme.design.vocabulary import FROM_R
from ngme.errors import FormulaError

_PLACEHOLDER = re.compile(r"\.term(\d+)\.")


def _label(term: dict[str, Any]) -> str:
    """A term that ngme's own formulas can express is named as it is there."""
    if term["spelling"] is not None:
        try:
            return code_of(parse_code(term["spelling"]))
        except FormulaError:
            pass
    return str(term["text"])


class Terms:
    """Each has R's `text`, any `spelling` in Python, its `columns`, and whether it is `logical` or an `offset`."""

    def __init__(self, terms: list[dict[str, Any]]) -> None:
        self._terms = terms
        self.labels = [_label(term) for term in terms]
        self._calls = []
        for label, term in zip(self.labels, terms, strict=True):
            arguments = [ast.Constant(label), *(ast.Name(name) for name in term["columns"])]
            self._calls.append(code_of(ast.Call(ast.Name(FROM_R), arguments, [])))

    @property
    def offsets(self) -> list[str]:
        return [label for label, term in zip(self.labels, self._terms, strict=True) if term["offset"]]

    def filled_in(self, text: str) -> str:
        """R's text has .term1. for its first term."""
        return _PLACEHOLDER.sub(lambda match: self._calls[int(match[1]) - 1], text) if self._terms else text

    def readable(self, text: str) -> str:
        for call, label in zip(self._calls, self.labels, strict=True):
            text = text.replace(call, label)
        return text

    def as_in_r(self, name: str, factors: list[str], logical: list[str]) -> str:
        """The name of a column of the design, whose term is made of some of these `factors`."""
        if name == "Intercept":
            return "(Intercept)"
        texts = {column: f"{column}TRUE" for column in logical}
        for label, term in zip(self.labels, self._terms, strict=True):
            texts[label] = term["text"] + "TRUE" * term["logical"]
        factor = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
        pattern = rf"({factor})(?:\[(?:T\.)?(.*?)\])?(?=$|:(?:{factor}))"
        return re.sub(pattern, lambda match: texts.get(match[1], match[1]) + (match[2] or ""), name)
