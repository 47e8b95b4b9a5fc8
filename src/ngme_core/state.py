"""What a cohort's chain has sampled, kept between calls of the kernels."""

from typing import NamedTuple, Self

import numpy as np

from ngme_core.codes import Floats, Ints, Observed
from ngme_core.mesh import Mesh


def _starts(counts: Ints) -> Ints:
    return np.cumsum(counts) - counts


class ByStep(NamedTuple):
    """With a row for each step of each replica. An array that the model does not need has no columns."""

    ratios: Floats  # V / h of each process, and then of each noise
    excess: Floats  # of a censored response over y


class ByReplica(NamedTuple):
    """With a row for each replica."""

    log_nu: Floats  # of each process and each noise, when the replica last ran; NaN before that
    shared_V: Floats  # of each noise that has one V a subject


class Paths(NamedTuple):
    """What gives each subject's path in a joint model. Only the first replica has one."""

    process_normals: Floats  # (steps, processes)
    effects_normals: Floats  # (subjects, q)
    effects_V: Floats  # (subjects,)


class State(NamedTuple):
    """A subject has one replica of its chain, or more for tempering or an event. They lie one after another."""

    by_step: ByStep
    by_replica: ByReplica
    paths: Paths | None
    first_step: Ints  # the row of `by_step` at which each subject starts
    first_replica: Ints
    replicas: Ints  # how many each subject has

    @classmethod
    def fresh(cls, mesh: Mesh, q: int, observed: Observed) -> Self:
        """One replica of each subject, with V = h, each censored response at its y, and any path at its mean."""
        steps = len(mesh.row)
        subjects = len(mesh.first) - 1
        processes = len(mesh.kinds)
        parts = processes + observed.noises
        by_step = ByStep(
            ratios=np.ones((steps, parts)),
            excess=np.zeros((steps, 0 if observed.side is None else 1)),
        )
        by_replica = ByReplica(
            log_nu=np.full((subjects, parts), np.nan),
            shared_V=np.ones((subjects, observed.noises)),
        )
        paths = None
        if mesh.nodes is not None:
            paths = Paths(np.zeros((steps, processes)), np.zeros((subjects, q)), effects_V=np.ones(subjects))
        return cls(by_step, by_replica, paths, mesh.first[:-1], np.arange(subjects), np.ones(subjects, np.int64))

    def with_replicas(self, wanted: Ints, lengths: Ints) -> "State":
        """With at least so many of each subject. `lengths` are the subjects' steps.

        A new replica starts as a copy of the subject's last, but every other one from V = h. A hot replica then takes
        a very large deviation for outliers, which both cold starts may have taken for a jump.
        """
        if (wanted <= self.replicas).all():
            return self
        replicas = np.maximum(wanted, self.replicas)

        # For each replica of the result:
        subject = np.repeat(np.arange(len(lengths)), replicas)
        number = np.arange(len(subject)) - _starts(replicas)[subject]
        source = np.minimum(number, self.replicas[subject] - 1)
        steps = lengths[subject]
        source_start = self.first_step[subject] + source * steps
        starts_afresh = (number > source) & (number % 2 == 0)

        step_rows = np.arange(steps.sum()) + np.repeat(source_start - _starts(steps), steps)
        by_step = ByStep(*(array[step_rows] for array in self.by_step))
        by_step.ratios[np.repeat(starts_afresh, steps)] = 1
        replica_rows = self.first_replica[subject] + source
        by_replica = ByReplica(*(array[replica_rows] for array in self.by_replica))
        return State(by_step, by_replica, self.paths, _starts(replicas * lengths), _starts(replicas), replicas)
