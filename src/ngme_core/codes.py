"""The codes of codes.pxd, and the layout of the kernels' parameter vector."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]


class Mixing(IntEnum):
    NORMAL = 0
    NIG = 1
    GAL = 2
    STUDENT = 3
    CAUCHY = 4


class Kind(IntEnum):
    NONE = 0
    RANDOM_WALK = 1
    INTEGRATED_WALK = 2
    EXPONENTIAL = 3
    CAUSAL_MATERN = 4
    GALERKIN_MATERN = 5

    @property
    def order(self) -> int:
        """The order of the differential operator, and so the size of the state."""
        return (0, 1, 2, 1, 2, 2)[self]

    @property
    def stationary(self) -> bool:
        return self >= Kind.EXPONENTIAL


class Families(NamedTuple):
    effects: Mixing = Mixing.NORMAL
    process: Mixing = Mixing.NORMAL
    noise: Mixing = Mixing.NORMAL
    shared_noise: bool = False

    @property
    def gaussian(self) -> bool:
        return not any(self[:3])

    @property
    def exact(self) -> bool:
        """Whether each V is one a subject, so that the banded kernels sum it out and sample nothing."""
        return self.process == Mixing.NORMAL and (self.noise == Mixing.NORMAL or self.shared_noise)


# The scalar parameters, counted from the end of the vector.
EFFECTS_LOG_NU, PROCESS_LOG_SIGMA, PROCESS_MU, PROCESS_LOG_NU, LOG_KAPPA = range(-8, -3)
NOISE_LOG_SIGMA, NOISE_MU, NOISE_LOG_NU = range(-3, 0)


@dataclass(frozen=True)
class Layout:
    """Where beta, the effects' root (Sigma = root root', by rows) and their mu lie in the parameter vector."""

    p: int
    q: int

    @property
    def size(self) -> int:
        return self.skew.stop + 8

    @property
    def beta(self) -> slice:
        return slice(0, self.p)

    @property
    def root(self) -> slice:
        return slice(self.p, self.p + self.q**2)

    @property
    def skew(self) -> slice:
        return slice(self.root.stop, self.root.stop + self.q)

    def root_of(self, theta: Floats) -> Floats:
        return theta[self.root].reshape(self.q, self.q)

    def white_skew(self, theta: Floats) -> Floats:
        """root⁻¹ mu."""
        if not theta[self.skew].any():
            return np.zeros(self.q)
        return np.linalg.lstsq(self.root_of(theta), theta[self.skew])[0]
