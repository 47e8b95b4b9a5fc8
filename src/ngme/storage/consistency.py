"""Checking that the entries of a saved fit agree. Whatever passes can be used; anything else raises ValueError."""

import ast
from dataclasses import replace

import numpy as np

from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.evaluation import visited_nodes
from ngme.design.expression import Expression, code_of
from ngme.design.formula import EVENT_PARTS, REPEATED_PARTS
from ngme.design.responses import MAX_GRADES, Response
from ngme.engine.shard import Engine
from ngme.inference.combinations import with_solver_for
from ngme.inference.estimate import Estimate
from ngme.inference.leverage import SmallSample
from ngme.model.hazard import NO_STRATA, CauseUnits, Hazard
from ngme.model.model import Model
from ngme.reports.grid import any_row
from ngme.spec import ONLY_OUTCOME, Control, Spec
from ngme.storage.record import Record
from ngme.storage.schema import require
from ngme.tables.table import Table
from ngme_core.lanes import kernels

_PARTS_WITH_TERMS = ("noise_scale", "event_terms", *REPEATED_PARTS)  # beside the signal's. The others are one column.


def check_design(design: Design) -> None:
    """Check each encoder, and that all have the same subjects and time."""
    require(design.outcomes and (ONLY_OUTCOME not in design.outcomes or len(design.outcomes) == 1), "design.outcomes")
    require(len(design.causes) <= kernels.CAUSE_LIMIT, "design.causes")
    for encoder in design.outcomes.values():
        require(not encoder.options.keys() & EVENT_PARTS and encoder.strata is None, "design.options")
        require(encoder.variables("response"), "design.kinds")
        _check_response(encoder)
        require(not design.causes or encoder.time in encoder.ranges, "design.ranges")
    for encoder in design.causes.values():
        require({"event_terms", "end", "event"} <= encoder.options.keys() <= set(EVENT_PARTS), "design.options")
        require(encoder.response == Response(), "design.response")
    for encoder in design.encoders:
        require((encoder.group, encoder.time) == (design.group, design.time), "design.group")
        _check_encoder(encoder)


def _check_response(encoder: Encoder) -> None:
    response = encoder.response
    asked = Spec.of(encoder.options | {"response": response.kind, "link": response.link, "rounded": response.rounded})
    require(replace(Response.of(asked), levels=response.levels) == response, "design.response")
    count = len(response.levels)
    most = 2 if response.kind == "binary" else MAX_GRADES
    require(2 <= count <= most if response.has_levels else not count, "design.response.levels")
    require(encoder.names.get("fixed", [])[: len(response.cut_names)] == response.cut_names, "design.names")


def _check_encoder(encoder: Encoder) -> None:
    """Check that an encoder agrees with its formula, and that the formula gives its columns on some row."""
    formula = encoder.formula
    kinds = encoder.kinds
    bare_columns = [expression.text for expression in formula.expressions if expression.is_column]
    factors = {name for name, kind in kinds.items() if kind == "factor"}
    require(encoder.names.keys() == formula.parts.keys(), "design.names")
    require(encoder.group or not formula.brackets, "design.group")
    if encoder.time is not None:
        require(encoder.time in kinds and encoder.time not in factors, "design.time")
    require(all(name in kinds for name in bare_columns), "design.kinds")
    require(factors.issuperset([*encoder.categories, *encoder.ordered]), "design.categories")
    require(all(encoder.levels.values()), "design.levels")

    if encoder.response.has_levels:
        factors -= set(encoder.variables("response"))
    require(factors.intersection(bare_columns) <= encoder.levels.keys(), "design.levels")

    for part in formula.parts:
        if part not in (*formula.signal_parts, *_PARTS_WITH_TERMS):
            require(len(encoder.names[part]) == 1, "design.names")
        for expression in formula.expressions_of(part):
            _check_states(encoder, expression)
        if _can_make_up_row(encoder, part):
            row = any_row(encoder, part)
            encoder.matrix(part, row, Table(row), strict=False)


def _check_states(encoder: Encoder, expression: Expression) -> None:
    """Check that each spline or the like has its whole state. It would learn the rest from the rows to predict."""
    for node in visited_nodes(expression.tree, encoder.states):
        if not isinstance(node, ast.Call):
            continue
        state = encoder.states.get(code_of(node))
        keys = _keys_of_state(node)
        if keys and state is not None:
            require(isinstance(state, dict) and state.keys() >= keys, "design.states")


def _keys_of_state(call: ast.Call) -> set[str]:
    """Return the keys of what a call has learnt from the fit's rows."""
    function = code_of(call.func)
    if function in ("bs", "cr", "cs", "cc"):
        return {"knots", "lower_bound", "upper_bound"}
    if function in ("scale", "standardize", "center"):
        return {"center"}
    may_be_raw = len(call.args) >= 3 or any(option.arg == "raw" for option in call.keywords)
    if function == "poly" and not may_be_raw:
        return {"alpha", "norms2"}
    return set()


def _can_make_up_row(encoder: Encoder, part: str) -> bool:
    """That is not possible for a term of R's, or for a column whose range the fit has not kept."""
    if any(expression.is_from_r for expression in encoder.formula.expressions_of(part)):
        return False
    numbers = [name for name in encoder.variables(part) if encoder.kinds[name] != "factor"]
    return all(name in encoder.ranges and np.isfinite(encoder.ranges[name]).all() for name in numbers)


def check_request(record: Record) -> None:
    """Check the entries from which the `Spec` is made."""
    if record["params"].shape != (len(record["names"]),):
        raise ValueError("its parameters do not match its model")
    require({*record["held"], *record["boundary"]} <= set(record["names"]), "held")
    design = record["design"]
    model = record["model"]
    require([hazard["name"] for hazard in model["causes"]] == list(design["causes"]), "model.causes")
    require(len(model["outcomes"]) == len(design["outcomes"]) == len(record["counts"]["outcomes"]), "model.outcomes")
    require(len(record["counts"]["events"]) == len(model["causes"]), "counts.events")
    for encoder in design["outcomes"].values():
        require(("visit" in encoder["options"]) == bool(model["repeated"]), "model.repeated")


def check_estimate(design: Design, estimate: Estimate, known: Record) -> None:
    """Check that the sizes and names in the estimate, and in what was computed later, are those of the model."""
    model = estimate.model
    size = len(estimate.params)
    require(len(set(model.names)) == size, "names")
    require(all(process.time == design.time for process in model.processes), "design.time")
    if model.processes or model.causes:
        require(design.group, "design.group")
    if model.has_discrete:
        require(model.censored and model.cuts_rise(estimate.beta[None]).all(), "params")
        with_solver_for(model, Engine(), Control(), estimate.held_values)  # only to check that its parts combine
    if model.reml:
        require(model.families.gaussian, "model.reml")
    if estimate.units.event:
        require(len(estimate.units.event.signals) == len(model.outcomes), "units.event")
        for of_cause in zip(design.causes.values(), model.causes, estimate.units.event.causes, strict=True):
            _check_hazard(model, *of_cause)

    if model.repeated:
        is_alone = not (model.effect_names or model.processes or model.causes or model.scale_columns)
        require(is_alone and len(model.outcomes) == 1 and model.repeated.visits > 1, "model.repeated")
    _check_groupings(estimate)

    if "kenward_roger" in known:
        square = len(estimate.beta) ** 2
        slopes = known["kenward_roger"]["slopes"]
        has_sizes = known["kenward_roger"]["adjustment"].size == square and slopes.size == len(slopes) * square
        require(model.reml and has_sizes, "known.kenward_roger")
    if "expected" in known:
        require(known["expected"].shape == (size, size), "known.expected")
    if not estimate.trace.empty:
        require(set(estimate.trace.index.names) == {"phase", "sweeps"}, "trace")
    if "covariates" in known:
        for covariates, encoder in zip(known["covariates"], design.outcomes.values(), strict=True):
            _check_covariates(covariates, encoder)
    for sketch in known.get("sketch", {}).values():
        _check_sketch(sketch, estimate)
    if estimate.small_sample:
        _check_small_sample(estimate.small_sample, size)


def _check_groupings(estimate: Estimate) -> None:
    model = estimate.model
    factors = estimate.groupings.factors if estimate.groupings else ()
    require(bool(estimate.groupings) == bool(model.groupings) and len(factors) == len(model.groupings), "groupings")
    for grouping, factor in zip(model.groupings.values(), factors, strict=True):
        levels = len(set(factor.labels))
        terms = len(grouping.columns)
        shapes = {
            "effects": (levels, terms),
            "roots": (levels, terms, terms),
            "by_beta": (levels, terms, len(model.fixed_names)),
            "spread": (terms,),
            "floor": (terms,),
        }
        require(levels == len(factor.labels) and factor.df >= 0, "groupings.factors")
        for name, shape in shapes.items():
            array = getattr(factor, name)
            require(array.shape == shape and np.isfinite(array).all(), f"groupings.factors.{name}")


def _check_hazard(model: Model, encoder: Encoder, hazard: Hazard, units: CauseUnits) -> None:
    require(list(hazard.covariates) == encoder.names["event_terms"][1:], "model.causes.covariates")
    require(len(units.centres) == len(units.scales) == len(hazard.covariates), "units.event")
    links = model.links_of(hazard)
    require(links == sorted(set(links)), "model.causes.links")

    require(len(units.crude) == len(set(hazard.strata)) == len(hazard.strata) > 0, "model.causes.strata")
    require((encoder.strata is None) == (hazard.strata == NO_STRATA), "model.causes.strata")
    for knots in hazard.knots or ():
        require((np.diff(knots) > 0).all(), "model.causes.knots")


def _check_covariates(covariates: Record, encoder: Encoder) -> None:
    for name, values in covariates["values"].items():
        has_text = any(isinstance(value, str) for value in values)
        require(encoder.kinds.get(name) == "factor" or not has_text, "known.covariates.values")

    sets = covariates.get("cells", [])
    for cells in sets:
        names = cells["names"]
        has_shape = (
            cells["levels"].shape == (len(cells["rows"]), len(set(names))) and np.isfinite(cells["levels"]).all()
        )
        require(has_shape and set(names) <= covariates["values"].keys() & encoder.kinds, "known.covariates.cells")
    for pair in covariates.get("nested", []):
        is_in_one_set = any(set(pair) <= set(cells["names"]) for cells in sets)
        require(is_in_one_set and pair[0] != pair[1], "known.covariates.nested")

    fixed_count = len(encoder.names["fixed"])
    aliases = covariates["aliases"]
    if len(aliases):
        require(aliases.shape[1:] == covariates["sizes"].shape == (fixed_count,), "known.covariates.aliases")


def _check_sketch(sketch: Record, estimate: Estimate) -> None:
    buckets = len(sketch["ones"])
    require(buckets, "known.sketch")
    for name in sketch.keys() & {"time", "age", "offset", "W"}:
        require(len(sketch[name]) == buckets, "known.sketch")
    model = estimate.model
    widths = {"X": len(model.fixed_names), "D": len(model.effect_names), "S": len(estimate.units.scale_centre)}
    widths["outcomes"] = len(model.outcomes)
    for name, width in widths.items():
        require(sketch[name].shape == (buckets, width), "known.sketch")


def _check_small_sample(correction: SmallSample, size: int) -> None:
    coordinates = len(correction.plain_mean)
    leverages = correction.leverages
    copies = correction.copies
    shapes = {
        "covariance": (size, size),
        "loading": (size, coordinates),
        "plain_mean": (coordinates, coordinates),
        "corrected_mean": (coordinates, coordinates),
        "directions": (len(leverages), coordinates),
        "leverages": (len(leverages),),
    }
    for name, shape in shapes.items():
        require(getattr(correction, name).shape == shape, f"small_sample.{name}")
    require(copies.ndim == 1 and correction.starts.shape == (len(copies) + 1,), "small_sample.starts")
    require(all(np.isfinite(array).all() for array in correction), "small_sample")
    in_range = (leverages > 0) & (leverages < 1)
    require(in_range.all() and (copies > 0).all(), "small_sample.leverages")
