"""Whether the columns of one fit's design are combinations of another's, as their sketches tell."""

from typing import NamedTuple

import numpy as np

from ngme.comparison.sketch import Sketch
from ngme.inference.estimate import Estimate
from ngme.model.parameters import Role
from ngme_core.codes import Floats

DIFFERENT = 1e-6  # of a column's variation: more than single precision in a file explains
_ROUNDING = 1e-12  # of its size


def is_in_span(inner: Floats, outer: Floats, ones: Floats) -> bool:
    """Return whether the columns of `outer` span those of `inner`. `ones` is the sketch of a constant column."""
    norms = np.linalg.norm(outer, axis=0)
    basis = np.linalg.qr(outer[:, norms > 0] / norms[norms > 0]).Q
    residuals = inner - basis @ (basis.T @ inner)
    centred = inner - np.outer(ones, ones @ inner) / (ones @ ones)
    allowed = DIFFERENT * np.linalg.norm(centred, axis=0) + _ROUNDING * np.linalg.norm(inner, axis=0)
    return bool((np.linalg.norm(residuals, axis=0) <= allowed).all())


def is_same_column(one: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(one - other) <= DIFFERENT * np.linalg.norm(one))


class LinearPredictor(NamedTuple):
    """The sketch of offset + free b, for any coefficients b."""

    free: Floats  # the columns whose coefficients are estimated
    offset: Floats  # what the held ones add

    @classmethod
    def of(cls, columns: Floats, coefficients: Floats, is_held: np.ndarray) -> "LinearPredictor":
        return cls(free=columns[:, ~is_held], offset=columns[:, is_held] @ coefficients[is_held])

    def is_within(self, other: "LinearPredictor", ones: Floats) -> bool:
        """Return whether `other` can take every value that this can."""
        needed = self.free
        if not is_same_column(self.offset, other.offset):
            needed = np.column_stack([needed, self.offset - other.offset])
        return is_in_span(needed, other.free, ones)


def mean_predictor(estimate: Estimate, sketch: Sketch) -> LinearPredictor:
    """Return that of the fixed effects and any offset. Cuts that are all free serve as an intercept."""
    is_held = np.isin(estimate.model.fixed_names, estimate.held)
    terms = LinearPredictor.of(sketch.X, estimate.beta, is_held)
    cuts = [{*map(outcome.prefixed, outcome.response.cut_names)} for outcome in estimate.model.outcomes]
    has_free_cuts = [bool(names) and names.isdisjoint(estimate.held) for names in cuts]
    return LinearPredictor(
        np.column_stack([terms.free, sketch.outcomes[:, has_free_cuts]]), terms.offset + sketch.offset
    )


def scale_predictor(estimate: Estimate, sketch: Sketch) -> LinearPredictor:
    """Return that of the noises' log scales, whose intercepts are their log sigmas."""
    model = estimate.model
    is_held = np.array([name is None or name in estimate.held for name in model.scale_columns], dtype=bool)
    terms = LinearPredictor.of(sketch.S, model.scale_coefficients(estimate.values), is_held)
    has_free_sigma = [not set(model.named(part, Role.SD)[:1]) <= set(estimate.held) for part in model.noise_parts]
    return terms._replace(free=np.column_stack([terms.free, sketch.outcomes[:, has_free_sigma]]))


def hazard_terms(estimate: Estimate, cause: int) -> list[str]:
    """Return the names of the parameters of a cause's first intercept and of its covariates."""
    hazard = estimate.model.causes[cause]
    names = estimate.model.named(hazard.name)
    return [names[0], *names[hazard.of_covariates]]


def hazard_predictor(estimate: Estimate, sketch: Sketch, cause: int) -> LinearPredictor:
    """Return that of the `hazard_terms` in a cause's log hazard."""
    names = hazard_terms(estimate, cause)
    first = sum(len(hazard.covariates) for hazard in estimate.model.causes[:cause])
    columns = np.column_stack([sketch.ones, sketch.W[:, first : first + len(names) - 1]])
    coefficients = np.array([estimate.values[name] for name in names])
    return LinearPredictor.of(columns, coefficients, np.isin(names, estimate.held))
