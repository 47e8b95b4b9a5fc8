"""Options that hold for every outcome or cause, or with NAME= in front for one."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import click

from ngme.errors import ModelError, did_you_mean

# A name has nothing by which it could be the start of a comparison, a formula or a call.
_NAMED = re.compile(r"""\s*(?P<name>[^=<>!~()'"`]*?[^=<>!~()'"`\s])\s*=(?!=)\s*(?P<value>.*)""", re.DOTALL)


def split_name(entry: str) -> tuple[str | None, str]:
    """Return the name in front of an entry, if it has one, and the rest."""
    named = _NAMED.fullmatch(entry)
    if not named:
        return None, entry
    return named["name"], named["value"]


class NamedChoice(click.ParamType):
    """One of some words, with or without NAME= in front."""

    def __init__(self, words: Iterable[str]) -> None:
        self._choice = click.Choice(list(words), case_sensitive=False)
        self.name = f"[NAME=][{'|'.join(self._choice.choices)}]"

    def get_metavar(self, param: click.Parameter, ctx: click.Context | None = None) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        name, word = split_name(value)
        word = self._choice.convert(word, param, ctx)
        return word if name is None else f"{name}={word}"


def named_formulas(entries: tuple[str, ...], what: str, example: str) -> dict[str, str] | None:
    """Return the formulas of the outcomes or the causes by their names, or None for one with no name."""
    if len(entries) == 1 and split_name(entries[0])[0] is None:
        return None
    formulas: dict[str, str] = {}
    for entry in entries:
        name, formula = split_name(entry)
        if name is None:
            raise ModelError(f"several {what}s need a name each, as in {example!r}; {entry!r} has none")
        if name in formulas:
            raise ModelError(f"two {what}s are named {name!r}")
        formulas[name] = formula
    return formulas


class ByName:
    """The entries of one option. Without any `names`, an equals sign in them is a character like any other."""

    def __init__(self, option: str, entries: tuple[str, ...], names: Collection[str]) -> None:
        self._values: dict[str | None, list[str]] = {}
        for entry in entries:
            name, value = split_name(entry) if names else (None, entry)
            if name is not None and name not in names:
                flag = "--" + option.replace("_", "-")
                raise ModelError(f"{flag} names {name!r}, which the model lacks; {did_you_mean(name, list(names))}")
            self._values.setdefault(name, []).append(value)

    def __contains__(self, name: str | None) -> bool:
        return name in self._values

    def all_of(self, *names: str | None) -> list[str]:
        """Return the values for the first of these names that has any, or else those for all."""
        for name in (*names, None):
            if name in self._values:
                return self._values[name]
        return []

    def last_of(self, name: str) -> str | None:
        """Return the value of an option that has only one. As always on a command line, the last counts."""
        values = self.all_of(name)
        return values[-1] if values else None
