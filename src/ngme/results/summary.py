"""A fit's report, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ngme.data.encoder import CENSORING, Encoder
from ngme.inference.estimate import Estimate
from ngme.results.wald import intervals, p_values
from ngme_core.codes import Floats

ERRORS = {
    "observed": "observed information",
    "expected": "expected information",
    "robust": "cluster-robust sandwich, by subject",
}
_TITLE = "Linear mixed-effects model, fitted by maximum likelihood"


@dataclass(frozen=True, repr=False)
class Summary:
    """`table` holds the numbers. Print it for text; in a notebook it shows as HTML."""

    facts: dict[str, str]
    table: pd.DataFrame
    fixed: int  # how many of the table's rows are fixed effects
    remarks: dict[str, str]
    notes: tuple[str, ...]
    alpha: float

    def _sections(self) -> dict[str, list[list[str]]]:
        sampled = bool(self.table["mcse"].any())
        tails = [f"{100 * level:g}%" for level in (self.alpha / 2, 1 - self.alpha / 2)]
        tests = {"p_lower": "p-lower", "p_upper": "p-upper"} if sampled else {"pvalue": "p"}
        header = ["Estimate", "SE", *tails, *["MCSE"] * sampled, *tests.values(), ""]
        lines = []
        for name, row in self.table.iterrows():
            held = self.remarks.get(str(name)) == "held"
            numbers = [
                f"{row['estimate']:.5g}",
                *("" if held else f"{row[key]:.4g}" for key in ("se", "lower", "upper")),
            ]
            numbers += ["" if held else f"{row['mcse']:.2g}"] * sampled
            lines.append([str(name), *numbers, *(_p_text(row[key]) for key in tests), self.remarks.get(str(name), "")])
        sections = {"Fixed effects": lines[: self.fixed], "Variation": lines[self.fixed :]}
        return {title: [[title, *header], *rows] for title, rows in sections.items() if rows}

    def as_text(self) -> str:
        sections = self._sections()
        widths = [
            max(map(len, column)) for column in zip(*(row for rows in sections.values() for row in rows), strict=True)
        ]
        lines = [_TITLE, "", *(f"{name + ':':<17}{value}" for name, value in self.facts.items())]
        for rows in sections.values():
            cells = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]] for row in rows]
            header, *body = ("  ".join(row).rstrip() for row in cells)
            lines += ["", header, "-" * len(header), *body]
        if self.notes:
            lines += [
                "",
                "Notes",
                *(textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self.notes),
            ]
        return "\n".join(lines)

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        facts = "".join(row([name, value], "td") for name, value in self.facts.items()).replace(
            "<td>", '<td style="text-align:left">'
        )
        body = "".join(
            row(cells, "td" if i else "th") for rows in self._sections().values() for i, cells in enumerate(rows)
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        tables = f"<table><caption>{_TITLE}</caption>{facts}</table><table>{body}</table>"
        return f'<div class="tex2jax_ignore">{tables}<ul>{notes}</ul></div>'

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _p_text(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _model_facts(encoder: Encoder, estimate: Estimate) -> dict[str, str]:
    model, counts = estimate.model, estimate.counts
    facts = {"Formula": encoder.text}
    if model.effect_names:
        facts["Random effects"] = model.effects.describe()
    for part, process in model.process_parts.items():
        title = part.replace("process", "Process ").strip()
        facts[title] = f"{process.title} in {process.time}, driven by {process.family.describe()} noise"
    facts["Noise"] = model.noise.describe()
    titles = {"noise_scale": "Noise scale", "weights": "Weights"}
    facts |= {title: encoder.options[option] for option, title in titles.items() if option in encoder.options}
    facts["Rows"] = f"{counts.rows:,}" + f" in {counts.subjects:,} subjects ({encoder.group})" * bool(encoder.group)
    facts["Rows"] += f"; {counts.dropped:,} dropped for missing values" * bool(counts.dropped)
    if counts.left or counts.right or encoder.options.keys() & CENSORING:
        facts["Censored"] = f"{counts.left:,} left-censored and {counts.right:,} right-censored rows"
    times = [
        f"{name} in years" + f" since {kind}" * (kind != "duration")
        for name, kind in encoder.kinds.items()
        if kind not in ("number", "factor")
    ]
    return facts | ({"Time unit": "; ".join(times)} if times else {})


def summarise(
    encoder: Encoder, estimate: Estimate, se: Floats, kind: str, alpha: float, likelihood: tuple[float, ...] | None
) -> Summary:
    """`likelihood` is llf, its Monte Carlo error, AIC and BIC, if they are known."""
    facts, model = _model_facts(encoder, estimate), estimate.model
    facts["Log-likelihood"] = "not computed yet; ask for llf"
    if likelihood:
        llf, error, aic, bic = likelihood
        facts["Log-likelihood"] = f"{llf:.3f}" + f" (Monte Carlo error {error:.2g})" * bool(error)
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
    facts["Standard errors"] = ERRORS[kind]
    facts["Converged"] = "yes" + f", after {estimate.sweeps:,} Gibbs sweeps (seed {estimate.seed})" * bool(
        estimate.sweeps
    )
    notes = estimate.notes
    if estimate.failure:
        facts["Converged"], notes = "NO: do not rely on these numbers", (f"Not converged: {estimate.failure}.", *notes)
    table = pd.DataFrame({"estimate": estimate.params, "se": se}, model.names).join(intervals(estimate, se, alpha))
    table["mcse"] = estimate.mcse
    for column, shift in (("pvalue", 0), ("p_lower", 2), ("p_upper", -2)):
        table[column] = p_values(estimate, se, shift)
    remarks = dict.fromkeys(estimate.boundary, "boundary") | dict.fromkeys(estimate.held, "held")
    return Summary(facts, table, len(model.fixed_names), remarks, notes, alpha)
