"""The outcome of a fit, on the user's scale. `estimation.py` makes it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ngme.design.rows import Rows
from ngme.engine.pool import Pool
from ngme.inference.groupings.effects import GroupingsFit
from ngme.inference.leverage import SmallSample
from ngme.inference.scaling import RowCounts, check_and_scale
from ngme.model.coordinates import Coordinates
from ngme.model.joint import Joint
from ngme.model.kernel_rows import centred, observed_at, plain_rows
from ngme.model.model import Model
from ngme.model.parameters import Units
from ngme_core.codes import Floats, Observed
from ngme_core.integrals import PlainRows
from ngme_core.mesh import Mesh
from ngme_core.predictive import Asked, Posterior


@dataclass(frozen=True)
class Estimate:
    """The estimates and their errors. Arrays follow `model.names`, and the fields' names are keys in saved fits."""

    model: Model  # after any switches
    units: Units
    counts: RowCounts
    held: tuple[str, ...]  # the parameters that the user gave
    boundary: tuple[str, ...]  # those at an end of their range
    params: Floats
    covariance: Floats  # by the observed information
    robust_covariance: Floats  # by the sandwich
    mcse: Floats  # the Monte Carlo error of each estimate
    se_noise: Floats  # the Monte Carlo error of each standard error, as a share of it
    failure: str | None  # why the fit has not converged
    notes: tuple[str, ...]
    sweeps: int
    seed: int
    loglik: float | None  # where it is exact
    trace: pd.DataFrame  # the parameters at each iteration
    # With REML or further grouping factors: the change in the fixed effects' covariance over one standard error
    # of the other parameters, along each of their independent axes.
    fixed_slopes: Floats | None = None
    # The fit computes this only if the user named clusters. Otherwise `corrected.py` does, when it is asked for.
    small_sample: SmallSample | None = None
    groupings: GroupingsFit | None = None  # if the model has any beside the subject

    @property
    def values(self) -> dict[str, float]:
        """Every parameter, by its name."""
        return dict(zip(self.model.names, self.params.tolist(), strict=True))

    @property
    def held_values(self) -> dict[str, float]:
        values = self.values
        return {name: values[name] for name in self.held}

    @property
    def beta(self) -> Floats:
        """The fixed effects."""
        return self.params[: len(self.model.fixed_names)]

    @property
    def df(self) -> int:
        """The number of estimated parameters."""
        return len(self.params) - len(self.held)

    # Variants

    def with_censoring(self, censored: bool) -> "Estimate":
        """Return it for other rows than the fit's, which may have censored ones or none."""
        return replace(self, model=replace(self.model, censored=censored))

    def without_event(self) -> "Estimate":
        """Return that of the measurements alone, at the same parameters. The covariances stay those of the whole."""
        model = replace(self.model, causes=())
        return replace(self, model=model, params=self.params[: len(model.names)])

    def with_model(self, model: Model, values: Mapping[str, float]) -> "Estimate":
        """Return it with another model and its parameters, for the kernels. The covariances no longer apply."""
        return replace(self, model=model, params=np.array([values[name] for name in model.names]))

    # For the kernels

    @cached_property
    def theta(self) -> Floats:
        """The kernels' parameters, which go with `centred` and `observed`."""
        return self.model.kernel_parameters(self.values, self.units)

    def centred(self, rows: Rows) -> Floats:
        """Return y less its fixed effects, in the kernels' unit."""
        return centred(rows, self.model, self.units, self.beta)

    def observed(self, rows: Rows) -> Observed:
        """Return each row's noise scale and censoring."""
        return observed_at(rows, self.model, self.units, self.values)

    def plain_rows(self, rows: Rows) -> PlainRows:
        """Return the rows for quadrature over the random effects."""
        return plain_rows(rows, self.model, self.centred(rows), rows.X[:, :0], rows.D, self.observed(rows))

    def posterior(self, rows: Rows, mesh: Mesh, threads: int, asked: Asked | None = None) -> Posterior:
        """Return the posterior of U, W and V given these rows, on their mesh, to filter or to smooth."""
        return Posterior(
            mesh,
            y=self.centred(rows),
            D=rows.D,
            observed=self.observed(rows),
            families=self.model.families,
            theta=self.theta,
            threads=threads,
            asked=asked,
        )

    @property
    def joint(self) -> Joint:
        """What builds the event's mesh and nodes at these parameters."""
        return Joint.at(self.model, self.units, self.values)

    def coordinates(self, pool: Pool[Rows]) -> Coordinates:
        """Return the optimiser's coordinates again, for more work on the fit's rows."""
        held = self.held_values
        _, _, basis = check_and_scale(pool, self.model, held)
        return Coordinates(self.model, self.units, basis, held)
