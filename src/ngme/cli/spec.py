"""From the options of `ngme fit` to a `Spec`. One that is named like its field passes as it is."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import ngme
from ngme.cli.by_name import ByName, named_formulas, split_name
from ngme.cli.common import Options, named_values, number_or_text
from ngme.design.responses import CONTINUOUS
from ngme.errors import ModelError, did_you_mean
from ngme.model.families import FAMILIES, Family
from ngme.model.model import SHARED
from ngme.model.processes import PROCESSES, Process, Walk
from ngme.spec import ONLY_CAUSE, ONLY_OUTCOME, Control, Spec

NO_LINK = "none"  # the association of a cause that does not depend on an outcome
_TEXT_OPTIONS = ("noise_scale", "weights", "left_censored", "right_censored", "upper", "trials", "offset", "rounded")
_CHOICE_OPTIONS = ("response", "link", "process", "driver", "noise", "skew")


def spec_of(formulas: tuple[str, ...], options: Options) -> Spec:
    named = named_formulas(formulas, "outcome", example="bili = log(bili) ~ t + (1 | id)")
    names = list(named or ())
    parts = _Parts(options, names)
    by_outcome = {name: parts.of_outcome(name) for name in names or [ONLY_OUTCOME]}
    shared = parts.shared()
    _check_process_options(options, [own["process"] for own in by_outcome.values()] + [shared])

    converted = {
        "formula": named or formulas[0],
        "shared": shared[0] if shared else None,
        "effects": parts.family(None, "effects", options["effects"]),
        "event": _event(options, names),
        "repeated": _repeated(options),
        "fixed": named_values(options["fixed"], "--fixed", of_parameters=True),
        "start": _start(options["start"]),
        "control": _control(options),
    }
    for option in next(iter(by_outcome.values())):
        values = {name: own[option] for name, own in by_outcome.items()}
        converted[option] = values if named else values[ONLY_OUTCOME]
    return Spec.of(options | converted)


def _repeated(options: Options) -> ngme.Repeated | None:
    if options["repeated"]:
        return ngme.Repeated(options["repeated"], options["structure"] or "us", options["repeated_by"])
    if options["structure"] or options["repeated_by"]:
        raise ModelError("--structure and --repeated-by belong to --repeated")
    return None


def _control(options: Options) -> Control:
    names = [setting.name for setting in fields(Control)]
    settings = {name: options[name] for name in names if options[name] is not None}
    return Control(**settings)


class _Parts:
    """Makes the families and processes of outcomes with these names, which are none for a plain formula."""

    def __init__(self, options: Options, names: list[str]) -> None:
        self._options = options
        self._entries = {option: ByName(option, options[option], names) for option in _TEXT_OPTIONS}
        for option in _CHOICE_OPTIONS:
            owners = [*names, SHARED] if option == "driver" else names
            _refuse_names_without(owners, option, options[option])
            self._entries[option] = ByName(option, options[option], owners)
        for name in options["per_subject_in"]:
            if name not in names:
                raise ModelError(f"--per-subject-in names {name!r}, which is no outcome; {did_you_mean(name, names)}")

    def of_outcome(self, name: str) -> dict[str, Any]:
        """Return its value of each option of which an outcome may have its own."""
        own: dict[str, Any] = {option: self._entries[option].last_of(name) for option in _TEXT_OPTIONS}
        own["response"] = self._entries["response"].last_of(name) or CONTINUOUS
        own["link"] = self._entries["link"].last_of(name)
        own["rounded"] = own["rounded"] and number_or_text(own["rounded"])
        own["process"] = self._processes(name, "process", self._entries["process"].all_of(name))
        own["noise"] = self.family(name, "noise", self._entries["noise"].last_of(name) or "normal")
        return own

    def shared(self) -> list[Process]:
        kind = self._options["shared"]
        return self._processes(SHARED, SHARED, [kind] if kind else [])

    def family(self, owner: str | None, part: str, name: str) -> Family:
        skewed_parts = self._entries["skew"].all_of(owner)
        skew = part in skewed_parts if skewed_parts else None  # Without --skew, each part has its default.
        has_one_v = self._options["per_subject"] or owner in self._options["per_subject_in"]
        return FAMILIES[name](skew=skew, per_subject=part == "noise" and has_one_v)

    def _processes(self, owner: str, part: str, kinds: list[str]) -> list[Process]:
        if not kinds:
            if owner in self._entries["driver"]:
                raise ModelError(f"--driver names {owner!r}, which has no process")
            return []
        if not self._options["time"]:
            raise _incomplete_process()
        drivers = self._entries["driver"].all_of(owner) or ["normal"]
        if len(drivers) == 1:
            drivers = drivers * len(kinds)
        if len(drivers) != len(kinds):
            raise ModelError("give --driver once for all processes, or once for each")
        families = [self.family(owner, part, driver) for driver in drivers]
        return [_process(self._options, kind, family) for kind, family in zip(kinds, families, strict=True)]


def _refuse_names_without(names: list[str], option: str, entries: tuple[str, ...]) -> None:
    for entry in entries:
        if not names and split_name(entry)[0] is not None:
            raise ModelError(f"--{option} {entry} names a part of the model, but its formulas have no names")


def _incomplete_process() -> ModelError:
    return ModelError("a process needs both --process and --time; --driver and --max-step belong to it")


def _check_process_options(options: Options, by_owner: list[list[Process]]) -> None:
    """Refuse the options of a process, if there is none that they could belong to."""
    processes = [process for of_owner in by_owner for process in of_owner]
    has_idle_time = options["time"] and not options["event"]
    if not processes and (options["driver"] or options["max_step"] or has_idle_time):
        raise _incomplete_process()
    if options["origin"] is not None and not any(isinstance(process, Walk) for process in processes):
        raise ModelError("--origin belongs to --process rw or irw")


def _process(options: Options, kind: str, driver: Family) -> Process:
    arguments = {"time": options["time"], "driver": driver, "max_step": options["max_step"]}
    if kind == "causal-matern":
        return ngme.Matern(**arguments, causal=True)
    process_class = PROCESSES[kind]
    if issubclass(process_class, Walk):
        arguments["origin"] = options["origin"]
    return process_class(**arguments)


def _event(options: Options, outcomes: list[str]) -> ngme.Event | dict[str, ngme.Event] | None:
    if not any(options[name] for name in ("event", "event_data", "end", "entry", "association", "baseline", "strata")):
        return None
    if not (options["event"] and options["end"]):
        raise ModelError("a joint model needs both --event and --end")
    named = named_formulas(options["event"], "cause", example="death = status == 2 ~ age")
    names = list(named or ())
    _refuse_names_without(names, "baseline", options["baseline"])
    baselines = ByName("baseline", options["baseline"], names)
    strata = ByName("strata", options["strata"], names)
    formulas = named or {ONLY_CAUSE: options["event"][0]}
    pairs = [f"{cause}.{outcome}" for cause in formulas for outcome in outcomes]
    associations = ByName("association", options["association"], [*formulas, *outcomes, *pairs])

    causes = {}
    for name, formula in formulas.items():
        causes[name] = ngme.Event(
            formula,
            end=options["end"],
            association=_association(associations, name, outcomes),
            baseline=baselines.last_of(name) or "piecewise",
            strata=strata.last_of(name),
            time=options["time"],
            entry=options["entry"],
            data=options["event_data"],
        )
    return causes if named else causes[ONLY_CAUSE]


def _association(entries: ByName, cause: str, outcomes: list[str]) -> Any:
    """Return a cause's links. Those for CAUSE.OUTCOME come first, and then those for the cause, the outcome or all."""
    by_outcome = {}
    for outcome in outcomes or [ONLY_OUTCOME]:
        links = entries.all_of(f"{cause}.{outcome}", cause, outcome) or ["value"]
        if links != [NO_LINK]:
            by_outcome[outcome] = links
    return by_outcome.get(ONLY_OUTCOME, by_outcome)


def _start(entries: tuple[str, ...]) -> ngme.Fit | Options:
    """Read --start, which is one saved fit or values by name."""
    if len(entries) == 1:
        (entry,) = entries
        if "=" not in entry or Path(entry).is_file():
            return ngme.load(entry)
    return named_values(entries, "--start", of_parameters=True)
