"""A fit with further grouping factors or repeated measures, as an ordinary model that the filter and the smoother take.

A known level's effects are an offset, which is one more column of X. Its coefficient is 1. For the uncertainty of the
parameters, X also has that offset's dependence on beta, and a column for its own error, whose coefficient is 0 ± 1.

A new level's effects are further effects of the subject, with their whole covariance.

Repeated measures have an effect for each visit, and next to no noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg

from ngme.design.history import Between, History
from ngme.design.rows import Rows
from ngme.inference.estimate import Estimate
from ngme.inference.matrices import square_root
from ngme.model.families import Normal
from ngme.model.model import Model, Outcome
from ngme.model.parameters import Role
from ngme_core.codes import Floats, Ints

_OFFSET = "(levels)"
_LEAST_NOISE = (
    1e-3  # of the least standard deviation of any combination of visits. It adds a millionth to that variance.
)
_STEP = 1e-6  # standard errors, for the derivatives of the ordinary model's parameters


@dataclass(frozen=True)
class Flat:
    """`has_new_levels` says whether rows may be in levels that the fit has not seen. If not, such have no effect."""

    fitted: Estimate
    has_new_levels: bool = False

    @property
    def _is_ordinary(self) -> bool:
        return not (self.fitted.model.groupings or self.fitted.model.repeated)

    # The model

    def _visit_names(self) -> list[str]:
        repeated = self.fitted.model.repeated
        return [f"(visit {cell})" for cell in range(repeated.arms * repeated.visits)] if repeated else []

    def _outcome(self, outcome: Outcome) -> Outcome:
        terms = [f"({term} | {grouping})" for grouping, term in outcome.grouping_names]
        return replace(
            outcome,
            fixed_names=(*outcome.fixed_names, *([_OFFSET, *terms] if terms else [])),
            effect_names=(*outcome.effect_names, *self._visit_names(), *(terms if self.has_new_levels else [])),
            grouping_names=(),
        )

    @cached_property
    def _model(self) -> Model:
        fitted = self.fitted.model
        model = replace(fitted, outcomes=tuple(map(self._outcome, fitted.outcomes)), repeated=None)
        if not fitted.repeated:
            return model
        model = model.with_family("effects", replace(fitted.parts["noise"], per_subject=False))
        return model.with_family("noise", Normal(skew=False))

    def _values(self, params: Floats) -> Floats:
        """Return the ordinary model's parameters. Any that is not set here is zero."""
        fitted = self.fitted.model
        values = dict(zip(fitted.names, params, strict=True))
        values.update({outcome.prefixed(_OFFSET): 1.0 for outcome in fitted.outcomes})
        if fitted.repeated:
            values.update(self._visit_values(values))
        if self.has_new_levels:
            values.update(self._new_level_values(values))
        return np.array([values.get(name, 0.0) for name in self._model.names])

    def _visit_values(self, values: Mapping[str, float]) -> dict[str, float]:
        fitted = self.fitted.model
        assert fitted.repeated
        sd, corr = (np.array([[values[name] for name in fitted.named("noise", role)]]) for role in (Role.SD, Role.CORR))
        root = linalg.block_diag(*fitted.repeated.roots(sd, corr)[0])
        sds = np.linalg.norm(root, axis=1)
        corrs = (root @ root.T / np.outer(sds, sds))[np.triu_indices(len(sds), 1)]
        least_sd = np.abs(np.diag(root)).min()
        others = {"noise.sigma": _LEAST_NOISE * least_sd, "effects.nu": values.get("noise.nu", 1.0)}
        return _named_effects(self._visit_names(), sds.tolist(), corrs.tolist()) | others

    def _new_level_values(self, values: Mapping[str, float]) -> dict[str, float]:
        """They share the subject's V, so their scale is that which gives them the right variance."""
        fitted = self.fitted.model
        mean_v = self._model.effects.variance(sigma=1, mu=0, nu=values.get("effects.nu", 1.0))
        scale = mean_v**-0.5 if np.isfinite(mean_v) else 1.0
        names = [
            outcome.prefixed(f"({term} | {name})")
            for outcome in fitted.outcomes
            for name, term in outcome.grouping_names
        ]
        new_values = {}
        for name, grouping in fitted.groupings.items():
            sds = [scale * values[label] for label in fitted.named(name, Role.SD)]
            corrs = [values[label] for label in fitted.named(name, Role.CORR)]
            new_values.update(_named_effects([names[column] for column in grouping.columns], sds, corrs))
        return new_values

    @cached_property
    def estimate(self) -> Estimate:
        """That of the ordinary model, for predictions and likelihoods."""
        fitted = self.fitted
        if self._is_ordinary:
            return fitted
        model = self._model
        params = self._values(fitted.params)
        steps = _STEP * np.sqrt(np.diag(fitted.covariance).clip(0))
        J = np.zeros((len(params), len(steps)))
        for i in np.flatnonzero(steps):
            J[:, i] = (self._values(fitted.params + steps[i] * np.eye(len(steps))[i]) - params) / steps[i]
        is_error = [name not in fitted.model.names and not name.endswith(_OFFSET) for name in model.fixed_names]
        covariance = J @ fitted.covariance @ J.T + np.diag(np.pad(is_error, (0, len(params) - len(is_error))))

        roles = np.array([parameter.role for parameter in model.parameters])
        is_at_end = ((roles == Role.SD) & (params == 0)) | ((roles == Role.CORR) & np.isclose(np.abs(params), 1))
        boundary = (*fitted.boundary, *np.array(model.names)[is_at_end])
        return replace(fitted, model=model, params=params, covariance=covariance, boundary=boundary, groupings=None)

    # The rows

    def levels(self, rows: Rows) -> Ints:
        """Return each row's place among the fit's levels of each factor (rows, factors), or -1 for a new one."""
        levels = [np.empty((len(rows.y), 0), np.int64)]
        for number, factor in enumerate(self.fitted.groupings.factors if self.fitted.groupings else ()):
            assert rows.memberships
            levels.append(rows.memberships.levels_among(number, factor.labels)[:, None])
        return np.hstack(levels)

    def design(self, outcome: int, design: Floats, levels: Ints) -> Floats:
        """Return an outcome's new X beside its new D, from its X, D and Z side by side. Their rates map alike."""
        fitted = self.fitted
        own = fitted.model.outcomes[outcome]
        if not own.grouping_names:
            return design
        assert fitted.groupings
        columns = fitted.model.columns[outcome]
        X, D, Z = np.split(design, np.cumsum([len(own.fixed_names), len(own.effect_names)]), axis=1)
        X = X.copy()
        offset = np.zeros(len(X))
        errors = np.zeros_like(Z)
        of_new = np.zeros_like(Z)
        for grouping, factor, level in zip(
            fitted.model.groupings.values(), fitted.groupings.factors, levels.T, strict=True
        ):
            terms = np.flatnonzero(np.equal(grouping.outcomes, outcome))
            places = np.array(grouping.columns)[terms] - columns.Z.start
            of_new[:, places] = Z[:, places] * (level < 0)[:, None]
            of_known = Z[:, places] - of_new[:, places]
            by_beta = factor.by_beta[:, terms, columns.X]
            effects = factor.effects[:, terms] + by_beta @ fitted.beta[columns.X]
            roots = square_root(factor.roots[:, terms] @ factor.roots[:, terms].transpose(0, 2, 1))
            X -= np.einsum("nk,nkp->np", of_known, by_beta[level])
            offset += np.einsum("nk,nk->n", of_known, effects[level])
            errors[:, places] = np.einsum("nk,nkj->nj", of_known, roots[level])
        return np.column_stack([X, offset, errors, D, of_new if self.has_new_levels else Z[:, :0]])

    def rows(self, rows: Rows) -> Rows:
        """Return the rows of the ordinary model."""
        if self._is_ordinary:
            return rows
        levels = self.levels(rows)
        model = self._model
        X = np.zeros((len(rows.y), len(model.fixed_names)))
        D = np.zeros((len(rows.y), len(model.effect_names)))
        visits = np.eye(len(self._visit_names()))[rows.cell] if self.fitted.model.repeated else rows.D[:, :0]
        Z = rows.memberships.Z if rows.memberships else rows.D[:, :0]
        for number, (old, new) in enumerate(zip(self.fitted.model.columns, model.columns, strict=True)):
            is_own = rows.outcome == number
            old_design = np.hstack([rows.X[is_own, old.X], rows.D[is_own, old.D], Z[is_own, old.Z]])
            design = self.design(number, old_design, levels[is_own])
            X[is_own, new.X], effects = np.split(design, [new.X.stop - new.X.start], axis=1)
            D[is_own, new.D] = np.hstack([visits[is_own], effects])

        follow_up = rows.follow_up
        if follow_up:
            signals = [self._signal(rows, levels, number, history) for number, history in enumerate(follow_up.signals)]
            follow_up = replace(follow_up, signals=tuple(signals))
        return replace(rows, X=X, D=D, memberships=None, cell=None, follow_up=follow_up)

    def _signal(self, rows: Rows, levels: Ints, outcome: int, history: History) -> History:
        """Each entry also carries the levels of its subject's latest row."""
        inner = history.carried
        carried = np.empty(
            len(inner), [("inner", inner.dtype, inner.shape[1:]), ("levels", np.int64, levels.shape[1:])]
        )
        carried["inner"] = inner
        carried["levels"] = levels[rows.latest_rows(history.subject, history.time)]
        return replace(history, carried=carried, between=_FlatBetween(self, outcome, history.between))


@dataclass(frozen=True)
class _FlatBetween:
    flat: Flat
    outcome: int
    inner: Between

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats:
        return self.flat.design(self.outcome, self.inner(carried["inner"], time, derivative), carried["levels"])


def _named_effects(names: list[str], sds: list[float], corrs: list[float]) -> dict[str, float]:
    labels = [f"sd[{name}]" for name in names] + [f"corr[{first},{second}]" for first, second in combinations(names, 2)]
    return {f"effects.{label}": value for label, value in zip(labels, sds + corrs, strict=True)}
