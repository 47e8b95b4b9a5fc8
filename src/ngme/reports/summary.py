"""A fit's report, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ngme.design.encoder import CENSORING, Encoder
from ngme.design.formula import EVENT_PARTS
from ngme.inference.estimate import Estimate
from ngme.reports.intervals import cauchy_scales, intervals
from ngme.reports.tails import DEVIATIONS, tails_of
from ngme.reports.wald import SANDWICHES, SMALL_SAMPLE, Errors, p_values, two_sided

ERRORS = {
    "observed": "observed information",
    "expected": "expected information",
    "robust": "cluster-robust sandwich",
    SMALL_SAMPLE: "cluster-robust sandwich with a small-sample correction (CR2)",
}
_FEW_CLUSTERS = 30  # the usual rule of thumb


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

    @property
    def title(self) -> str:
        return f"Linear mixed-effects model, fitted by {'REML' if self.reml else 'maximum likelihood'}"

    @property
    def _bounds(self) -> list[str]:
        return [f"{100 * level:g}%" for level in (self.alpha / 2, 1 - self.alpha / 2)]

    def _ratio_section(self) -> list[list[str]]:
        rows = [[str(name), *(f"{x:.4g}" for x in numbers), ""] for name, *numbers in self.hazard_ratios.itertuples()]
        return [["Hazard ratios", "per unit", *self._bounds, ""], *rows] if rows else []

    def _cauchy_section(self) -> list[list[str]]:
        rows = [
            [f"{name} * sqrt(nu)", *(f"{x:.4g}" for x in numbers), ""]
            for name, *numbers in self.cauchy_scales.itertuples()
        ]
        return [["Near the Cauchy limit", "Estimate", "SE", *self._bounds, ""], *rows] if rows else []

    def _later_sections(self) -> list[list[list[str]]]:
        """Each has columns of its own."""
        return [self._cauchy_section(), self._ratio_section(), self._tail_section()]

    def _tail_section(self) -> list[list[str]]:
        def text(value: float, form: str) -> str:
            return "none" if np.isnan(value) else format(value, form)

        normal = f"{two_sided(DEVIATIONS, np.inf):.2%}"
        rows = [
            [str(part), text(sd, ".4g"), text(share, ".2%"), normal, ""] for part, sd, share in self.tails.itertuples()
        ]
        timed = any(row[0].startswith("process") for row in rows)
        return [["Tails" + " (per unit of time)" * timed, "SD", "beyond 3 SD", "if Normal", ""], *rows] if rows else []

    def _sections(self) -> dict[str, list[list[str]]]:
        sampled = bool(self.table["mcse"].any())
        tests = {"p_lower": "p-lower", "p_upper": "p-upper"} if sampled else {"pvalue": "p"}
        header = [
            "Estimate",
            "SE",
            *self._bounds,
            *["MCSE"] * sampled,
            *["df"] * ("df" in self.table),
            *tests.values(),
            "",
        ]
        lines = []
        for name, row in self.table.iterrows():
            held = self.remarks.get(str(name)) == "held"
            numbers = [
                f"{row['estimate']:.5g}",
                *("" if held else f"{row[key]:.4g}" for key in ("se", "lower", "upper")),
            ]
            numbers += ["" if held else f"{row['mcse']:.2g}"] * sampled
            numbers += [f"{row['df']:.4g}" if row["df"] < np.inf else ""] if "df" in row else []
            lines.append([str(name), *numbers, *(_p_text(row[key]) for key in tests), self.remarks.get(str(name), "")])
        event = len(lines) - self.event
        sections = {
            "Fixed effects": lines[: self.fixed],
            "Variation": lines[self.fixed : event],
            "Event": lines[event:],
        }
        return {title: [[title, *header], *rows] for title, rows in sections.items() if rows}

    def as_text(self) -> str:
        lines = [self.title, "", *(f"{name + ':':<17}{value}" for name, value in self.facts.items())]
        lines += _aligned(list(self._sections().values()))
        for section in self._later_sections():
            lines += _aligned([section])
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
        bodies = (
            "".join(row(cells, "td" if i else "th") for rows in sections for i, cells in enumerate(rows))
            for sections in (self._sections().values(), *([section] for section in self._later_sections()))
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        tables = f"<table><caption>{self.title}</caption>{facts}</table>"
        tables += "".join(f"<table>{body}</table>" for body in bodies if body)
        return f'<div class="tex2jax_ignore">{tables}<ul>{notes}</ul></div>'

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _aligned(sections: list[list[list[str]]]) -> list[str]:
    """Tables with one set of column widths. The last cell of a row is a remark."""
    widths = [max(map(len, column)) for column in zip(*(row for rows in sections for row in rows), strict=True)]
    lines = []
    for rows in filter(None, sections):
        cells = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]] for row in rows]
        header, *body = ("  ".join(row).rstrip() for row in cells)
        lines += ["", header, "-" * len(header), *body]
    return lines


def _p_text(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _event_facts(encoder: Encoder, estimate: Estimate) -> dict[str, str]:
    if not (hazard := estimate.model.event):
        return {}
    terms, entry, end, event = (encoder.options.get(part, "").strip() for part in EVENT_PARTS)
    baseline = "Weibull" if hazard.knots is None else "constant"
    baseline += f" between the times {', '.join(f'{knot:.4g}' for knot in hazard.knots)}" if hazard.knots else ""
    rough = "rate" in hazard.links and any(process.order < 2 for process in estimate.model.processes)
    return {
        "Event": f"{event} ~ {terms}; {estimate.counts.events:,} events"
        + f" from {entry}" * bool(entry)
        + f" by {end}",
        "Association": f"the signal's current {' and '.join(hazard.links)}" + " (of its smooth parts)" * rough,
        "Baseline hazard": baseline,
    }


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
    if counts.clusters:
        facts["Clusters"] = f"{counts.clusters:,} ({encoder.cluster})"
    if counts.left or counts.right or encoder.options.keys() & CENSORING:
        facts["Censored"] = f"{counts.left:,} left-censored and {counts.right:,} right-censored rows"
    facts |= _event_facts(encoder, estimate)
    times = [
        f"{name} in years" + f" since {kind}" * (kind != "duration")
        for name, kind in encoder.kinds.items()
        if kind not in ("number", "factor")
    ]
    return facts | ({"Time unit": "; ".join(times)} if times else {})


def summarise(encoder: Encoder, errors: Errors, alpha: float, likelihood: tuple[float, ...] | None) -> Summary:
    """`likelihood` is llf, its Monte Carlo error, AIC and BIC, if they are known."""
    estimate, model, clusters = errors.estimate, errors.estimate.model, errors.estimate.counts.clusters
    facts, notes = _model_facts(encoder, estimate), estimate.notes
    facts["Log-likelihood"] = "not computed yet; ask for llf"
    if likelihood:
        llf, error, aic, bic = likelihood
        facts["Log-likelihood"] = (
            f"{llf:.3f}" + f" (Monte Carlo error {error:.2g})" * bool(error) + " (restricted)" * model.reml
        )
        facts["AIC, BIC"] = f"{aic:.2f}, {bic:.2f}"
    facts["Standard errors"] = ERRORS[errors.kind]
    if errors.kind in SANDWICHES:
        facts["Standard errors"] += f", by {encoder.cluster or 'subject'}"
        if collapse := errors.collapse_note():
            notes = (*notes, collapse)
        if errors.kind == "robust" and 0 < clusters < _FEW_CLUSTERS:
            advice = "kind='small-sample' corrects them"
            notes = (*notes, f"With only {clusters} clusters, robust errors tend to be too small; {advice}.")
    elif clusters:
        facts["Standard errors"] += "; the robust ones allow for the clusters"
    facts["Converged"] = "yes" + f", after {estimate.sweeps:,} Gibbs sweeps (seed {estimate.seed})" * bool(
        estimate.sweeps
    )
    if estimate.failure:
        facts["Converged"], notes = "NO: do not rely on these numbers", (f"Not converged: {estimate.failure}.", *notes)
    table = pd.DataFrame({"estimate": estimate.params, "se": errors.se}, model.names).join(intervals(errors, alpha))
    table["mcse"] = estimate.mcse
    for column, shift in (("pvalue", 0), ("p_lower", 2), ("p_upper", -2)):
        table[column] = p_values(errors, shift)
    if errors.has_df:
        table["df"] = errors.df()
    remarks = dict.fromkeys(estimate.boundary, "boundary") | dict.fromkeys(estimate.held, "held")
    event = model.named("event")
    logs = table.loc[event[model.event.coefficients] if model.event else [], ["estimate", "lower", "upper"]]
    ratios = logs.clip(upper=700).apply(np.exp).rename(columns={"estimate": "ratio"})
    tails, scales = tails_of(estimate, table["upper"]), cauchy_scales(errors, alpha)
    fixed = len(model.fixed_names)
    return Summary(facts, table, fixed, remarks, notes, alpha, tails, ratios, len(event), scales, model.reml)
