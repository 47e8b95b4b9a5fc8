"""One request of the R package, from its file to its answer."""

import warnings
from pathlib import Path
from typing import Any

import click

from ngme.cli import export
from ngme.cli.r.link import Link, value_of
from ngme.cli.r.requests import REQUESTS, Session
from ngme.cli.r.terms import Terms
from ngme.design.foreign import evaluated_by
from ngme.errors import NgmeError


def _readable(value: Any, terms: Terms) -> Any:
    if isinstance(value, dict):
        return {key: _readable(item, terms) for key, item in value.items()}
    return terms.readable(value) if isinstance(value, str) else value


@click.command(hidden=True)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def serve(folder: Path) -> None:
    """Answer the request that the R package has left in FOLDER."""
    link = Link(folder)
    request = value_of(link.read("request.rds"))
    terms = Terms(request["terms"])
    answer: dict[str, Any] = {}
    with (
        warnings.catch_warnings(record=True) as caught,
        evaluated_by(lambda label, columns, clock: link.evaluate(terms.labels.index(label), columns, clock)),
    ):
        try:
            answer["result"] = REQUESTS[request["command"]](Session(folder, terms), **request["arguments"])
        except NgmeError as error:
            answer["error"] = str(error)
        except click.UsageError as error:
            answer["error"] = error.format_message()
    answer["warnings"] = list(dict.fromkeys(terms.readable(str(warning.message)) for warning in caught))
    link.write("answer.json", export.as_json("answer", _readable(answer, terms)))
