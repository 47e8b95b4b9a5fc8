"""lme4-style formulas: split into formulaic's parts, with R's spellings caught before they can mean something else."""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.utils.code import sanitize_variable_names

from ngme.errors import FormulaError

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_R_SPELLINGS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "as.numeric": "the column itself, converted to numbers beforehand",
    "ns": "cr(x, df=3, constraints='center')",
    "pmax": "np.maximum(x, y)",
    "pmin": "np.minimum(x, y)",
    "ifelse": "np.where(condition, x, y)",
    "relevel": "C(x, Treatment('level'))",
    "offset": "I(y - x) as the response",
    "lag": "a column made beforehand, because the order of the rows must not matter",
    "Q": "`a name` in backticks",
}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a column, or Python code on columns."""

    text: str
    is_column: bool

    @cached_property
    def _parsed(self) -> tuple[ast.Expression, dict[str, str]]:
        aliases: dict[str, str] = {}
        return ast.parse(sanitize_variable_names(self.text, {}, aliases), mode="eval"), aliases

    @property
    def tree(self) -> ast.Expression:
        return self._parsed[0]

    @cached_property
    def functions(self) -> list[str]:
        """The names that it calls."""
        nodes = () if self.is_column else ast.walk(self.tree)
        return [node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]

    @cached_property
    def names(self) -> list[str]:
        """The other names that it uses."""
        if self.is_column:
            return [self.text]
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        return [self._parsed[1].get(n.id, n.id) for n in nodes if isinstance(n, ast.Name) and n not in called]

    @property
    def stateful(self) -> bool:
        """Whether it may learn something, such as knots, from the rows."""
        plain = {"I", "C", "log", "log2", "log10", "exp", "sqrt", "abs", "Treatment", "Sum"}
        return not set(self.functions) <= plain

    @property
    def declares_factor(self) -> bool:
        return not self.is_column and self.text.startswith("C(")


def expressions(terms: SimpleFormula) -> list[Expression]:
    factors = (f for term in terms for f in term.factors if f.eval_method != Factor.EvalMethod.LITERAL)
    return list(dict.fromkeys(Expression(f.expr, f.eval_method == Factor.EvalMethod.LOOKUP) for f in factors))


@dataclass(frozen=True)
class MixedFormula:
    text: str  # with dotted column names in backticks
    parts: dict[str, SimpleFormula]  # "response", "fixed" and "effects"
    group: str | None

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(e for terms in self.parts.values() for e in expressions(terms)))


def parse(text: str, columns: Collection[str] = ()) -> MixedFormula:
    """Nothing in the formula is evaluated."""
    if not isinstance(text, str):
        raise FormulaError(f"the formula must be a string such as 'y ~ x + (1 | id)', not {type(text).__name__}")
    text = _quote_dotted(" ".join(text.strip().splitlines()), columns)
    _refuse_r_spellings(text)
    sides = _split(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(f"the formula {text!r} must have the form 'response ~ terms'")
    fixed, effects, group = _take_random_term(sides[1])
    response = _terms(f"0 + {sides[0]}")
    if len(response) != 1 or len(response[0].factors) != 1:
        raise FormulaError(f"the response must be one column or expression; for arithmetic write I({sides[0].strip()})")
    formula = MixedFormula(text, {"response": response, "fixed": _terms(fixed), "effects": _terms(effects)}, group)
    for expression in formula.expressions:
        if not expression.is_column and any(isinstance(node, ast.BitXor) for node in ast.walk(expression.tree)):
            spelled = expression.text.replace(" ^ ", "**")
            raise FormulaError(f"in {expression.text}, ^ is Python's exclusive or; for a power write {spelled}")
    return formula


def _outside_quotes(text: str) -> str:
    """`text` with everything quoted blanked out, so that positions still match."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _quote_dotted(text: str, columns: Collection[str]) -> str:
    """R's alk.phos is one name. It is left as Python's attribute only where it can be one."""

    def quote(match: re.Match[str]) -> str:
        attribute = not columns or match[0].split(".")[0] in (*columns, "np", "numpy", "math", "contr")
        return match[0] if attribute and match[0] not in columns else f"`{match[0]}`"

    pieces = _QUOTED.split(text)
    pieces[::2] = [re.sub(r"(?<![\w.])[^\W\d]\w*(\.\w+)+(?![\w.(])", quote, piece) for piece in pieces[::2]]
    return "".join(pieces)


def words(text: str) -> list[str]:
    """Whatever in a formula could be a column's name."""
    return [a or b for a, b in re.findall(r"`([^`]*)`|([^\W\d][\w.]*)(?![\w.]|\s*\()", str(text))]


def _refuse_r_spellings(text: str) -> None:
    bare = _outside_quotes(text)
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", bare):
        if name in _R_SPELLINGS:
            raise FormulaError(f"{name}(...) is not available here; use {_R_SPELLINGS[name]}")
    if constant := re.search(r"=\s*(TRUE|FALSE)\b", bare):
        raise FormulaError(f"write {constant[1].title()} for R's {constant[1]}")
    top = "".join(char if depth == 0 else "(" for char, depth in _depths(bare))
    if power := re.search(r"(\w+)\s*(?:\^|\*\*)\s*(\d+)", top):
        name = text[power.start(1) : power.end(1)]
        raise FormulaError(f"in a formula {name}^{power[2]} means just {name}; for a power write I({name}**{power[2]})")


def _depths(bare: str) -> Iterator[tuple[str, int]]:
    """Each character, and how many brackets are open around it. A bracket counts as inside itself."""
    depth = 0
    for char in bare:
        depth += char in "([{"
        yield char, depth
        depth -= char in ")]}"
        if depth < 0:
            break
    if depth:
        raise FormulaError("the formula's brackets do not match")


def _split(text: str, separator: str) -> list[str]:
    cuts = [i for i, (char, depth) in enumerate(_depths(_outside_quotes(text))) if char == separator and not depth]
    return [text[start + 1 : stop] for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _take_random_term(right: str) -> tuple[str, str, str | None]:
    fixed: list[str] = []
    random = []
    for term in _split(right, "+"):
        head, *removed = (piece.strip() for piece in _split(term, "-"))
        inner = _outside_quotes(head)
        wrapped = inner.startswith("(") and all(depth for _, depth in _depths(inner))
        if wrapped and len(pieces := _split(head[1:-1], "|")) > 1:
            random.append(pieces)
            head = "" if fixed else "1"
        if head or removed:
            fixed.append(" - ".join([head, *removed]))
    rest = " + ".join(fixed) or "1"
    if len(_split(rest, "|")) > 1:
        raise FormulaError("put the random effects in brackets, as in y ~ x + (1 | id)")
    if not random:
        return rest, "0", None
    groups = list(dict.fromkeys(pieces[-1].strip() for pieces in random))
    if len(groups) > 1 or re.search(r"[/:+*]", _outside_quotes(groups[0])):
        raise FormulaError(
            f"ngme fits one grouping factor, and the formula has more: {', '.join(groups)}. Keep the subject's, and "
            "enter the others as fixed effects"
        )
    if len(random) > 1 or len(random[0]) > 2:
        raise FormulaError(
            "write the random effects as one (terms | group). To make two of them uncorrelated, add "
            "fixed={'effects.corr[Intercept,x]': 0}"
        )
    _refuse_r_spellings(random[0][0])
    return rest, random[0][0], groups[0].strip("`")


def _terms(text: str) -> SimpleFormula:
    try:
        terms = Formula(text)
    except (FormulaicError, SyntaxError, ValueError, IndexError, KeyError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise FormulaError(f"cannot read {text.strip()!r} in the formula: {reason}") from None
    if not isinstance(terms, SimpleFormula):
        raise FormulaError(f"cannot read {text.strip()!r} in the formula: it has more than one part")
    return terms
