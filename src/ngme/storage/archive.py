"""Saved fits: a zip archive of JSON, described in docs/saved-fits.md. Nothing in a file is ever run as code."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ngme.comparison import sketch
from ngme.design.design import Design
from ngme.design.portability import beyond_vocabulary
from ngme.engine.sources import LocalSource
from ngme.errors import StorageError
from ngme.inference.estimate import Estimate
from ngme.inference.fitting import Recipe
from ngme.inference.kenward_roger import has_kenward_roger
from ngme.model.processes import PROCESSES
from ngme.reports.covariance import kenward_roger_of
from ngme.reports.covariates import covariates_of
from ngme.spec import Spec
from ngme.state import FitState
from ngme.storage import consistency, schema
from ngme.storage.encoding import frame_from, frame_record, from_json_object, to_json_value
from ngme.storage.migration import MIGRATIONS
from ngme.storage.output import write_whole
from ngme.storage.record import FORMAT, VERSION, Record, design_from, estimate_from, record_of, spec_from
from ngme.tables.table import Table

_MOST_BYTES = {"fit.json": 2**29, "rows.json": 2**33, "periods.json": 2**33}  # of each member, once unpacked
_CHEAP_KENWARD_ROGER = 5e6  # rows in all passes, which take about a second


class SavedFit(NamedTuple):
    """The content of a file."""

    spec: Spec
    design: Design
    estimate: Estimate
    known: Record  # what was computed after the fit
    table: Table | None


def describe_rows(state: FitState) -> None:
    """Compute what a saved fit keeps of its rows, while they are within reach."""
    state.varying()
    covariates_of(state)
    sketch.sketches_of(state)
    if has_kenward_roger(state.estimate) and _is_kenward_roger_cheap(state):
        kenward_roger_of(state)


def _is_kenward_roger_cheap(state: FitState) -> bool:
    """It takes a pass over the rows for each pair of the covariance's parameters, but not for repeated measures."""
    estimate = state.estimate
    if estimate.model.repeated and not estimate.groupings:
        return state.has_rows
    passes = (len(estimate.params) - len(estimate.beta)) ** 2
    effects = sum(factor.effects.size for factor in estimate.groupings.factors) if estimate.groupings else 0
    return state.has_rows and passes * (estimate.counts.rows + effects**2) <= _CHEAP_KENWARD_ROGER


def save_state(state: FitState, path: str | os.PathLike[str], include_data: bool) -> None:
    design = state.design
    estimate = state.estimate
    _check_formulas(design, advice="Make it a column of the data, or pickle the fit")
    if any(process.name not in PROCESSES for process in estimate.model.processes):
        raise StorageError("a custom process is code, which a saved fit cannot hold; pickle the fit instead")

    state.has_likelihood()  # This computes it, if that is cheap.
    describe_rows(state)
    sketches = sketch.as_record(sketch.sketches_of(state), estimate.counts.rows)
    members = {"fit.json": record_of(design, estimate, state.known | {"sketch": sketches})}
    if include_data:
        table = design.typed_table(state.table())
        members["rows.json"] = frame_record(table.frame)
        if table.periods:
            members["periods.json"] = frame_record(table.periods.frame)
    write_whole(path, _zipped(members))


def _zipped(members: dict[str, Record]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, json.dumps(to_json_value(member), allow_nan=False))
    return content.getvalue()


def _check_formulas(design: Design, advice: str) -> None:
    """Refuse a formula with code beyond the vocabulary. `advice` ends the message."""
    for encoder in design.encoders:
        names = [*encoder.kinds, *encoder.context]
        for expression in encoder.formula.expressions:
            piece = beyond_vocabulary(expression, names, encoder.states)
            if piece:
                raise StorageError(
                    f"the formula's {expression.text} uses {piece}, which is not among the functions that a saved fit "
                    f"may use (docs/saved-fits.md lists them). {advice}"
                )


def load_state(path: str | os.PathLike[str]) -> FitState:
    saved = load(path)
    return FitState(
        design=saved.design,
        estimate=saved.estimate,
        source=None if saved.table is None else LocalSource(saved.table),
        recipe=Recipe(saved.estimate.model),
        known=saved.known,
    )


def load(path: str | os.PathLike[str]) -> SavedFit:
    """Read and check a file. Whatever is wrong with it becomes a `StorageError`."""
    try:
        return _read_and_check(path)
    except (StorageError, Warning):
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # A damaged file may fail in any way.
        raise StorageError(f"{path} is truncated, damaged or not a saved ngme fit ({error})") from error


def _read_and_check(path: str | os.PathLike[str]) -> SavedFit:
    record, rows, periods = _read_members(path)
    for version in range(record["version"], VERSION):
        record = MIGRATIONS[version](record)
    schema.check(record, schema.RECORD, "fit")
    schema.check(rows, (None, schema.FRAME), "rows")
    schema.check(periods, (None, schema.FRAME), "periods")

    design = design_from(record)
    _check_formulas(design, advice=f"{path} was not written by ngme, and is not loaded")
    consistency.check_design(design)
    consistency.check_request(record)
    spec = spec_from(record)
    estimate = estimate_from(record, spec, design)
    consistency.check_estimate(design, estimate, record["known"])
    table = None
    if rows is not None:
        table = Table(frame_from(rows), periods=periods and Table(frame_from(periods)))
    return SavedFit(spec=spec, design=design, estimate=estimate, known=record["known"], table=table)


def _read_members(path: str | os.PathLike[str]) -> tuple[Record, Any, Any]:
    """Return the fit's record, and those of its rows and of its start-stop rows, or None for each that it lacks."""
    with zipfile.ZipFile(Path(path).expanduser()) as archive:
        record = _read_member(archive, "fit.json")
        if record["format"] != FORMAT:
            raise StorageError(f"{path} is not a saved ngme fit")
        if record["version"] > VERSION:
            raise StorageError(
                f"{path} has format version {record['version']}, and this ngme reads up to {VERSION}; upgrade ngme"
            )
        present = archive.namelist()
        rows = _read_member(archive, "rows.json") if "rows.json" in present else None
        periods = _read_member(archive, "periods.json") if "periods.json" in present else None
        return record, rows, periods


def _read_member(archive: zipfile.ZipFile, name: str) -> Any:
    if archive.getinfo(name).file_size > _MOST_BYTES[name]:
        raise ValueError(f"its {name} is too large")
    return json.loads(archive.read(name), object_hook=from_json_object)
