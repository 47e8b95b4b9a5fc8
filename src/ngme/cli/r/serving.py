"""One request of the R package, from its file to its answer."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from ngme.cli import export
from ngme.cli.r.link import Link, value_of
from ngme.cli.r.requests import REQUESTS, Content, Session
from ngme.cli.r.terms import Terms
from ngme.design.foreign import evaluated_by
from ngme.errors import NgmeError


@click.command(hidden=True)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def serve(folder: Path) -> None:
    """Answer the request that the R package has left in FOLDER."""
    link = Link(folder)
    request = value_of(link.read("request.rds"))
    terms = Terms(request["terms"])

    def evaluate_in_r(label: str, columns: Sequence[pd.Series], date_origin: str | None) -> Any:
        return link.evaluate(terms.labels.index(label), columns, date_origin)

    with warnings.catch_warnings(record=True) as caught, evaluated_by(evaluate_in_r):
        answer = _result_or_error(request, Session(folder, terms))
    messages = [terms.with_labels(str(warning.message)) for warning in caught]
    answer["warnings"] = list(dict.fromkeys(messages))
    link.write("answer.json", export.as_json("answer", _with_labels(answer, terms)))


def _result_or_error(request: Content, session: Session) -> Content:
    respond = REQUESTS[request["command"]]
    try:
        return {"result": respond(session, **request["arguments"])}
    except NgmeError as error:
        return {"error": str(error)}
    except click.UsageError as error:
        return {"error": error.format_message()}


def _with_labels(value: Any, terms: Terms) -> Any:
    """Show R's terms by their labels, in any text within nested dicts and lists of them."""
    if isinstance(value, dict):
        return {key: _with_labels(item, terms) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_with_labels(record, terms) for record in value]
    if isinstance(value, str):
        return terms.with_labels(value)
    return value
