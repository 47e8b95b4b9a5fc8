"""One factor of a formula: a column, or Python code on columns."""

import ast
import copy
import keyword
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from ngme.design.vocabulary import FROM_R, NUMERIC_FUNCTIONS
from ngme.errors import FormulaError

QUOTED = re.compile(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
_DEEPEST = 200  # levels of a syntax tree, which Python can still copy and print within its limit on recursion
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def is_plain(name: str) -> bool:
    """Whether Python takes it for this very name."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.normalize("NFKC", name) == name


def parse_code(text: str) -> ast.expr:
    """A tree whose names are the columns' own, whatever they are."""
    names: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        names[stand_in := f"__quoted_{len(names)}"] = match[0][1:-1]
        return f" {stand_in} "

    try:
        tree = ast.parse(QUOTED.sub(alias, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(f"cannot read {text.strip()!r} in the formula: {getattr(error, 'msg', error)}") from None
    if _depth(tree) > _DEEPEST:
        raise FormulaError(f"{text.strip()[:50]!r}... has over {_DEEPEST} operations in a row; make it a column first")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        depth += 1
    return depth


def code_of(tree: ast.AST) -> str:
    """The one spelling of a tree, which names its parameters and what a fit remembers of it."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and not is_plain(node.id):
            node.id = f"`{node.id}`"
    try:
        return ast.unparse(tree)
    except ValueError as error:  # as for an integer of thousands of digits
        raise FormulaError(f"cannot read the formula: {error}") from None


@dataclass(frozen=True)
class Expression:
    text: str
    is_column: bool
    code: str = ""  # if `text` is only the label of a term of R's

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        match tree:
            case ast.Name(id=name):
                return cls(name, True)
            case ast.Call(func=ast.Name(id=name), args=[ast.Constant(value=str(label)), *_]) if name == FROM_R:
                return cls(label, False, code_of(tree))
        return cls(code_of(tree), False)

    @cached_property
    def tree(self) -> ast.expr:
        return ast.Name(self.text, ast.Load()) if self.is_column else parse_code(self.code or self.text)

    @cached_property
    def calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @cached_property
    def functions(self) -> list[str]:
        """The names that it calls."""
        return [call.func.id for call in self.calls if isinstance(call.func, ast.Name)]

    @cached_property
    def names(self) -> list[str]:
        """The other names that it uses, from left to right."""
        called = [call.func for call in self.calls]
        nodes = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in called]
        return [node.id for node in sorted(nodes, key=lambda node: getattr(node, "col_offset", 0))]

    @cached_property
    def quantities(self) -> set[str]:
        """The names that it can only mean as numbers or dates."""
        operands: list[ast.expr] = []
        for node in ast.walk(self.tree):
            match node:
                case ast.BinOp(left=left, right=right):
                    operands += [left, right]
                case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                    operands.append(operand)
                case ast.Call(func=function, args=[first, *_]) if code_of(function) in NUMERIC_FUNCTIONS:
                    operands.append(first)
                case ast.Compare(left=left, ops=ops, comparators=rest) if isinstance(ops[0], _ORDERINGS):
                    words = (side.value for side in (left, *rest) if isinstance(side, ast.Constant))
                    levels = any(isinstance(word, str) and not re.match(r"\d{4}-\d\d-\d\d", word) for word in words)
                    operands += [] if levels else [left, *rest]
        return {node.id for node in operands if isinstance(node, ast.Name)}

    @property
    def declares_factor(self) -> bool:
        return not self.is_column and self.text.startswith("C(")
