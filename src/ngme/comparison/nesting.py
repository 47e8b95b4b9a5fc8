"""Whether one fitted model is a special case of another. That rests on their groups and columns, not on names."""

from itertools import permutations

import numpy as np

from ngme.comparison.sketch import Sketch, Sketches
from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Cauchy, Normal, StudentT
from ngme.model.model import Role
from ngme_core.codes import Floats

_SPARE_ROWS = 4  # beyond the columns, so that a sketch's columns do not span everything
_APART = 1e-6  # of a column's variation: more than single precision in a file explains
_ROUNDING = 1e-12  # of its size
_SAME_VOLUME = 1e-4  # in logs, which is also the shift of the restricted log-likelihood


def _within(inner: Floats, outer: Floats, ones: Floats) -> bool:
    """Whether the columns of `outer` span those of `inner`."""
    sizes = np.linalg.norm(outer, axis=0)
    basis = np.linalg.qr(outer[:, sizes > 0] / sizes[sizes > 0]).Q
    varying = inner - np.outer(ones, ones @ inner) / (ones @ ones)
    allowed = _APART * np.linalg.norm(varying, axis=0) + _ROUNDING * np.linalg.norm(inner, axis=0)
    return bool((np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0) <= allowed).all())


def same_column(one: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(one - other) <= _APART * np.linalg.norm(one))


def _fixed(estimate: Estimate, sketch: Sketch) -> tuple[Floats, Floats]:
    """The columns whose coefficients are free, and the offset that the held ones make."""
    held = np.isin(estimate.model.fixed_names, estimate.held)
    return sketch.X[:, ~held], sketch.X[:, held] @ estimate.beta[held]


def _scale(estimate: Estimate, sketch: Sketch) -> tuple[Floats, Floats]:
    """The same for the noise's log scale, whose intercept is sigma."""
    model = estimate.model
    held = np.array([name in estimate.held for name in model.named("scale")] + [True] * model.weighted, dtype=bool)
    free = [sketch.ones] * (model.named("noise", Role.SD)[0] not in estimate.held)
    return np.column_stack([sketch.S[:, ~held], *free]), sketch.S[:, held] @ model.scale_coefficients(estimate.values)[
        held
    ]


def _event(estimate: Estimate, sketch: Sketch) -> tuple[Floats, Floats]:
    """The same for the intercept and the covariates of a log hazard."""
    W = np.column_stack([sketch.ones, sketch.W])
    names = estimate.model.named("event")[: W.shape[1]]
    held = np.isin(names, estimate.held)
    return W[:, ~held], W[:, held] @ np.array([estimate.values[name] for name in names])[held]


def _hazards_nest(small: Estimate, large: Estimate, by_name: bool) -> bool:
    """In their links and baselines, and `by_name` in their covariates too."""
    inner, outer = small.model.event, large.model.event
    if not (inner and outer):
        return inner is outer
    names, wider = (
        own.model.named("event")[0 if by_name else 1 + len(hazard.covariates) :]
        for own, hazard in ((small, inner), (large, outer))
    )
    free = {name for name in names if name not in small.held}
    kept = all(small.values.get(name, 0.0) == large.values[name] for name in wider if name in large.held)
    absent = all(small.values[name] == 0 for name in names if name not in wider)
    return inner.knots == outer.knots and free <= set(wider) - set(large.held) and kept and absent


def _varying(estimate: Estimate, part: str) -> list[bool]:
    """For each scale of a part, whether it may be above zero."""
    return [name not in estimate.held or bool(estimate.values[name]) for name in estimate.model.named(part, Role.SD)]


def _holds(estimate: Estimate, *parts: str) -> bool:
    return any(name in estimate.held for part in parts for name in estimate.model.named(part))


def _same_clock(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> bool:
    """A process is the same in any unit of time, unless a parameter is held."""
    unit = np.column_stack([other.ones, other.time])
    slope = np.linalg.lstsq(unit / np.linalg.norm(unit, axis=0), one.time)[0][1] / np.linalg.norm(other.time)
    if not _within(one.time[:, None], unit, one.ones) or slope <= 0:
        return False
    if _holds(large, *large.model.process_parts) and not np.isclose(slope, 1, rtol=_APART):
        return False
    return not small.model.has_walk or same_column(one.age, slope * other.age)


def _columns_nest(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> bool:
    inner, outer = small.model, large.model
    if (inner.effect_names or inner.processes or inner.noise.per_subject) and one.groups != other.groups:
        return False
    for columns_of in (_fixed, _scale, *[_event] * bool(inner.event)):
        (free, offset), (wider, other_offset) = columns_of(small, one), columns_of(large, other)
        shift = [] if same_column(offset, other_offset) else [offset - other_offset]
        if not _within(np.column_stack([free, *shift]), wider, one.ones):
            return False
    if not _within(one.D[:, _varying(small, "effects")], other.D[:, _varying(large, "effects")], one.ones):
        return False
    if _holds(large, "effects"):  # what is held then has a meaning only for the very same columns
        columns = dict(zip(outer.effect_names, other.D.T, strict=True))
        pairs = zip(inner.effect_names, one.D.T, strict=True)
        if not all(name in columns and same_column(column, columns[name]) for name, column in pairs):
            return False
    return not inner.processes or _same_clock(small, large, one, other)


def _names_nest(small: Estimate, large: Estimate) -> bool:
    inner, outer = small.model, large.model
    names = [
        (own.fixed_names, own.effect_names, own.scale_names, [p.time for p in own.processes]) for own in (inner, outer)
    ]
    if not all(set(own) <= set(wider) for own, wider in zip(*names, strict=True)) or inner.weighted != outer.weighted:
        return False
    same_groups = small.counts.subjects == large.counts.subjects or not (inner.effect_names or inner.processes)
    return same_groups and _keeps_held(small, large, {"fixed": "fixed", "scale": "scale"})


def _keeps_held(small: Estimate, large: Estimate, blocks: dict[str, str | None]) -> bool:
    """Whether `small` holds what `large` does. `blocks` gives its own for each of the larger's, or None."""
    for parameter in large.model.parameters:
        if parameter.name in large.held and parameter.block in blocks:
            block, value = blocks[parameter.block], large.values[parameter.name]
            if block is None:  # of a part that is absent, only the size matters
                kept = value == 0 or parameter.role not in (Role.SD, Role.MU)
            else:
                name = parameter._replace(block=block).name
                kept = (name in small.held or name not in small.values) and small.values.get(name, 0) == value
            if not kept:
                return False
    return True


def same_fixed_effects(one: Estimate, other: Estimate, sketches: tuple[Sketch, Sketch] | None) -> bool:
    """Whether their free columns have one span and one volume in it, and the held ones make one offset."""
    if sketches is None:
        held = ({name: own.values[name] for name in own.held if name in own.model.fixed_names} for own in (one, other))
        return set(one.model.fixed_names) == set(other.model.fixed_names) and next(held) == next(held)
    (X, offset), (Z, other_offset), ones = _fixed(one, sketches[0]), _fixed(other, sketches[1]), sketches[0].ones
    shift = [] if same_column(offset, other_offset) else [offset - other_offset]
    if X.shape != Z.shape or not _within(np.column_stack([X, *shift]), Z, ones):
        return False
    volumes = (np.log(np.abs(np.diag(np.linalg.qr(own).R))).sum() for own in (X, Z))
    return bool(abs(next(volumes) - next(volumes)) < _SAME_VOLUME)


def common_sketches(one: Sketches, other: Sketches) -> tuple[Sketch, Sketch] | None:
    """Two that number the rows alike, at one size; None if there are none large enough."""
    for way in one:
        if way in other and one[way].rows == other[way].rows:
            size = min(len(one[way].ones), len(other[way].ones))
            width = max(matrix.shape[1] for own in (one[way], other[way]) for matrix in (own.X, own.D, own.S, own.W))
            return (one[way].folded(size), other[way].folded(size)) if size >= width + _SPARE_ROWS else None
    return None


def pairings(small: Estimate, large: Estimate) -> list[dict[str, str]]:
    """Each way to give parts of the larger model one of the smaller's that is of their kind, and leave none out."""
    inner, outer = small.model.process_parts, large.model.process_parts
    others = {part: part for part in ("effects", "noise") if part in small.model.parts}
    return [
        dict(zip(chosen, inner, strict=True)) | others
        for chosen in permutations(outer, len(inner))
        if all(outer[wider].identity == inner[part].identity for wider, part in zip(chosen, inner, strict=True))
    ]


def edges(small: Estimate, large: Estimate, sketches: tuple[Sketch, Sketch] | None) -> int | None:
    """How many parameters of `large` sit on the edge of their range in `small`; None if it is no special case.

    Without `sketches` only the columns' names can tell.
    """
    matched = pairings(small, large)
    if not _hazards_nest(small, large, not sketches):
        return None
    if not matched or not (_columns_nest(small, large, *sketches) if sketches else _names_nest(small, large)):
        return None
    counts = (count_edges(small, large, pairing) for pairing in matched)
    return min((count for count in counts if count is not None), default=None)


def count_edges(small: Estimate, large: Estimate, pairing: dict[str, str]) -> int | None:
    """`pairing` gives the smaller model's part for each of the larger's that it has."""
    if not _keeps_held(small, large, {part: pairing.get(part) for part in large.model.parts}):
        return None
    count = 0
    for part, wider in large.model.parts.items():
        count += max(sum(_varying(large, part)) - sum(_varying(small, pairing.get(part, ""))), 0)
        if part not in pairing:
            continue
        family = small.model.parts[pairing[part]]
        if isinstance(family, Normal) and not isinstance(wider, Cauchy):
            count += wider.has_shape
        elif family.per_subject != wider.per_subject or (family.skew and not wider.skew):
            return None
        elif isinstance(family, Cauchy) and isinstance(wider, NIG | StudentT):
            count += isinstance(wider, NIG)  # the t passes through the Cauchy at nu = 1
        elif type(family) is not type(wider):
            return None
    return count
