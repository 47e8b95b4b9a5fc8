"""Whether one fitted model is a special case of another. That rests on their groups and columns, not on names."""

import numpy as np

from ngme.inference.estimate import Estimate
from ngme.model.families import NIG, Cauchy, Normal, StudentT
from ngme.results.sketch import Sketch, Sketches
from ngme_core.codes import Floats

_SPARE_ROWS = 4  # beyond the columns, so that a sketch's columns do not span everything
_APART = 1e-6  # of a column's variation: more than single precision in a file explains
_ROUNDING = 1e-12  # of its size


def _within(inner: Floats, outer: Floats, ones: Floats) -> bool:
    """Whether the columns of `outer` span those of `inner`."""
    sizes = np.linalg.norm(outer, axis=0)
    basis = np.linalg.qr(outer[:, sizes > 0] / sizes[sizes > 0]).Q
    varying = inner - np.outer(ones, ones @ inner) / (ones @ ones)
    allowed = _APART * np.linalg.norm(varying, axis=0) + _ROUNDING * np.linalg.norm(inner, axis=0)
    return bool((np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0) <= allowed).all())


def _same(one: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(one - other) <= _APART * np.linalg.norm(one))


def _fixed(estimate: Estimate, sketch: Sketch) -> tuple[Floats, Floats]:
    """The columns whose coefficients are free, and the offset that the held ones make."""
    held = np.isin(estimate.model.fixed_names, estimate.held)
    return sketch.X[:, ~held], sketch.X[:, held] @ estimate.beta[held]


def _varying(estimate: Estimate, part: str) -> list[bool]:
    """For each scale of a part, whether it may be above zero."""
    model = estimate.model
    scales = [name for name in model.part_names(part) if model.role(name) in ("sd", "sigma")]
    return [name not in estimate.held or bool(estimate.values[name]) for name in scales]


def _holds(estimate: Estimate, part: str) -> bool:
    return part in estimate.model.parts and any(name in estimate.held for name in estimate.model.part_names(part))


def _same_clock(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> bool:
    """A process is the same in any unit of time, unless a parameter is held."""
    unit = np.column_stack([other.ones, other.time])
    slope = np.linalg.lstsq(unit / np.linalg.norm(unit, axis=0), one.time)[0][1] / np.linalg.norm(other.time)
    if not _within(one.time[:, None], unit, one.ones) or slope <= 0:
        return False
    rescaled = not np.isclose(slope, 1, rtol=_APART)
    return _same(one.age, slope * other.age) and not (rescaled and _holds(large, "process"))


def _columns_nest(small: Estimate, large: Estimate, one: Sketch, other: Sketch) -> bool:
    inner, outer = small.model, large.model
    if (inner.effect_names or inner.process or inner.noise.per_subject) and one.groups != other.groups:
        return False
    (free, offset), (wider, other_offset) = _fixed(small, one), _fixed(large, other)
    shift = [] if _same(offset, other_offset) else [offset - other_offset]
    if not _within(np.column_stack([free, *shift]), wider, one.ones):
        return False
    if inner.effect_names:
        own = one.D[:, _varying(small, "effects")]
        if not _within(own, other.D[:, _varying(large, "effects") if outer.effect_names else []], one.ones):
            return False
        if _holds(large, "effects"):  # what is held then has a meaning only for the very same columns
            columns = dict(zip(outer.effect_names, other.D.T, strict=True))
            pairs = zip(inner.effect_names, one.D.T, strict=True)
            if not all(name in columns and _same(column, columns[name]) for name, column in pairs):
                return False
    return not (inner.process and outer.process) or _same_clock(small, large, one, other)


def _names_nest(small: Estimate, large: Estimate) -> bool:
    inner, outer = small.model, large.model
    if not (set(inner.fixed_names) <= set(outer.fixed_names) and set(inner.effect_names) <= set(outer.effect_names)):
        return False
    if inner.process and outer.process and inner.process.time != outer.process.time:
        return False
    same_groups = small.census.subjects == large.census.subjects or not (inner.effect_names or inner.process)
    return same_groups and _keeps_held(small, large, list(outer.fixed_names))


def _keeps_held(small: Estimate, large: Estimate, names: list[str]) -> bool:
    return all(
        (name not in small.values or name in small.held) and small.values.get(name, 0) == large.values[name]
        for name in names
        if name in large.held
    )


def common_sketches(one: Sketches, other: Sketches) -> tuple[Sketch, Sketch] | None:
    """Two that number the rows alike, at one size; None if there are none large enough."""
    for way in one:
        if way in other and one[way].rows == other[way].rows:
            size = min(len(one[way].ones), len(other[way].ones))
            width = max(matrix.shape[1] for own in (one[way], other[way]) for matrix in (own.X, own.D))
            return (one[way].folded(size), other[way].folded(size)) if size >= width + _SPARE_ROWS else None
    return None


def edges(small: Estimate, large: Estimate, sketches: tuple[Sketch, Sketch] | None) -> int | None:
    """How many parameters of `large` sit on the edge of their range in `small`; None if it is no special case.

    Without `sketches` only the columns' names can tell.
    """
    inner, outer = small.model, large.model
    if inner.process and (outer.process is None or inner.process.identity != outer.process.identity):
        return None
    if not (_columns_nest(small, large, *sketches) if sketches else _names_nest(small, large)):
        return None
    if not _keeps_held(small, large, outer.names[len(outer.fixed_names) :]):
        return None
    count = 0
    for part in outer.parts:
        own = sum(_varying(small, part)) if part in inner.parts else 0
        count += max(sum(_varying(large, part)) - own, 0)
    for part, family in inner.parts.items():
        wider = outer.parts.get(part, family)
        if isinstance(family, Normal) and not isinstance(wider, Cauchy):
            count += wider.has_shape and f"{part}.nu" not in large.held
        elif family.per_subject != wider.per_subject or (family.skew and not wider.skew):
            return None
        elif isinstance(family, Cauchy) and isinstance(wider, NIG | StudentT):
            count += isinstance(wider, NIG)  # the t passes through the Cauchy at nu = 1
        elif type(family) is not type(wider):
            return None
    return count
