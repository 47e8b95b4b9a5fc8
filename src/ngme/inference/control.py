"""The settings of a fit."""

from dataclasses import dataclass
from numbers import Integral, Real

from ngme.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class Control:
    """Settings that no ordinary fit needs.

    Args:
        tolerance: Stop when every Monte Carlo error is at most this share of its standard error, or along a flat
            ridge when next to no likelihood is left to gain.
        max_sweeps: Give up after this many sweeps. By default 15,000 for a registry, and up to 200,000 for smaller
            data.
        subsample: The share of the subjects in each iteration. By default a large cohort approaches its optimum on a
            sub-sample and averages on all subjects, which is fastest; 1 uses all of them throughout.
        sampler: `"grouped"`, whose every sub-sample has a design of full rank, or `"simple"`.
        switch: Let a part that fits no better than its Normal or Cauchy limit become that family.
    """

    tolerance: float = 0.1
    max_sweeps: int | None = None
    subsample: float | None = None
    sampler: str = "grouped"
    switch: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < float("inf")):
            raise ModelError(f"tolerance must be positive, not {self.tolerance!r}")
        if self.max_sweeps is not None:
            whole_number(self.max_sweeps, "max_sweeps", 1)
        if self.subsample is not None and not (isinstance(self.subsample, Real) and 0 < self.subsample <= 1):
            raise ModelError(f"subsample must be above 0 and at most 1, not {self.subsample!r}")
        if self.sampler not in ("grouped", "simple"):
            raise ModelError(f"sampler must be 'grouped' or 'simple', not {self.sampler!r}")


def whole_number(value: object, name: str, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)
