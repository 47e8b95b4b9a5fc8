"""A fit's report, as text and as HTML. `summarising.py` gathers its content."""

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ngme.reports.tails import DEVIATIONS
from ngme.reports.wald import two_sided_p

# A section is a header row and the rows below it. Each row has a name first, and a remark last, which may be empty.
Section = list[list[str]]

_FACT_NAME_WIDTH = 17
_NOTE_WIDTH = 100
_SMALLEST_P = 0.001  # that is written out
_LEFT = ' style="text-align:left"'


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's report. Print it for text; in a notebook it shows as HTML.

    Attributes:
        table: Each parameter's estimate, standard error, interval, Monte Carlo error and p-values.
        tails: Each non-Gaussian part's standard deviation, and how often it lies beyond three of them.
        hazard_ratios: Of a joint model: for one unit more of each covariate, and of the signal or its rate.
        cauchy_scales: σ√ν of each NIG part that is so near its Cauchy limit that the data fix this, and not σ.
    """

    facts: dict[str, str]
    table: pd.DataFrame
    fixed: int  # how many of the table's rows are fixed effects
    remarks: dict[str, str]
    notes: tuple[str, ...]
    alpha: float
    tails: pd.DataFrame
    hazard_ratios: pd.DataFrame = field(default_factory=pd.DataFrame)
    event: int = 0  # how many of the table's rows, the last ones, are the event's
    cauchy_scales: pd.DataFrame = field(default_factory=pd.DataFrame)
    reml: bool = False
    has_link: bool = False

    @property
    def title(self) -> str:
        method = "REML" if self.reml else "maximum likelihood"
        kind = "Generalised linear" if self.has_link else "Linear"
        return f"{kind} mixed-effects model, fitted by {method}"

    def as_text(self) -> str:
        lines = [self.title, ""]
        width = max(_FACT_NAME_WIDTH, *(len(f"{name}: ") for name in self.facts))
        for name, value in self.facts.items():
            lines.append(f"{name}:".ljust(width) + value)
        for sections in self._tables():
            lines += _text_table(sections)
        if self.notes:
            lines += ["", "Notes"]
        for note in self.notes:
            lines.append(textwrap.fill(note, _NOTE_WIDTH, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines)

    def as_html(self) -> str:
        facts = "".join(_html_row([name, value], "td", _LEFT) for name, value in self.facts.items())
        tables = f"<table><caption>{self.title}</caption>{facts}</table>"
        tables += "".join(_html_table(sections) for sections in self._tables())
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f'<div class="tex2jax_ignore">{tables}<ul>{notes}</ul></div>'

    __str__ = as_text
    __repr__ = as_text
    _repr_html_ = as_html

    def _tables(self) -> list[list[Section]]:
        """Return the sections that have rows, in groups that share their columns."""
        groups = [self._parameter_sections(), [self._cauchy_section()], [self._ratio_section()], [self._tail_section()]]
        tables = []
        for group in groups:
            with_rows = [section for section in group if len(section) > 1]
            if with_rows:
                tables.append(with_rows)
        return tables

    @property
    def _limit_titles(self) -> list[str]:
        levels = (self.alpha / 2, 1 - self.alpha / 2)
        return [f"{100 * level:g}%" for level in levels]

    def _parameter_columns(self) -> dict[str, str]:
        """Return the title of each column of `table` that is shown."""
        is_sampled = self.table["mcse"].any()
        lower, upper = self._limit_titles
        titles = {"estimate": "Estimate", "se": "SE", "lower": lower, "upper": upper}
        if is_sampled:
            titles["mcse"] = "MCSE"
        if "df" in self.table:
            titles["df"] = "df"
        if is_sampled:
            return titles | {"p_lower": "p-lower", "p_upper": "p-upper"}
        return titles | {"pvalue": "p"}

    def _parameter_sections(self) -> list[Section]:
        columns = self._parameter_columns()
        rows = []
        for name, numbers in self.table.iterrows():
            remark = self.remarks.get(str(name), "")
            cells = [_parameter_cell(column, numbers[column], is_held=remark == "held") for column in columns]
            rows.append([str(name), *cells, remark])

        event_start = len(rows) - self.event
        rows_by_title = {
            "Fixed effects": rows[: self.fixed],
            "Variation": rows[self.fixed : event_start],
            "Event": rows[event_start:],
        }
        return [[[title, *columns.values(), ""], *body] for title, body in rows_by_title.items()]

    def _cauchy_section(self) -> Section:
        section = [["Near the Cauchy limit", "Estimate", "SE", *self._limit_titles, ""]]
        for name, *numbers in self.cauchy_scales.itertuples():
            section.append(_number_row(f"{name} * sqrt(nu)", numbers))
        return section

    def _ratio_section(self) -> Section:
        section = [["Hazard ratios", "per unit", *self._limit_titles, ""]]
        for name, *numbers in self.hazard_ratios.itertuples():
            section.append(_number_row(str(name), numbers))
        return section

    def _tail_section(self) -> Section:
        has_process = any(": " in str(part) for part in self.tails.index)  # as in "process: change"
        title = "Tails (per unit of time)" if has_process else "Tails"
        if_normal = f"{two_sided_p(DEVIATIONS, np.inf):.2%}"
        section = [[title, "SD", "beyond 3 SD", "if Normal", ""]]
        for part, sd, share in self.tails.itertuples():
            section.append([str(part), _number_or_none(sd, ".4g"), _number_or_none(share, ".2%"), if_normal, ""])
        return section


def _parameter_cell(column: str, value: float, is_held: bool) -> str:
    if column == "estimate":
        return f"{value:.5g}"
    if column == "df":
        return f"{value:.4g}" if value < np.inf else ""
    if column in ("pvalue", "p_lower", "p_upper"):
        return _p_text(value)
    if is_held:
        return ""
    return f"{value:.2g}" if column == "mcse" else f"{value:.4g}"


def _p_text(p: float) -> str:
    if np.isnan(p):
        return ""
    if p < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    return f"{p:.3f}"


def _number_row(name: str, numbers: list[float]) -> list[str]:
    cells = [f"{number:.4g}" for number in numbers]
    return [name, *cells, ""]


def _number_or_none(value: float, number_format: str) -> str:
    return "none" if np.isnan(value) else format(value, number_format)


def _text_table(sections: list[Section]) -> list[str]:
    """Return the lines of sections with one set of column widths."""
    all_rows = [row for section in sections for row in section]
    widths = [max(map(len, column)) for column in zip(*all_rows, strict=True)]
    lines = []
    for section in sections:
        header, *body = [_text_row(row, widths) for row in section]
        lines += ["", header, "-" * len(header), *body]
    return lines


def _text_row(row: list[str], widths: list[int]) -> str:
    name, *numbers, remark = row
    cells = [name.ljust(widths[0])]
    cells += [number.rjust(width) for number, width in zip(numbers, widths[1:-1], strict=True)]
    return "  ".join([*cells, remark]).rstrip()


def _html_table(sections: list[Section]) -> str:
    rows = []
    for header, *body in sections:
        rows.append(_html_row(header, "th"))
        rows += [_html_row(row, "td") for row in body]
    return f"<table>{''.join(rows)}</table>"


def _html_row(row: list[str], tag: str, attributes: str = "") -> str:
    name, *cells = map(html.escape, row)
    rest = "".join(f"<{tag}{attributes}>{cell}</{tag}>" for cell in cells)
    return f"<tr><th{_LEFT}>{name}</th>{rest}</tr>"
