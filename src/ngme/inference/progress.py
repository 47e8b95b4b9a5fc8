"""The progress bar, and the trace of a fit."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ngme.model.coordinates import Coordinates
from ngme_core.codes import Floats


def progress_bar(shown: bool | None, title: str, unit: str, total: int | None = None) -> "tqdm[Any]":
    """On stderr. By default it appears only on a terminal or in a notebook, and only after a second."""
    automatic = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (automatic if shown is None else shown)
    return tqdm(desc=title, unit=f" {unit}", total=total, disable=hidden, delay=0 if shown else 1, leave=False)


def watcher(bar: "tqdm[Any]") -> Callable[[int], None]:
    """Moves the bar on from where it now stands, when told how many pieces are done."""
    start = bar.n

    def watch(done: int) -> None:
        bar.update(start + done - bar.n)

    return watch


class Tracker:
    def __init__(self, bar: "tqdm[Any] | None" = None) -> None:
        self.sweeps = 0.0
        self._bar = bar
        self._points: list[tuple[str, float, Coordinates, Floats]] = []

    def record(self, phase: str, coords: Coordinates, z: Floats, sweeps: float = 0) -> None:
        """`sweeps` counts whole cohorts, so a sweep of a fifth of the subjects is 0.2."""
        self.sweeps += sweeps
        self._points.append((phase, self.sweeps, coords, z))
        if self._bar is not None:
            self._bar.set_postfix_str(phase, refresh=False)
            self._bar.update(int(self.sweeps) - self._bar.n)

    def expect(self, sweeps: float) -> None:
        """About this many more sweeps are needed."""
        if self._bar is not None:
            self._bar.total = int(self.sweeps + sweeps) + 1

    def trace(self) -> pd.DataFrame:
        """A row for each iteration. A parameter is NaN while the model lacks it."""
        frames = []
        for coords in dict.fromkeys(point[2] for point in self._points):
            phase, sweeps, _, z = zip(*(point for point in self._points if point[2] is coords), strict=True)
            values = dict(zip(coords.model.names, coords.natural(np.array(z)).T, strict=True))
            frames.append(pd.DataFrame(values, pd.MultiIndex.from_arrays([phase, sweeps], names=["phase", "sweeps"])))
        index = pd.MultiIndex.from_arrays([[], []], names=["phase", "sweeps"])
        return pd.concat(frames) if frames else pd.DataFrame(index=index)
