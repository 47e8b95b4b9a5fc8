"""What a joint model knows of each subject beside the measurements: the follow-up, and the designs between visits."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ngme_core.codes import Floats, Ints


class Between(Protocol):
    """Gives a design's columns at any time, or their derivative in time, from what an earlier entry has `carried`."""

    def __call__(self, carried: np.ndarray, time: Floats, derivative: int = 0) -> Floats: ...


def entries_of(starts: Ints, subjects: Ints) -> tuple[Ints, Ints]:
    """Return the entries of these subjects, one subject after another, and where each subject starts among them."""
    counts = np.diff(starts)[subjects]
    new_starts = np.concatenate([[0], np.cumsum(counts)])
    shifts = starts[subjects] - new_starts[:-1]
    entries = np.arange(new_starts[-1]) + np.repeat(shifts, counts)
    return entries, new_starts


def subject_and_time(subject: Ints, time: Floats) -> np.ndarray:
    """Return keys that sort by subject and then by time, as complex numbers sort by their real part first."""
    keys = subject.astype(complex)
    keys.imag = time
    return keys


@dataclass(frozen=True)
class History:
    """A design at any time. Subject i has the entries from starts[i] to starts[i + 1], in the order of time.

    Each entry holds until the next. Before a subject's first entry, that one does.
    """

    starts: Ints  # (subjects + 1,)
    time: Floats  # (entries,)
    carried: np.ndarray  # what `between` takes from each entry
    between: Between

    @classmethod
    def of(cls, subject: Ints, time: Floats, carried: np.ndarray, between: Between, subjects: int) -> "History":
        """Make one from entries that are sorted by subject and time."""
        return cls(np.searchsorted(subject, np.arange(subjects + 1)), time, carried, between)

    @property
    def subject(self) -> Ints:
        """The subject of each entry."""
        counts = np.diff(self.starts)
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def later_entries(self) -> Ints:
        """All entries but each subject's first."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1) == 0)

    def latest(self, subject: Ints, time: Floats) -> Ints:
        """Return the entry that holds for each of these subjects just after its time."""
        first = self.starts[subject]
        if (np.diff(self.starts) == 1).all():
            return first
        keys = subject_and_time(self.subject, self.time)
        last_so_far = np.searchsorted(keys, subject_and_time(subject, time), side="right") - 1
        return np.maximum(last_so_far, first)

    def at(self, entries: Ints, time: Floats, derivative: int = 0) -> Floats:
        """Return the design, or its derivative, with each of these entries carried to its time."""
        return self.between(self.carried[entries], time, derivative)

    def just_before(self, subject: Ints, time: Floats) -> Floats:
        """Return the design that the hazard has at each of these subjects' times, of which no new entry is part."""
        return self.at(self.latest(subject, np.nextafter(time, -np.inf)), time)

    def take(self, subjects: Ints) -> "History":
        entries, starts = entries_of(self.starts, subjects)
        return replace(self, starts=starts, time=self.time[entries], carried=self.carried[entries])

    def after(self, earlier: "History") -> "History":
        """Return a single subject's with its earlier entries before these."""
        time = np.concatenate([earlier.time, self.time])
        carried = np.concatenate([earlier.carried, self.carried])
        order = np.argsort(time, kind="stable")
        return replace(self, starts=np.array([0, len(time)]), time=time[order], carried=carried[order])

    def since(self, time: float) -> "History":
        """Return a single subject's without the entries that no longer hold at this time."""
        first = max(int(np.searchsorted(self.time, time, side="right")) - 1, 0)
        kept = self.time[first:]
        return replace(self, starts=np.array([0, len(kept)]), time=kept, carried=self.carried[first:])


@dataclass(frozen=True)
class FollowUp:
    """Arrays with an entry for each subject. Where it is not known how it ended, `end` and `happened` are NaN."""

    zero: Floats  # the time from which the baseline hazard counts
    entry: Floats
    end: Floats
    happened: Floats  # (subjects, causes): 1 for the cause that struck at the end, if any did
    strata: np.ndarray  # (subjects, causes): the label of the baseline's stratum, which is "" if it has none
    signals: tuple[History, ...]  # X beside D and Z of each outcome
    covariates: tuple[History, ...]  # of each cause, with no intercept

    @property
    def any_happened(self) -> Floats:
        return self.happened.sum(axis=1)

    def take(self, subjects: Ints) -> "FollowUp":
        return FollowUp(
            zero=self.zero[subjects],
            entry=self.entry[subjects],
            end=self.end[subjects],
            happened=self.happened[subjects],
            strata=self.strata[subjects],
            signals=tuple(history.take(subjects) for history in self.signals),
            covariates=tuple(history.take(subjects) for history in self.covariates),
        )

    def after(self, earlier: "FollowUp") -> "FollowUp":
        """Return a single subject's `earlier` follow-up, with the entries of this one's histories added."""
        signals = map(History.after, self.signals, earlier.signals)
        covariates = map(History.after, self.covariates, earlier.covariates)
        return replace(earlier, signals=tuple(signals), covariates=tuple(covariates))

    def since(self, time: float) -> "FollowUp":
        """Return a single subject's, with only what is needed from this time on."""
        signals = tuple(history.since(time) for history in self.signals)
        covariates = tuple(history.since(time) for history in self.covariates)
        return replace(self, signals=signals, covariates=covariates)
