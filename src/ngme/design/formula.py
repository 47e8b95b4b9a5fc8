"""lme4-style formulas: split into their parts, with R's spellings caught before they can mean something else."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from ngme.design.algebra import FormulaPart, expand_terms, single_term
from ngme.design.expression import Expression, is_plain_name
from ngme.design.random_terms import (
    Columns,
    RandomTerm,
    by_factor,
    factor_of_subject,
    joined_terms,
    name_of,
    separate_random_terms,
)
from ngme.design.syntax import NAME, edit_outside_quotes, masking_quotes, parse_factor, split_outside_brackets
from ngme.errors import FormulaError

# The arguments of `fit` that add a part to the formula. All but the first are one column or expression.
OPTIONS = ("noise_scale", "weights", "left_censored", "right_censored", "upper", "trials", "offset")
# The parts of an `Event`, which has no others. The first are its covariates.
EVENT_PARTS = ("event_terms", "entry", "end", "event")
# The parts of a `Repeated`. Each is one factor.
REPEATED_PARTS = ("visit", "arm")

_MODULES = ("np", "numpy", "math", "contr")  # whose attributes a formula is likely to mean
_PYTHON_CONSTANTS = ("True", "False", "None")
_POSSIBLE_COLUMN = re.compile(r"`([^`]*)`|([^\W\d][\w.]*)(?![\w.]|\s*\()")
# R's functions that mean something else here, or nothing, each with what to use in its place.
_R_SPELLINGS = {
    "Surv": "the event's column alone, as in Event('died ~ x', end='futime')",
    "factor": "C(x)",
    "as.factor": "C(x)",
    "as.numeric": "the column itself, converted to numbers beforehand",
    "ns": "cr(x, df=3, constraints='center')",
    "pmax": "np.maximum(x, y)",
    "pmin": "np.minimum(x, y)",
    "ifelse": "np.where(condition, x, y)",
    "relevel": "C(x, Treatment('level'))",
    "offset": "offset='x' for a count or a binary response, and otherwise y - x as the response",
    "cbind": "the events alone on the left side, with response='binary' and trials='events + others'",
    "lag": "a column made beforehand, because the order of the rows must not matter",
    "strata": "Event(..., strata='column')",
    "cluster": "cluster='column'",
    "frailty": "random effects in the measurements' formula, which reach the hazard through the signal",
    "tt": "a term with the time column in it, such as x:years",
    "Q": "`a name` in backticks",
}


@dataclass(frozen=True)
class MixedFormula:
    """A parsed formula. An outcome's parts are "response", "fixed", "effects" and any of `OPTIONS` or `REPEATED_PARTS`.

    "effects" are the subject's. Those of each other grouping factor are a part too; see `part_of`. The parts of a cause
    are `EVENT_PARTS`.
    """

    parts: dict[str, FormulaPart]
    brackets: dict[str, list[RandomTerm]] = field(default_factory=dict)  # of each part that has random terms

    @property
    def subject_columns(self) -> Columns:
        """Those after the bar of the subject's terms, if there are any."""
        return self.brackets["effects"][0].columns if "effects" in self.brackets else ()

    @cached_property
    def groupings(self) -> dict[str, Columns]:
        """The grouping factors beside the subject, by their names."""
        factors = [brackets[0].columns for part, brackets in self.brackets.items() if part != "effects"]
        return {name_of(columns): columns for columns in factors}

    @property
    def signal_parts(self) -> tuple[str, ...]:
        """Those whose columns make the signal: X, D and Z."""
        return ("fixed", "effects", *map(part_of, self.groupings))

    @cached_property
    def expressions(self) -> list[Expression]:
        """The expressions of all parts, each once."""
        return list(dict.fromkeys(self.expressions_of(*self.parts)))

    def expressions_of(self, *parts: str) -> list[Expression]:
        """Return the expressions of these parts, in order. A part that the formula lacks is ignored."""
        expressions: list[Expression] = []
        for part in parts:
            if part in self.parts:
                expressions += self.parts[part].expressions
        return expressions


def part_of(grouping: str) -> str:
    """Return the name of the part that has a grouping factor's terms."""
    return f"effects|{grouping}"


def groupings_among(parts: Collection[str]) -> list[str]:
    """Return the grouping factors that have one of these parts."""
    return [part.removeprefix(part_of("")) for part in parts if part.startswith(part_of(""))]


def normalised(text: str, columns: Collection[str]) -> str:
    """Return a user's formula on one line, with backticks where Python needs them.

    What R would read otherwise than Python is refused.
    """
    if not isinstance(text, str):
        raise FormulaError(f"the formula must be a string such as 'y ~ x + (1 | id)', not {type(text).__name__}")

    def quote_if_needed(match: re.Match[str]) -> str:
        name = match[0]
        return f"`{name}`" if _needs_backticks(name, columns) else name

    def normalise(code: str) -> str:
        one_line = re.sub(r"\r?\n", " ", code)
        return re.sub(rf"{NAME}(?![\w.(])", quote_if_needed, one_line)

    text = edit_outside_quotes(text.strip(), normalise)
    _refuse_r_spellings(text)
    return text


def _needs_backticks(name: str, columns: Collection[str]) -> bool:
    """R's alk.phos is one name. It is left as Python's attribute only where it can be one."""
    if name in columns:
        return not is_plain_name(name) and name not in _PYTHON_CONSTANTS
    owner, dot, _ = name.partition(".")
    may_be_attribute = owner in columns or owner in _MODULES
    return bool(dot) and not may_be_attribute


def _refuse_r_spellings(text: str) -> None:
    masked = masking_quotes(text)
    for function in re.findall(r"(?<![\w.])([\w.]+)\s*\(", masked):
        if function in _R_SPELLINGS:
            raise FormulaError(f"{function}(...) is not available here; use {_R_SPELLINGS[function]}")
    constant = re.search(r"=\s*(TRUE|FALSE)\b", masked)
    if constant:
        raise FormulaError(f"write {constant[1].title()} for R's {constant[1]}")
    if "%in%" in masked:
        raise FormulaError("%in% is not available here; for a term write a:b, and for a test I((x == 1) | (x == 2))")


def possible_columns(text: str) -> list[str]:
    """Return whatever in a formula could be a column's name, without parsing it."""
    return [quoted or bare for quoted, bare in _POSSIBLE_COLUMN.findall(str(text))]


@lru_cache(maxsize=64)
def parse(text: str, options: tuple[tuple[str, str], ...] = (), subject: str | None = None) -> MixedFormula:
    """Parse a formula, and evaluate nothing in it. `options` are pairs of a further part's name and its text.

    A cause has no `text`, and only such parts. By default the `subject` is the first grouping factor.
    """
    for name, code in options:
        if name in ("weights", "upper", "trials", "offset", "entry", "end") and code.lstrip().startswith("~"):
            without_tilde = code.lstrip(" ~")
            raise FormulaError(f"{name} is a column or arithmetic on columns, and takes no tilde: {without_tilde!r}")

    parts = {}
    brackets = {}
    if "event" not in dict(options):
        left, right = two_sides(text, "response")
        fixed, random_terms = separate_random_terms(right)
        factors = by_factor(random_terms)
        of_subject = factor_of_subject(list(factors), subject)
        parts = {"response": _one_column(left), "fixed": expand_terms(fixed), "effects": joined_terms([])}
        for columns, own in factors.items():
            part = "effects" if columns == of_subject else part_of(name_of(columns))
            brackets[part] = own
            parts[part] = joined_terms(own)
            if part != "effects" and not parts[part].terms:
                raise FormulaError(f"the bracket of {name_of(columns)} has no terms; leave it out")
    for name, code in options:
        parts[name] = _option_part(name, code)

    formula = MixedFormula(parts, brackets)
    for expression in formula.expressions:
        _refuse_caret(expression)
    return formula


def two_sides(text: str, left_name: str) -> list[str]:
    """Return what stands before and after the tilde. `left_name` says what the left side is, for the message."""
    sides = split_outside_brackets(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(f"the formula {text!r} must have the form '{left_name} ~ terms'")
    return sides


def _refuse_caret(expression: Expression) -> None:
    if any(isinstance(node, ast.BitXor) for node in ast.walk(expression.tree)):
        as_power = expression.text.replace(" ^ ", "**")
        raise FormulaError(f"in {expression.text}, ^ is Python's exclusive or; for a power write {as_power}")


def _option_part(name: str, text: str) -> FormulaPart:
    if name == "noise_scale":
        return _covariates(text, what="noise_scale", intercept="noise.sigma")
    if name == "event_terms":
        return _covariates(text, what="the right side of the event's formula", intercept="event.Intercept")
    if name in REPEATED_PARTS:
        return expand_terms(f"0 + C({text})")
    return _one_column(text)


def _covariates(text: str, *, what: str, intercept: str) -> FormulaPart:
    """Parse fixed terms with an intercept, as in "~ sex + age". `what` and `intercept` are names for messages."""
    *left, right = split_outside_brackets(text, "~")
    around_bars = split_outside_brackets(right, "|")
    if len(around_bars) > 1:
        raise FormulaError(f"{what} takes no bar; for a value in each group, write '~ {around_bars[-1].strip()}'")
    has_left_side = "".join(left).strip()
    if has_left_side or _has_random_term(right):
        raise FormulaError(
            f"{what} takes fixed terms with no left side and no (... | id), as in '~ sex + age', not {text!r}"
        )
    part = expand_terms(right)
    has_intercept = len(part.terms) > 0 and str(part.terms[0]) == "1"
    if not has_intercept:
        raise FormulaError(f"{what} always has an intercept, which is {intercept}; leave out the 0 or the - 1")
    return part


def _has_random_term(right_side: str) -> bool:
    if "|" not in masking_quotes(right_side):
        return False
    _, random_terms = separate_random_terms(right_side)
    return bool(random_terms)


def _one_column(text: str) -> FormulaPart:
    """Parse a part that is arithmetic on columns, as the left side is in R."""
    code = edit_outside_quotes(text.strip(), lambda piece: piece.replace("^", "**"))
    tree = parse_factor(code)
    is_bare_arithmetic = not isinstance(tree, ast.Name | ast.Call) and not code.startswith("{")
    if is_bare_arithmetic:
        tree = ast.Call(ast.Name("I", ast.Load()), [tree], [])
    expression = Expression.of(tree)
    if not expression.names:
        raise FormulaError(f"{text.strip()!r} must be a column, or an expression with one in it")
    return single_term(expression)
