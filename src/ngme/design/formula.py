"""lme4-style formulas: split into their parts, with R's spellings caught before they can mean something else."""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from ngme.design.expression import QUOTED, Expression, is_plain, parse_code
from ngme.design.limits import MAX_COLUMNS
from ngme.errors import FormulaError

_NAME = r"(?<![\w.])[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
# All that formulaic is shown: stand-ins for the factors, numbers and operators. To it, f0(f1) would be a call.
_ALGEBRA = re.compile(rf"(?:(?:f\d+|{_NUMBER})(?![\w.]|\s*\()|[-+*/:^()\s]|%in%)*+")
_MOST_TERMS = 1_000_000  # that formulaic may have to go through, which takes it some seconds
# The arguments of `fit` that add a part to the formula. All but the first are one column or expression.
OPTIONS = ("noise_scale", "weights", "left_censored", "right_censored")
# And the parts that an `Event` adds. The first are its covariates.
EVENT_PARTS = ("event_terms", "entry", "end", "event")
_WITH_TERMS = {
    "noise_scale": ("noise_scale", "noise.sigma"),
    "event_terms": ("the right side of the event's formula", "event.Intercept"),
}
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
    "offset": "y - x as the response",
    "lag": "a column made beforehand, because the order of the rows must not matter",
    "strata": "the factor as a covariate; the baseline hazard has no strata",
    "cluster": "cluster='column'",
    "frailty": "random effects in the measurements' formula, which reach the hazard through the signal",
    "tt": "a covariate that is constant within a subject",
    "Q": "`a name` in backticks",
}


@dataclass(frozen=True)
class FormulaPart:
    terms: SimpleFormula  # each factor is only the text of one of the expressions, for formulaic to look up
    expressions: tuple[Expression, ...]
    idle: tuple[Expression, ...] = ()  # that were only taken away


@dataclass(frozen=True)
class MixedFormula:
    parts: dict[str, FormulaPart]  # "response", "fixed" and "effects", and those of `OPTIONS` and the event's
    group: str | None

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(e for part in self.parts.values() for e in part.expressions))


def as_meant(text: str, columns: Collection[str]) -> str:
    """A user's formula on one line, with backticks where Python needs them. What R would read otherwise is refused."""
    if not isinstance(text, str):
        raise FormulaError(f"the formula must be a string such as 'y ~ x + (1 | id)', not {type(text).__name__}")

    def quote(match: re.Match[str]) -> str:
        """R's alk.phos is one name. It is left as Python's attribute only where it can be one."""
        name = match[0]
        if name in columns:
            return name if is_plain(name) or name in ("True", "False", "None") else f"`{name}`"
        attribute = name.split(".")[0] in (*columns, "np", "numpy", "math", "contr")
        return f"`{name}`" if "." in name and not attribute else name

    pieces = QUOTED.split(text.strip())
    pieces[::2] = [re.sub(rf"{_NAME}(?![\w.(])", quote, re.sub(r"\r?\n", " ", piece)) for piece in pieces[::2]]
    text = "".join(pieces)
    _refuse_r_spellings(text)
    return text


@lru_cache(maxsize=64)
def parse(text: str, options: tuple[tuple[str, str], ...] = ()) -> MixedFormula:
    """Nothing in the formula is evaluated. `options` are pairs of a part's name and its text."""
    for name, own in options:
        if name in ("weights", "entry", "end") and own.lstrip().startswith("~"):
            raise FormulaError(f"{name} is a column or arithmetic on columns, and takes no tilde: {own.lstrip(' ~')!r}")
    sides = two_sides(text, "response")
    fixed, effects, group = _take_random_term(sides[1])
    parts = {"response": _one_column(sides[0]), "fixed": _part(fixed), "effects": _part(effects)}
    parts |= {
        name: _fixed_terms(own, *_WITH_TERMS[name]) if name in _WITH_TERMS else _one_column(own)
        for name, own in options
    }
    formula = MixedFormula(parts, group)
    for expression in formula.expressions:
        if any(isinstance(node, ast.BitXor) for node in ast.walk(expression.tree)):
            spelled = expression.text.replace(" ^ ", "**")
            raise FormulaError(f"in {expression.text}, ^ is Python's exclusive or; for a power write {spelled}")
    return formula


def two_sides(text: str, left: str) -> list[str]:
    sides = _split(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(f"the formula {text!r} must have the form '{left} ~ terms'")
    return sides


def words(text: str) -> list[str]:
    """Whatever in a formula could be a column's name."""
    return [a or b for a, b in re.findall(r"`([^`]*)`|([^\W\d][\w.]*)(?![\w.]|\s*\()", str(text))]


def _outside_quotes(text: str) -> str:
    """`text` with everything quoted blanked out, so that positions still match."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _refuse_r_spellings(text: str) -> None:
    bare = _outside_quotes(text)
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", bare):
        if name in _R_SPELLINGS:
            raise FormulaError(f"{name}(...) is not available here; use {_R_SPELLINGS[name]}")
    if constant := re.search(r"=\s*(TRUE|FALSE)\b", bare):
        raise FormulaError(f"write {constant[1].title()} for R's {constant[1]}")
    if "%in%" in bare:
        raise FormulaError("%in% is not available here; for a term write a:b, and for a test I((x == 1) | (x == 2))")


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
    return rest, random[0][0], groups[0].strip("`")


def _fixed_terms(text: str, what: str, intercept: str) -> FormulaPart:
    *left, right = _split(text, "~")
    if len(groups := _split(right, "|")) > 1:
        raise FormulaError(f"{what} takes no bar; for a value in each group, write '~ {groups[-1].strip()}'")
    if "".join(left).strip() or "|" in _outside_quotes(right) and _take_random_term(right)[2]:
        raise FormulaError(
            f"{what} takes fixed terms with no left side and no (... | id), as in '~ sex + age', not {text!r}"
        )
    part = _part(right)
    if not (len(part.terms) and str(part.terms[0]) == "1"):
        raise FormulaError(f"{what} always has an intercept, which is {intercept}; leave out the 0 or the - 1")
    return part


def _one_column(text: str) -> FormulaPart:
    """Arithmetic, as the left side is in R."""
    pieces = QUOTED.split(text.strip())
    pieces[::2] = [piece.replace("^", "**") for piece in pieces[::2]]
    code = "".join(pieces)
    tree = _factor_tree(code)
    if not (isinstance(tree, ast.Name | ast.Call) or code.startswith("{")):
        tree = ast.Call(ast.Name("I", ast.Load()), [tree], [])
    response = Expression.of(tree)
    if not response.names:
        raise FormulaError(f"{text.strip()!r} must be a column, or an expression with one in it")
    return FormulaPart(SimpleFormula([Term([Factor(response.text, eval_method="lookup")])]), (response,))


def _factor_tree(code: str) -> ast.expr:
    if re.fullmatch(_NAME, code):
        return ast.Name(code, ast.Load())
    return parse_code(code[1:-1] if code.startswith("{") and code.endswith("}") else code)


def _factors(text: str) -> Iterator[tuple[int, int]]:
    """Where each name, call or piece of code in braces starts and ends."""
    bare = _outside_quotes(text).replace("%in%", "%%%%")  # which a fit of format 1 may have
    depths, end = [0, *(depth for _, depth in _depths(bare))], 0
    for match in re.finditer(rf"{_NAME}|{{", bare):
        if (start := match.start()) < end:
            continue
        end = start if match[0] == "{" else match.end()
        while opening := re.match(r"\s*\(|\[|{" if end == start else r"\s*\(|\[", bare[end:]):
            inside = depths[end + opening.end()]
            closings = (i for i in range(end, len(bare)) if bare[i] in ")]}" and depths[i + 1] == inside)
            end = next(closings) + 1
        yield start, end


def _refuse_many_terms(algebra: str, text: str) -> None:
    """Each * may double the number of terms, and a power of a sum goes through all ordered choices of its terms."""

    def count(node: ast.AST) -> float:
        match node:
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))):
                return max(count(left), 2) ** min(float(power), 64)
            case ast.BinOp(left=left, op=ast.Mult() | ast.MatMult() as op, right=right):
                one, other = count(left), count(right)
                return one * other + (one + other if isinstance(op, ast.Mult) else 0)
        return max(sum(count(child) for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)), 1)

    for piece in _split(algebra, "+"):
        try:
            python = piece.strip().replace("^", "**").replace(":", "@").replace("%in%", "@")
            too_many = count(ast.parse(python, mode="eval").body) > _MOST_TERMS
        except (SyntaxError, ValueError):  # formulaic will say what is wrong
            continue
        except (OverflowError, RecursionError, MemoryError):
            too_many = True
        if too_many:
            raise FormulaError(f"{text.strip()!r} has far more terms than the limit of {MAX_COLUMNS} columns allows")


def _part(text: str) -> FormulaPart:
    """formulaic does the algebra of terms, on stand-ins for the factors."""
    stand_ins: dict[Expression, str] = {}
    algebra, done = "", 0
    for start, end in _factors(text):
        expression = Expression.of(_factor_tree(text[start:end]))
        algebra += text[done:start] + stand_ins.setdefault(expression, f"f{len(stand_ins)}") + " "
        done = end
    algebra, meanings = algebra + text[done:], {name: expression for expression, name in stand_ins.items()}

    def as_written(message: str) -> str:
        return re.sub(r"\bf\d+\b", lambda match: meanings[match[0]].text if match[0] in meanings else match[0], message)

    if power := re.search(r"(f\d+)\s*(?:\^|\*\*)\s*(\d+)", algebra):
        name = as_written(power[1])
        raise FormulaError(f"in a formula {name}^{power[2]} means just {name}; for a power write I({name}**{power[2]})")
    if stray := _ALGEBRA.sub("", algebra, count=1).strip():
        hint = "; name the columns in place of the dot" if stray.split()[0] == "." else ""
        raise FormulaError(f"cannot read {text.strip()!r} in the formula, from {as_written(stray)!r} on{hint}")
    _refuse_many_terms(algebra, text)
    try:
        terms = Formula(algebra)
    except (FormulaicError, SyntaxError, ValueError, IndexError, KeyError, RuntimeError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        reason = as_written(reason)
        if re.search(r"[*/]\s*[\d.]|(?<![\w.])[\d.]+\s*[*/]", algebra):
            reason = "* and / cross terms; for arithmetic write I(...), as in I(x / 10)"
        raise FormulaError(f"cannot read {text.strip()!r} in the formula: {reason}") from None
    if not isinstance(terms, SimpleFormula):
        raise FormulaError(f"cannot read {text.strip()!r} in the formula: it has more than one part")

    def restored(factor: Factor) -> Factor:
        """Never one that formulaic would evaluate."""
        if factor.expr in meanings:
            return Factor(meanings[factor.expr].text, eval_method="lookup")
        if re.fullmatch(_NUMBER, factor.expr):
            return Factor(factor.expr, eval_method="literal")
        raise FormulaError(f"cannot read {text.strip()!r} in the formula")

    used = tuple(dict.fromkeys(meanings[f.expr] for term in terms for f in term.factors if f.expr in meanings))
    terms = SimpleFormula([Term(map(restored, term.factors)) for term in terms])
    return FormulaPart(terms, used, tuple(expression for expression in stand_ins if expression not in used))
