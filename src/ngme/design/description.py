"""The first step to a fit's encoder: reading the formula, and finding which of its names are columns."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ngme.design.encoder import Encoder
from ngme.design.expression import is_plain_name
from ngme.design.formula import MixedFormula, normalised, parse
from ngme.design.vocabulary import BUILT_IN, FROM_R
from ngme.errors import FormulaError, ModelError, did_you_mean, warn

_LONGEST_CONSTANT = 100  # entries in an array of the caller's. A longer one is meant as a column.
_TYPE_NAMES = ("int", "float", "str", "bool")  # as in x.astype(int)


def describe(
    text: str,
    names: list[str],
    subject: str | None,
    time: str | None,
    namespace: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Encoder:
    """Return an encoder that knows its formula and which columns it needs, and nothing yet of their values.

    `names` are the table's columns, `namespace` has the caller's variables, and `options` has the text of each further
    part of the formula, or None.
    """
    if "event" not in options:  # a cause has no text
        text = normalised(text, names)
    options = {option: _option_text(option, code, names) for option, code in options.items() if code is not None}
    formula = parse(text, tuple(options.items()), subject)
    for part in formula.parts.values():
        for removed in part.removed:
            warn(f"- {removed.text} takes a term out of the model; to subtract, write I(... - {removed.text})")

    columns, context = _resolve_names(formula, names, namespace)
    if time:
        columns.append(time)
    return Encoder(
        text=text,
        group=subject,
        time=time,
        kinds=dict.fromkeys(columns, "number"),  # until `learn` has seen them
        context=context,
        options=options,
        from_caller=True,
    )


def _option_text(option: str, code: Any, names: list[str]) -> str:
    """Return an option as the text of a formula's part. A column's bare name may have any characters."""
    if not isinstance(code, str):
        example = "'~ sex + time'" if option == "noise_scale" else "a column's name"
        raise ModelError(f"{option} must be text, such as {example}, not {type(code).__name__}")
    if code in names:
        if "`" in code:
            raise FormulaError(f"{option} cannot use a column that has a backtick in its name; rename {code!r}")
        if not is_plain_name(code):
            code = f"`{code}`"
    return normalised(code, names)


def _resolve_names(
    formula: MixedFormula, names: list[str], namespace: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Return the columns that a formula needs, and the functions, modules and constants that it takes from its caller.

    A name that is found nowhere counts as a column, so that the table reports it as missing.
    """
    columns = []
    context = {}
    for expression in formula.expressions:
        for name in expression.functions:
            if name not in BUILT_IN and name != FROM_R:
                context[name] = _callers_function(name, namespace)
        for name in expression.names:
            if name in names or expression.is_column:
                columns.append(name)
            elif name in BUILT_IN or name in _TYPE_NAMES:
                continue
            elif _is_module_or_constant(namespace.get(name)):
                context[name] = _as_plain_python(namespace[name])
            else:
                columns.append(name)
    return columns, context


def _callers_function(name: str, namespace: Mapping[str, Any]) -> Any:
    function = namespace.get(name)
    if not callable(function):
        raise FormulaError(f"the formula calls the unknown function {name!r}; {did_you_mean(name, BUILT_IN)}")
    return function


def _is_module_or_constant(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return True
    return value is not None and np.size(value) <= _LONGEST_CONSTANT


def _as_plain_python(value: Any) -> Any:
    """Turn NumPy's numbers and arrays into Python's, which can be saved. Its dates and durations stay."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "Mm":
        return value.tolist()
    return value
