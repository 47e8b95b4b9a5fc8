"""What a cohort's chain has sampled, kept between calls of the kernels."""

from typing import NamedTuple, Self

import numpy as np

from ngme_core.codes import Floats, Ints


def _starts(counts: Ints) -> Ints:
    return np.cumsum(counts) - counts


class State(NamedTuple):
    """The kernels' `Chains`, of lanes/sweep/latent.pxi. A subject's replicas lie one after another in both arrays."""

    latent: Floats  # a row for each step of each replica
    carried: Floats  # a row for each replica
    first_latent: Ints  # the row at which each subject starts
    first_carried: Ints
    replicas: Ints  # how many each subject has

    @classmethod
    def single(cls, latent: Floats, carried: Floats, lengths: Ints) -> Self:
        """With one replica of each subject. `lengths` are their steps."""
        return cls(latent, carried, _starts(lengths), np.arange(len(lengths)), np.ones(len(lengths), np.int64))

    def with_replicas(self, wanted: Ints, lengths: Ints, parts: int) -> "State":
        """With at least so many of each subject. The first `parts` columns of `latent` are V / h.

        A new replica starts as a copy of the subject's last, but every other one from V = h. A hot replica then takes
        a very large deviation for outliers, which both cold starts may have taken for a jump.
        """
        if (wanted <= self.replicas).all():
            return self
        replicas = np.maximum(wanted, self.replicas)
        subject = np.repeat(np.arange(len(lengths)), replicas)  # of each replica
        number = np.arange(len(subject)) - _starts(replicas)[subject]
        copied = np.minimum(number, self.replicas[subject] - 1)

        steps = lengths[subject]
        shift = self.first_latent[subject] + copied * steps - _starts(steps)
        latent = self.latent[np.arange(steps.sum()) + np.repeat(shift, steps)]
        afresh = (number > copied) & (number % 2 == 0)
        latent[np.repeat(afresh, steps), :parts] = 1
        carried = self.carried[self.first_carried[subject] + copied]
        return State(latent, carried, _starts(replicas * lengths), _starts(replicas), replicas)
