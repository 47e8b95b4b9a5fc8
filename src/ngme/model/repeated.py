"""Repeated measures: a covariance over fixed visits in place of random effects, a process and independent noise."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ngme.design.visits import Visits
from ngme.errors import ModelError, did_you_mean
from ngme.model.parameters import Parameter, Role, covariance_root
from ngme_core.codes import Floats, Ints

MAX_VISITS = 30  # An unstructured covariance then has 465 parameters.

# Each structure's name in a summary. Those that end in h, and the first, have a standard deviation for each visit.
STRUCTURES = {
    "us": "unstructured",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
    "ar1": "autoregressive",
    "ar1h": "heterogeneous autoregressive",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
}


@dataclass(frozen=True)
class Repeated:
    """A covariance over the visits of a trial: the mixed model for repeated measures (MMRM).

    Args:
        visit: The column of visits. Their order is that of its numbers or its levels, and lags count visits.
        structure: `"us"` has a correlation for each pair of visits, and `"toep"` one for each lag. `"ar1"` has
            `rho ** lag`, and `"cs"` has `rho` for all. `"toeph"`, `"ar1h"` and `"csh"` give each visit its own standard
            deviation, as `"us"` does.
        by: A column, such as the arm, each of whose levels has its own covariance.

    Examples:
        >>> visits = data.assign(visit=data.groupby("id").cumcount()).query("visit < 4")
        >>> mmrm = ngme.fit("log(bili) ~ C(visit) * trt", visits, groups="id", repeated=ngme.Repeated("visit"))
        >>> print(mmrm.params["noise.corr[0,1]"].round(1))
        0.9
    """

    visit: Any
    structure: str = "us"
    by: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.structure, str) or self.structure not in STRUCTURES:
            raise ModelError(f"unknown structure {self.structure!r}; {did_you_mean(self.structure, STRUCTURES)}")
        if self.visit is None:
            raise ModelError("Repeated needs the column of visits")


@dataclass(frozen=True)
class VisitCovariance:
    """The covariance of a `Repeated`. Its parameters are those of one arm after another, for each role."""

    structure: str
    labels: Visits

    @property
    def visits(self) -> int:
        return len(self.labels.visits)

    @property
    def arms(self) -> int:
        return max(len(self.labels.arms), 1)

    @property
    def entries(self) -> int:
        """The number in the lower triangles of all arms."""
        return self.arms * self.visits * (self.visits + 1) // 2

    @property
    def is_heterogeneous(self) -> bool:
        return self.structure == "us" or self.structure.endswith("h")

    @property
    def kind(self) -> str:
        """The structure of the correlations alone."""
        return self.structure.removesuffix("h")

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """For each of an arm's correlation parameters, the first pair of visits that has it as its correlation."""
        all_pairs = list(combinations(range(self.visits), 2))
        counts = {"us": len(all_pairs), "toep": self.visits - 1}
        return all_pairs[: counts.get(self.kind, 1)]

    @cached_property
    def parameter_of_pair(self) -> Ints:
        """Which of those each pair of visits depends on, in the order of the upper triangle."""
        first, second = np.triu_indices(self.visits, 1)
        if self.kind == "us":
            return np.arange(len(first))
        return second - first - 1 if self.kind == "toep" else np.zeros_like(first)

    @property
    def parameters(self) -> list[Parameter]:
        visits = self.labels.visits
        arms = [[arm] for arm in self.labels.arms] or [[]]
        sds = [("sd", [visit]) for visit in visits] if self.is_heterogeneous else [("sigma", [])]
        corrs: list[tuple[str, list[str]]] = [("rho", [])]
        if self.kind in ("us", "toep"):
            corrs = [("corr", [visits[i], visits[j]]) for i, j in self.pairs]

        parameters = []
        for role, y_power, of_one_arm in [(Role.SD, 1, sds), (Role.CORR, 0, corrs)]:
            for arm in arms:
                for what, indices in of_one_arm:
                    label = f"{what}[{','.join(arm + indices)}]" if arm + indices else what
                    parameters.append(Parameter("noise", label, role, y_power))
        return parameters

    def roots(self, sd: Floats, corr: Floats) -> Floats:
        """Return Cholesky factors (batch, arms, visits, visits) from a batch of parameters, or else NaN."""
        matrices = len(sd) * self.arms
        by_visit = np.broadcast_to(sd.reshape(matrices, -1), (matrices, self.visits))
        by_pair = corr.reshape(matrices, -1)[:, self.parameter_of_pair]
        if self.kind == "ar1":
            first, second = np.triu_indices(self.visits, 1)
            by_pair = by_pair ** (second - first)
        return covariance_root(by_visit, by_pair).reshape(len(sd), self.arms, self.visits, self.visits)

    def sd_and_corr(self, covariances: Floats) -> tuple[Floats, Floats]:
        """Return the parameters of covariances (batch, arms, visits, visits). Any other structure is averaged."""
        batch = len(covariances)
        sd = np.sqrt(np.diagonal(covariances, axis1=2, axis2=3))
        first, second = np.triu_indices(self.visits, 1)
        by_pair = covariances[..., first, second] / (sd[..., first] * sd[..., second])
        shares = (self.parameter_of_pair[:, None] == np.arange(len(self.pairs))).astype(float)
        if self.kind == "ar1":
            shares[second - first > 1] = 0
        corr = by_pair @ (shares / shares.sum(axis=0))
        if not self.is_heterogeneous:
            sd = sd.mean(axis=2)
        return sd.reshape(batch, -1), corr.reshape(batch, -1)

    def describe(self) -> str:
        return f"{STRUCTURES[self.structure]} over the visits {', '.join(self.labels.visits)}"
