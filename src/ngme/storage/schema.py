"""The type of each entry in the record of a saved fit. `consistency.py` then checks that the entries agree.

A form says what a value may be. It is one of these:

    None, or a type     just that
    a `_Rule`           any value that passes its test
    [form]              a list of such items
    (form, form, ...)   any one of them
    {key: form, ...}    a dict. The key `str` stands for any keys, and one that ends in ? may be absent.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngme.comparison import sketch
from ngme.design.formula import EVENT_PARTS, OPTIONS, REPEATED_PARTS
from ngme.inference.leverage import SmallSample
from ngme.model.event import LINKS
from ngme.model.families import FAMILIES
from ngme.model.processes import PROCESSES
from ngme.model.repeated import STRUCTURES

_LARGEST_NUMBER = 1e300  # Arithmetic on a larger one would soon overflow.
_COUNT_LIMIT = 2**63


@dataclass(frozen=True)
class _Rule:
    accepts: Callable[[Any], Any]


def check(value: Any, form: Any, where: str) -> None:
    """Raise ValueError unless a value has this form. `where` is its path in the record, for the message."""
    if isinstance(form, dict) and isinstance(value, dict):
        _check_mapping(value, form, where)
    elif isinstance(form, list) and isinstance(value, list):
        for item in value:
            check(item, form[0], where)
    elif isinstance(form, tuple):
        require(any(_has_form(value, choice) for choice in form), where)
    elif isinstance(form, _Rule):
        require(form.accepts(value), where)
    elif form is None:
        require(value is None, where)
    else:
        require(type(value) is form, where)


def require(condition: Any, where: str) -> None:
    if not condition:
        raise ValueError(f"{where} is missing or not valid")


def _has_form(value: Any, form: Any) -> bool:
    try:
        check(value, form, "")
    except (ValueError, TypeError):
        return False
    return True


def _check_mapping(mapping: dict[Any, Any], form: dict[Any, Any], where: str) -> None:
    for key, value in mapping.items():
        matching_keys = [candidate for candidate in (str, key, f"{key}?") if candidate in form]
        require(isinstance(key, str) and matching_keys, f"{where}.{key}")
        check(value, form[matching_keys[0]], f"{where}.{key}")
    for key in form:
        is_optional = key is str or key.endswith("?")
        require(is_optional or key in mapping, f"{where}.{key}")


def _is_number(value: Any) -> bool:
    """Return whether it is a number of moderate size, or NaN."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return not abs(value) > _LARGEST_NUMBER


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < _COUNT_LIMIT


def _is_column_kind(value: Any) -> bool:
    if value in ("number", "factor", "duration"):
        return True
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        return False
    pd.Timestamp(value)  # This raises ValueError for a day that does not exist.
    return True


def _are_levels(levels: Any) -> bool:
    return _has_form(levels, [(str, bool, _FINITE)]) and len(set(levels)) == len(levels)


def _one_of(*choices: str) -> _Rule:
    return _Rule(lambda value: isinstance(value, str) and value in choices)


def _pair_of(form: Any) -> _Rule:
    return _Rule(lambda pair: _has_form(pair, [form]) and len(pair) == 2)


def _array(*dimensions: int) -> _Rule:
    """Accept an array with one of these numbers of dimensions. In JSON an empty one has lost its later dimensions."""
    return _Rule(lambda value: isinstance(value, np.ndarray) and (value.ndim in dimensions or not value.size))


_ANY = _Rule(lambda value: True)
_REAL = (float, _Rule(_is_number))  # which a fit that has failed may leave as NaN
_FINITE = _Rule(lambda value: _is_number(value) and not math.isnan(value))
_POSITIVE = _Rule(lambda value: _is_number(value) and value > 0)
_INFINITE = _Rule(lambda value: value == math.inf)
_COUNT = _Rule(_is_count)
_POSITIVE_COUNT = _Rule(lambda value: _is_count(value) and value > 0)
_SEED = _Rule(lambda value: type(value) is int and value >= 0)
_HASH = _Rule(lambda value: re.fullmatch(r"(0x)?[0-9a-f]{1,16}", value))
_LEVELS = {str: _Rule(_are_levels)}

_COLUMN = {"name": (None, str, int), "kind": _one_of("O", "M", "m"), "values": [(None, str, bool, int, float)]}
FRAME = {"index": [_COLUMN], "columns": [_COLUMN]}

_RESPONSE = {
    "kind": str,
    "link": str,
    "has_trials": bool,
    "rounded": (None, _POSITIVE),
    "levels": _Rule(_are_levels),
}
_ENCODER = {
    "text": str,
    "group": (None, str),
    "time": (None, str),
    "strata": (None, str),
    "kinds": {str: _Rule(_is_column_kind)},
    "context": {str: _ANY},
    "levels": _LEVELS,
    "categories": _LEVELS,
    "states": {str: _ANY},
    "names": {str: [str]},
    "ordered": [str],
    "ranges": {str: _pair_of(float)},
    "pooled": [str],
    "counting": bool,
    "response": _RESPONSE,
    "options": {f"{name}?": str for name in (*OPTIONS, *EVENT_PARTS, *REPEATED_PARTS)},
}
_DESIGN = {"outcomes": {str: _ENCODER}, "causes": {str: _ENCODER}, "cluster": (None, str), "origin": (None, _FINITE)}
_FAMILY = {"name": _one_of(*FAMILIES), "skew": (None, bool), "per_subject": bool}
_PROCESS = {
    "name": _one_of(*PROCESSES),
    "time": str,
    "driver": _FAMILY,
    "max_step": (None, _POSITIVE, _INFINITE),
    "origin?": (None, str, _FINITE),
    "causal?": (bool, int),
}
_LINK = _Rule(lambda link: _has_form(link, [str]) and len(link) == 2 and link[1] in LINKS)
_HAZARD = {"name": str, "covariates": [str], "links": [_LINK], "knots": (None, [[_POSITIVE]]), "strata": [str]}
_MODEL = {
    "outcomes": [{"noise": _FAMILY, "processes": [_PROCESS]}],
    "effects": _FAMILY,
    "shared": (None, _PROCESS),
    "reml": bool,
    "repeated": (None, _one_of(*STRUCTURES)),
    "causes": [_HAZARD],
}

_CAUSE_UNITS = {"centres": [_FINITE], "scales": [_POSITIVE], "crude": [_FINITE]}
_EVENT_UNITS = {"time": _POSITIVE, "signals": [_FINITE], "causes": [_CAUSE_UNITS]}
_UNITS = {
    "y": [_POSITIVE],
    "within": {str: _POSITIVE},
    "span": _POSITIVE,
    "gap": _POSITIVE,
    "steps": {str: (_POSITIVE, _INFINITE)},
    "hints": {str: _POSITIVE},
    "scale_centre": [_FINITE],
    "event": (None, _EVENT_UNITS),
}
_OUTCOME_COUNTS = {
    "rows": _POSITIVE_COUNT,
    "subjects": _POSITIVE_COUNT,
    "left": _COUNT,
    "right": _COUNT,
    "between": _COUNT,
}
_COUNTS = {
    "outcomes": [_OUTCOME_COUNTS],
    "subjects": _POSITIVE_COUNT,
    "dropped": _COUNT,
    "clusters": _COUNT,
    "events": [_COUNT],
    "fingerprint": _HASH,
}
_SKETCH = {
    "rows": _HASH,
    "groups": _HASH,
    "ones": _array(1),
    "time": _array(1),
    "age": _array(1),
    "offset?": _array(1),
    "X": _array(2),
    "D": _array(2),
    "S": _array(2),
    "W": _array(2),
    "outcomes": _array(2),
}
_FACTOR = {
    "labels": [str],
    "effects": _array(2),
    "roots": _array(3),
    "by_beta": _array(3),
    "df": _FINITE,
    "spread": _array(1),
    "floor": _array(1),
}
_GROUPINGS = {
    "factors": [_FACTOR],
    "fixed_covariance": _array(2),
    "restricted_change": _array(2),
    "loglik_change": _REAL,
}
_COVARIATES = {
    "means": {str: _FINITE},
    "values": _LEVELS,
    "sizes": _array(1),
    "aliases": _array(2),
    "nested?": [_pair_of(str)],
    "cells?": [{"names": [str], "levels": _array(2), "rows": _array(1)}],
}
_KNOWN = {
    "likelihood?": _pair_of(_REAL),
    "expected?": _array(2),
    "varying?": [str],
    "covariates?": [_COVARIATES],
    "kenward_roger?": {"adjustment": _array(2), "slopes": _array(3)},
    "sketch?": {f"{way}?": _SKETCH for way in sketch.WAYS},
}
RECORD = {
    "format": str,
    "version": _COUNT,
    "design": _DESIGN,
    "model": _MODEL,
    "units": _UNITS,
    "counts": _COUNTS,
    "census?": _ANY,  # format 1's name for the counts
    "known": _KNOWN,
    "trace": FRAME,
    "names": [str],
    "held": [str],
    "boundary": [str],
    "notes": [str],
    "params": _array(1),
    "mcse": _array(1),
    "se_noise": _array(1),
    "covariance": _array(2),
    "robust_covariance": _array(2),
    "fixed_slopes": (None, _array(3)),
    "small_sample": (None, dict.fromkeys(SmallSample._fields, _array(1, 2))),
    "groupings": (None, _GROUPINGS),
    "failure": (None, str),
    "sweeps": _COUNT,
    "seed": _SEED,
    "loglik": (None, _REAL),
}
