"""From the options of `ngme fit` to a `Spec`. One that is named like its field passes as it is."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import ngme
from ngme.cli.common import pairs
from ngme.errors import ModelError
from ngme.model.families import FAMILIES, Family
from ngme.model.processes import PROCESSES, Process, Walk
from ngme.spec import Control, Spec

Options = dict[str, Any]


def spec_of(formula: str, given: Options) -> Spec:
    settings = {setting.name: given[setting.name] for setting in fields(Control) if given[setting.name] is not None}
    converted = {
        "formula": formula,
        "process": _processes(given),
        "effects": _family(given, "effects", given["effects"]),
        "noise": _family(given, "noise", given["noise"]),
        "event": _event(given),
        "fixed": pairs(given["fixed"], "--fixed"),
        "start": _start(given["start"]),
        "control": Control(**settings),
    }
    return Spec.of(given | converted)


def _family(given: Options, part: str, name: str) -> Family:
    skew = part in given["skew"] if given["skew"] else None
    return FAMILIES[name](skew=skew, per_subject=part == "noise" and given["per_subject"])


def _processes(given: Options) -> list[Process]:
    names = given["process"]
    if names:
        complete = bool(given["time"])
    else:
        complete = not (given["driver"] or given["max_step"] or (given["time"] and not given["event"]))
    if not complete:
        raise ModelError("a process needs both --process and --time; --driver and --max-step belong to it")
    drivers = given["driver"] or ("normal",)
    if len(drivers) == 1:
        drivers = drivers * len(names)
    if len(drivers) != len(names):
        raise ModelError("give --driver once for all processes, or once for each")
    processes = [_process(given, name, driver) for name, driver in zip(names, drivers, strict=True)]
    if given["origin"] is not None and not any(isinstance(process, Walk) for process in processes):
        raise ModelError("--origin belongs to --process rw or irw")
    return processes


def _process(given: Options, name: str, driver: str) -> Process:
    options = {"time": given["time"], "driver": _family(given, "process", driver), "max_step": given["max_step"]}
    if name == "causal-matern":
        return ngme.Matern(**options, causal=True)
    if issubclass(PROCESSES[name], Walk):
        options["origin"] = given["origin"]
    return PROCESSES[name](**options)


def _event(given: Options) -> ngme.Event | None:
    options = {name: given[name] for name in ("end", "entry", "association", "baseline") if given[name]}
    if not (given["event"] or given["event_data"] or options):
        return None
    if not (given["event"] and given["end"]):
        raise ModelError("a joint model needs both --event and --end")
    return ngme.Event(given["event"], time=given["time"], data=given["event_data"], **options)


def _start(entries: tuple[str, ...]) -> ngme.Fit | Options:
    if len(entries) == 1 and ("=" not in entries[0] or Path(entries[0]).is_file()):
        return ngme.load(entries[0])
    return pairs(entries, "--start")
