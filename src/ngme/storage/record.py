"""A fit as the record in fit.json, and back. docs/saved-fits.md describes its keys.

On the way back, the record first gives the `Spec` of what was fitted, and the model is made from that.
"""

import dataclasses
from typing import Any

import numpy as np

from ngme.design.design import Design
from ngme.design.encoder import Encoder
from ngme.design.formula import OPTIONS
from ngme.design.responses import Response
from ngme.inference.estimate import Estimate
from ngme.inference.groupings.effects import FactorFit, GroupingsFit
from ngme.inference.leverage import SmallSample
from ngme.inference.options import processes_from, processes_of_all
from ngme.inference.scaling import OutcomeCounts, RowCounts
from ngme.model.event import Event
from ngme.model.families import FAMILIES, Family, Normal
from ngme.model.hazard import CauseUnits, EventUnits, Hazard
from ngme.model.model import Model, Outcome
from ngme.model.parameters import Units
from ngme.model.processes import PROCESSES, Process
from ngme.model.repeated import Repeated, VisitCovariance
from ngme.spec import ONLY_CAUSE, ONLY_OUTCOME, Spec, named_outcomes
from ngme.storage.encoding import frame_from, frame_record, levels_record

Record = dict[str, Any]

FORMAT = "ngme-fit"
VERSION = 6

# The fields of `Estimate` that are saved as they are. Each array has one or two axes of parameters.
_ARRAY_AXES = {"params": 1, "covariance": 2, "robust_covariance": 2, "mcse": 1, "se_noise": 1}
_SCALARS = ("failure", "sweeps", "seed", "loglik")
_TUPLES = ("held", "boundary", "notes")
_ENCODER_FIELDS = [field.name for field in dataclasses.fields(Encoder) if field.name != "from_caller"]


def record_of(design: Design, estimate: Estimate, known: Record) -> Record:
    """Return a fit's record. `known` is what was computed after the fit."""
    small_sample = estimate.small_sample
    return {
        "format": FORMAT,
        "version": VERSION,
        "design": _design_record(design),
        "model": _model_record(estimate.model),
        "names": estimate.model.names,
        **{name: getattr(estimate, name) for name in (*_ARRAY_AXES, *_SCALARS, *_TUPLES)},
        "fixed_slopes": estimate.fixed_slopes,
        "small_sample": small_sample._asdict() if small_sample else None,
        "groupings": _groupings_record(estimate.groupings) if estimate.groupings else None,
        "units": dataclasses.asdict(estimate.units),
        "counts": _counts_record(estimate.counts),
        "trace": frame_record(estimate.trace),
        "known": _known_record(known),
    }


def _groupings_record(groupings: GroupingsFit) -> Record:
    return groupings._asdict() | {"factors": [factor._asdict() for factor in groupings.factors]}


def _counts_record(counts: RowCounts) -> Record:
    return dataclasses.asdict(counts) | {"outcomes": [outcome._asdict() for outcome in counts.outcomes]}


def _design_record(design: Design) -> Record:
    return {
        "outcomes": {name: _encoder_record(encoder) for name, encoder in design.outcomes.items()},
        "causes": {name: _encoder_record(encoder) for name, encoder in design.causes.items()},
        "cluster": design.cluster,
        "origin": design.origin,
    }


def _encoder_record(encoder: Encoder) -> Record:
    record = {name: getattr(encoder, name) for name in _ENCODER_FIELDS}
    record["levels"] = levels_record(encoder.levels)
    record["categories"] = levels_record(encoder.categories)
    record["response"] = dataclasses.asdict(encoder.response)
    return record


def _model_record(model: Model) -> Record:
    return {
        "outcomes": [_outcome_record(outcome) for outcome in model.outcomes],
        "effects": _name_and_fields(model.effects),
        "shared": _process_record(model.shared) if model.shared else None,
        "reml": model.reml,
        "repeated": model.repeated.structure if model.repeated else None,
        "causes": [dataclasses.asdict(hazard) for hazard in model.causes],
    }


def _outcome_record(outcome: Outcome) -> Record:
    return {
        "processes": [_process_record(process) for process in outcome.processes],
        "noise": _name_and_fields(Normal(skew=False) if outcome.response.is_discrete else outcome.noise),
    }


def _name_and_fields(part: Family | Process) -> Record:
    fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    return {"name": part.name, **fields}


def _process_record(process: Process) -> Record:
    record = _name_and_fields(process)
    record["driver"] = _name_and_fields(process.family)
    if hasattr(record.get("origin"), "isoformat"):
        record["origin"] = record["origin"].isoformat()
    return record


def _known_record(known: Record) -> Record:
    if "covariates" not in known:
        return known
    covariates = [of_one | {"values": levels_record(of_one["values"])} for of_one in known["covariates"]]
    return known | {"covariates": covariates}


# The way back. The record has passed `schema.check`.


def _encoder_from(record: Record) -> Encoder:
    fields: Record = record | {"response": Response(**_lists_as_tuples(record["response"]))}
    return Encoder(**fields)


def design_from(record: Record) -> Design:
    design = record["design"]
    outcomes = {name: _encoder_from(fields) for name, fields in design["outcomes"].items()}
    causes = {name: _encoder_from(fields) for name, fields in design["causes"].items()}
    return Design(outcomes, causes, cluster=design["cluster"], origin=design["origin"])


def _as_given(by_name: Record, only: str) -> Any:
    """Return the dict, or its one value if that has the name `only`, which stands for none."""
    return by_name[only] if list(by_name) == [only] else by_name


def spec_from(record: Record) -> Spec:
    """Return what to ask for to fit the saved model again. A part that was switched has its final family.

    A file does not say how the optimum was found, so `start`, `control` and the like have their defaults.
    """
    design = record["design"]
    model = record["model"]
    values = dict(zip(record["names"], record["params"].tolist(), strict=True))
    encoders = design["outcomes"]
    outcomes = dict(zip(encoders, model["outcomes"], strict=True))
    by_outcome = {
        "formula": {name: encoder["text"] for name, encoder in encoders.items()},
        "process": {name: [_process_from(process) for process in own["processes"]] for name, own in outcomes.items()},
        "noise": {name: _family_from(own["noise"]) for name, own in outcomes.items()},
    }
    for option, key in {"response": "kind", "link": "link", "rounded": "rounded"}.items():
        by_outcome[option] = {name: encoder["response"][key] for name, encoder in encoders.items()}
    for option in OPTIONS:
        by_outcome[option] = {name: encoder["options"].get(option) for name, encoder in encoders.items()}
    causes = {}
    for (name, encoder), hazard in zip(design["causes"].items(), model["causes"], strict=True):
        causes[name] = _event_from(encoder, hazard)
    first = next(iter(encoders.values()))
    repeated = model["repeated"] and Repeated(first["options"]["visit"], model["repeated"], first["options"].get("arm"))

    return Spec(
        **{option: _as_given(by_name, ONLY_OUTCOME) for option, by_name in by_outcome.items()},
        groups=first["group"],
        repeated=repeated,
        cluster=design["cluster"],
        event=_as_given(causes, ONLY_CAUSE) or None,
        shared=model["shared"] and _process_from(model["shared"]),
        effects=_family_from(model["effects"]),
        reml=model["reml"],
        fixed={name: values[name] for name in record["held"]},
        seed=record["seed"],
    )


def _family_from(record: Record) -> Family:
    return FAMILIES[record["name"]](skew=record["skew"], per_subject=record["per_subject"])


def _process_from(record: Record) -> Process:
    options: Record = record | {"driver": _family_from(record["driver"])}
    name = options.pop("name")
    return PROCESSES[name](**options)


def _event_from(encoder: Record, hazard: Record) -> Event:
    texts = encoder["options"]
    association: Record = {}
    for outcome, link in hazard["links"]:
        association.setdefault(outcome, []).append(link)
    return Event(
        f"{texts['event']} ~ {texts['event_terms']}",
        end=texts["end"],
        entry=texts.get("entry"),
        time=encoder["time"],
        strata=encoder["strata"],
        association=_as_given(association, ONLY_OUTCOME),
        baseline="weibull" if hazard["knots"] is None else "piecewise",
    )


def estimate_from(record: Record, spec: Spec, design: Design) -> Estimate:
    """Return the record's estimate, for the model that `spec` asks for."""
    outcomes = tuple(OutcomeCounts(**fields) for fields in record["counts"]["outcomes"])
    counts = RowCounts(**_lists_as_tuples(record["counts"] | {"outcomes": outcomes}))
    model = _model_from(record, spec, design, counts)
    _check_parameters(record, model)
    fixed_slopes = None
    if model.reml or model.groupings:
        fixed_count = len(model.fixed_names)
        slopes = record["fixed_slopes"]
        fixed_slopes = slopes.reshape(len(slopes), fixed_count, fixed_count)  # An empty array has lost its shape.
    fields = {name: record[name] for name in (*_ARRAY_AXES, *_SCALARS, *_TUPLES)}
    return Estimate(
        model=model,
        units=_units_from(record["units"], model),
        counts=counts,
        trace=frame_from(record["trace"]),
        fixed_slopes=fixed_slopes,
        small_sample=_small_sample_from(record["small_sample"]),
        groupings=_groupings_from(record["groupings"], len(model.fixed_names)),
        **_lists_as_tuples(fields),
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _lists_as_tuples(fields: Record) -> Record:
    return {name: _as_tuples(value) for name, value in fields.items()}


def _model_from(record: Record, spec: Spec, design: Design, counts: RowCounts) -> Model:
    """Make the model of `spec`. The record has what a fit would take from the rows: columns, censoring and knots."""
    names = list(named_outcomes(spec.formula))
    processes_of_all(spec, names)  # only to check them
    outcomes = []
    for name, own in spec.by_outcome(names).items():
        encoder = design.outcomes[name]
        columns = {part: encoder.names[part] for part in encoder.formula.parts}  # in the formula's order
        outcomes.append(Outcome.of(name, columns, processes_from(own.process), own.noise, encoder.response))
    causes = tuple(Hazard(**_lists_as_tuples(hazard)) for hazard in record["model"]["causes"])
    visits = design.visits
    repeated = visits and VisitCovariance(spec.repeated.structure, visits)
    return Model(tuple(outcomes), spec.effects, spec.shared, counts.censored > 0, spec.reml, causes, repeated)


def _check_parameters(record: Record, model: Model) -> None:
    size = len(model.names)
    shapes_match = all(record[name].shape == (size,) * axes for name, axes in _ARRAY_AXES.items())
    if model.names != record["names"] or not shapes_match:
        raise ValueError("its parameters do not match its model")
    values = dict(zip(model.names, record["params"], strict=True))
    model.checked(values, "it")


def _units_from(record: Record, model: Model) -> Units:
    fields = _lists_as_tuples(record)
    fields["event"] = None
    if model.causes:
        causes = tuple(CauseUnits(**_lists_as_tuples(cause)) for cause in record["event"]["causes"])
        fields["event"] = EventUnits(**_lists_as_tuples(record["event"] | {"causes": causes}))
    units = Units(**fields)

    processes_match = units.steps.keys() == units.hints.keys() == model.process_parts.keys()
    outcomes_match = units.within.keys() == model.noise_parts.keys() and len(units.y) == len(model.outcomes)
    if not (processes_match and outcomes_match) or len(units.scale_centre) != len(model.scale_columns):
        raise ValueError("its units do not match its model")
    return units


def _small_sample_from(record: Record | None) -> SmallSample | None:
    if not record:
        return None
    fields = dict(record)
    fields["starts"] = record["starts"].astype(np.int64)
    fields["directions"] = record["directions"].reshape(-1, len(record["plain_mean"]))
    return SmallSample(**fields)


def _groupings_from(record: Record | None, fixed_count: int) -> GroupingsFit | None:
    if not record:
        return None
    square = (fixed_count, fixed_count)  # An empty array has lost its shape.
    return GroupingsFit(
        factors=tuple(FactorFit(**factor) for factor in record["factors"]),
        fixed_covariance=record["fixed_covariance"].reshape(square),
        restricted_change=record["restricted_change"].reshape(square),
        loglik_change=record["loglik_change"],
    )
