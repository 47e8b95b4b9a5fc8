"""Bringing the record of a saved fit from each earlier format to the next."""

import ast
import copy
import re
from collections.abc import Callable

from ngme.design.expression import code_of, is_plain_name, parse_code
from ngme.design.formula import EVENT_PARTS, parse
from ngme.design.syntax import masking_quotes
from ngme.spec import ONLY_CAUSE, ONLY_OUTCOME
from ngme.storage.record import Record


def _from_format_1(record: Record) -> Record:
    """Add what came with sums of processes, REML and further parts of the formula."""
    model = dict(record["model"])
    units = dict(record["units"])
    process = model.pop("process")
    step = units.pop("step")
    hint = units.pop("process")
    model["reml"] = False
    model["processes"] = [process] if process else []
    units["steps"] = {"process": step} if process else {}
    units["hints"] = {"process": hint} if process else {}
    units["scale_centre"] = []
    return record | {
        "design": _design_from_format_1(record["design"]),
        "model": model,
        "fixed_slopes": None,
        "units": units,
        "counts": record["census"],
    }


def _design_from_format_1(design: Record) -> Record:
    """Keep the meaning that the formula had: a left side of y - x was y, and true + true was true."""
    text = _with_fitted_response(design)
    states = {}
    for expression in parse(text).expressions:
        for call in expression.calls:
            old_key = _format_1_state_key(call)
            if old_key in design["states"]:
                states[code_of(call)] = design["states"][old_key]
    return design | {
        "text": text,
        "states": states,
        "categories": {},
        "ordered": [],
        "ranges": {},
        "pooled": [],
        "counting": False,
        "options": {},
        "cluster": None,
    }


def _with_fitted_response(design: Record) -> str:
    """Return the formula with the left side that the fit in fact had."""
    (response,) = design["names"]["response"]
    text: str = design["text"]
    (as_read_now,) = parse(text).expressions_of("response")
    if as_read_now.text == response:
        return text
    if response in design["kinds"]:
        left_side = response if is_plain_name(response) else f"`{response}`"
    elif response.endswith(")"):
        left_side = response
    else:
        left_side = "{" + response + "}"
    tilde = masking_quotes(text).index("~")
    return f"{left_side} {text[tilde:]}"


def _format_1_state_key(call: ast.Call) -> str:
    """Return the key of a call's state in format 1, which was its code with every name made an identifier."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, ast.Name) and not is_plain_name(node.id):
            underscored = re.sub(r"\W", "_", node.id)
            node.id = re.sub(r"^(?=\d)", "_", underscored)
    code = code_of(parse_code(ast.unparse(call)))
    return code.replace('"', r'\\\\"')


def _from_format_2(record: Record) -> Record:
    """Add an empty event, and to each sketch an empty matrix W for its covariates."""
    sketches = {}
    for way, sketch in record["known"].get("sketch", {}).items():
        sketches[way] = sketch | {"W": sketch["X"][:, :0]}
    return record | {
        "model": record["model"] | {"event": None},
        "units": record["units"] | {"event": None},
        "known": record["known"] | {"sketch": sketches},
    }


def _from_format_3(record: Record) -> Record:
    return record | {"small_sample": None}


def _from_format_4(record: Record) -> Record:
    """Make the response the first of several outcomes, and any event the first of several causes."""
    units = record["units"] | {"y": [record["units"]["y"]], "within": {"noise": record["units"]["within"]}}
    if units["event"]:
        event = units["event"]
        cause = {"centres": event["centres"], "scales": event["scales"], "crude": [event["crude"]]}
        units["event"] = {"time": event["time"], "signals": [event["signal"]], "causes": [cause]}

    counts = {"left": 0, "right": 0, "clusters": 0, "events": 0} | record["counts"]
    of_outcome = {name: counts.pop(name) for name in ("rows", "left", "right")}
    counts["outcomes"] = [of_outcome | {"subjects": counts["subjects"]}]
    counts["events"] = [counts["events"]] if record["model"]["event"] else []

    known = dict(record["known"])
    if "covariates" in known:
        known["covariates"] = [known["covariates"]]
    sketches = known.get("sketch", {})
    known["sketch"] = {way: sketch | {"outcomes": sketch["ones"][:, None]} for way, sketch in sketches.items()}
    return record | {
        "design": _design_from_format_4(record["design"]),
        "model": _model_from_format_4(record["model"]),
        "units": units,
        "counts": counts,
        "known": known,
    }


def _model_from_format_4(old: Record) -> Record:
    model = dict(old)
    model["outcomes"] = [{"processes": model.pop("processes"), "noise": model.pop("noise")}]
    model["shared"] = None
    model["causes"] = []
    hazard = model.pop("event")
    if hazard is not None:
        knots = None if hazard["knots"] is None else [hazard["knots"]]
        links = [[ONLY_OUTCOME, link] for link in hazard["links"]]
        model["causes"] = [hazard | {"name": ONLY_CAUSE, "links": links, "knots": knots, "strata": [""]}]
    return model


def _design_from_format_4(old: Record) -> Record:
    """Split the one encoder into that of the outcome and that of the cause."""
    encoder: Record = old | {"strata": None}
    design: Record = {"cluster": encoder.pop("cluster"), "origin": encoder.pop("origin"), "causes": {}}
    if "event" not in encoder["options"]:
        return design | {"outcomes": {ONLY_OUTCOME: encoder}}

    outcome_parts = [part for part in encoder["names"] if part not in EVENT_PARTS]
    design["outcomes"] = {ONLY_OUTCOME: _with_parts(encoder, encoder["text"], outcome_parts)}
    design["causes"] = {ONLY_CAUSE: _with_parts(encoder, "", list(EVENT_PARTS))}
    return design


def _with_parts(encoder: Record, text: str, parts: list[str]) -> Record:
    """Return the encoder of only these parts of the formula, and of the columns that they use."""
    options = {part: code for part, code in encoder["options"].items() if part in parts}
    expressions = parse(text, tuple(options.items())).expressions
    columns = {encoder["time"], *(name for expression in expressions for name in expression.names)}
    return encoder | {
        "text": text,
        "options": options,
        "names": {part: names for part, names in encoder["names"].items() if part in parts},
        "kinds": {name: kind for name, kind in encoder["kinds"].items() if name in columns},
        "categories": {name: levels for name, levels in encoder["categories"].items() if name in columns},
        "ordered": [name for name in encoder["ordered"] if name in columns],
    }


def _from_format_5(record: Record) -> Record:
    """Add that every response is continuous, and that there are no further grouping factors or repeated measures."""
    continuous = {"kind": "continuous", "link": "identity", "has_trials": False, "rounded": None, "levels": []}
    design = dict(record["design"])
    for owners in ("outcomes", "causes"):
        design[owners] = {name: encoder | {"response": continuous} for name, encoder in design[owners].items()}
    counts = record["counts"] | {"outcomes": [own | {"between": 0} for own in record["counts"]["outcomes"]]}
    return record | {
        "design": design,
        "counts": counts,
        "groupings": None,
        "model": record["model"] | {"repeated": None},
    }


# By the version that each starts from.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
}
