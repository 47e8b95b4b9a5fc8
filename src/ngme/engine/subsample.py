"""Sub-samples of subjects, as weights whose expectation is 1, so that a weighted score is unbiased."""

import numpy as np

from ngme_core._subjects import full_rank_groups
from ngme_core.codes import Floats, Ints


class SimpleSampler:
    """Each subject is taken independently."""

    def __init__(self, subjects: int, share: float) -> None:
        self._subjects, self._share = subjects, share

    def draw(self, rng: np.random.Generator) -> Floats:
        return (rng.random(self._subjects) < self._share) / self._share


class GroupedSampler:
    """Whole groups whose fixed effects have full rank, filled up with single subjects from the rest."""

    def __init__(self, X: Floats, starts: Ints, share: float) -> None:
        self.group = full_rank_groups(np.ascontiguousarray(X), starts)
        self._count = int(self.group.max())
        self._rest = np.flatnonzero(self.group == 0)
        self._taken = min(int(np.ceil(share * self._count - 1e-9)), self._count)
        in_groups = (len(self.group) - len(self._rest)) * self._taken / max(self._count, 1)
        self._filled = min(max(round(share * len(self.group) - in_groups), 1), len(self._rest))

    def draw(self, rng: np.random.Generator) -> Floats:
        of_group = np.zeros(self._count + 1)
        of_group[1 + rng.choice(self._count, self._taken, replace=False)] = self._count / max(self._taken, 1)
        weights = of_group[self.group]
        weights[rng.choice(self._rest, self._filled, replace=False)] = len(self._rest) / max(self._filled, 1)
        return weights
