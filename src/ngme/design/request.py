"""From what a user asks for to a design that knows its formulas and their columns, and nothing yet of their values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ngme.design.description import describe
from ngme.design.design import Design
from ngme.design.formula import OPTIONS, possible_columns, two_sides
from ngme.design.responses import Response
from ngme.errors import ModelError, naming
from ngme.spec import Spec, named_outcomes


def wanted_columns(spec: Spec, time: str | None) -> list[str | None]:
    """Return every name that may mean a column. A file needs them before the formulas can be parsed."""
    formulas = named_outcomes(spec.formula)
    options = [*map(_options_of_outcome, spec.by_outcome(list(formulas)).values())]
    options += map(_options_of_cause, spec.causes.values())
    texts = [text for of_one in options for text in of_one.values() if isinstance(text, str)]
    all_text = " ".join([*map(str, formulas.values()), *texts])
    strata = [cause.strata for cause in spec.causes.values()]
    return [*possible_columns(all_text), *texts, *strata, spec.groups, time, spec.cluster]


def design_of(
    spec: Spec, columns: list[str], subject: str | None, time: str | None, namespace: Mapping[str, Any]
) -> Design:
    """`columns` are those of the user's tables, and `namespace` has the caller's variables."""
    if not isinstance(spec.cluster, str | None):
        raise ModelError("cluster must be the name of a column")
    formulas = named_outcomes(spec.formula)
    outcomes = {}
    for name, own in spec.by_outcome(list(formulas)).items():
        with naming(name):
            response = Response.of(own)
            encoder = describe(formulas[name], columns, subject, time, namespace, _options_of_outcome(own))
        outcomes[name] = replace(encoder, response=response)

    causes = {}
    for name, cause in spec.causes.items():
        encoder = describe("", columns, subject, time, namespace, _options_of_cause(cause))
        causes[name] = replace(encoder, strata=cause.strata)
    return Design(outcomes, causes, cluster=spec.cluster)


def _options_of_outcome(spec: Spec) -> dict[str, Any]:
    """Return the text, or None, of each part of its design that is not in the formula itself."""
    options = {option: getattr(spec, option) for option in OPTIONS}
    if spec.repeated is None:
        return options
    return options | {"visit": spec.repeated.visit, "arm": spec.repeated.by}


def _options_of_cause(cause: Any) -> dict[str, Any]:
    happened, terms = two_sides(cause.formula, "event")
    return {"event_terms": terms, "entry": cause.entry, "end": cause.end, "event": happened.strip()}
