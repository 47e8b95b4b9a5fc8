"""A cohort as the kernels sweep it: one strand, or one for each outcome. See lanes/conditional/strands.pyx."""

from typing import NamedTuple

import numpy as np

from ngme_core.codes import Families, Floats, Ints, Layout, Observed, Slots
from ngme_core.lanes import kernels, narrow_kernels
from ngme_core.mesh import Mesh
from ngme_core.state import State

_NO_PLACE = -1


class Strand(NamedTuple):
    """What the kernels get of one."""

    packed: "kernels.Packed"
    families: Families
    theta: Floats  # by rows, the parameters and then the probes
    state: State | None  # None if nothing is sampled
    places: Ints | None  # if there are several: of each of its parameters in the whole model's theta


class JointEffects(NamedTuple):
    """The random effects of several strands together."""

    theta: Floats  # by rows: their root, mu and log nu
    places: Ints
    size: int  # of the whole model's theta


class Portion(NamedTuple):
    """What one of several strands has of the whole model, by their numbers there."""

    linear: Ints  # its columns of X and then of S, among those of both
    effects: slice
    processes: tuple[int, ...]
    noise: int

    def of_families(self, families: Families, censored: bool) -> Families:
        processes = tuple(families.processes[number] for number in self.processes)
        noises = (families.noises[self.noise],)
        return families._replace(processes=processes, noises=noises, censored=families.censored and censored)

    def places(self, own: Layout, whole: Layout) -> Ints:
        """Return where its parameters lie in the whole. Those of its effects lie nowhere."""
        places = np.full(own.size, _NO_PLACE)
        places[own.linear] = self.linear
        whole_parts = [*(whole.processes[number] for number in self.processes), whole.noises[self.noise]]
        for own_part, whole_part in zip(own.processes + own.noises, whole_parts, strict=True):
            places[_entries(own_part)] = whole.size + _entries(whole_part)
        return places

    def of_theta(self, theta: Floats, own: Layout, whole: Layout) -> Floats:
        """Return its own rows of theta. Each has the first row's root of its marginal prior, which no score uses."""
        places = self.places(own, whole)
        has_place = places != _NO_PLACE
        own_theta = np.zeros((len(theta), own.size))
        own_theta[:, has_place] = theta[:, places[has_place]]
        own_rows_of_root = whole.root_of(theta[0])[self.effects]
        own_theta[:, own.root] = np.linalg.qr(own_rows_of_root.T).R.T.ravel()
        return own_theta


def _entries(slots: Slots) -> Ints:
    rates = range(slots.log_rates.start, slots.log_rates.stop)
    return np.array([slots.log_sigma, slots.mu, slots.log_nu, *rates])


def joint_effects(theta: Floats, whole: Layout) -> JointEffects:
    places = np.append(np.arange(whole.root.start, whole.skew.stop), whole.size + whole.effects_nu)
    return JointEffects(np.ascontiguousarray(theta[:, places]), places, whole.size)


def pack(mesh: Mesh, y: Floats, X: Floats, D: Floats, observed: Observed, narrow: bool = False) -> "kernels.Packed":
    """The cohort for the kernels in use, or for those with the fewest lanes."""
    y, X, D = (np.ascontiguousarray(array, dtype=np.float64) for array in (y, X, D))
    build = narrow_kernels if narrow else kernels
    return build.Packed(mesh, y, X, D, observed.contiguous())


class StrandRows:
    """The rows of a strand, in which every subject has at least one step. `portion` is None for one that is alone."""

    def __init__(
        self, mesh: Mesh, y: Floats, X: Floats, D: Floats, observed: Observed, portion: Portion | None = None
    ) -> None:
        self.lengths = np.diff(mesh.first)
        self.layout = mesh.layout(X.shape[1], D.shape[1], observed)
        self._mesh = mesh
        self._observed = observed
        self._portion = portion
        self._packed = pack(mesh, y, X, D, observed)
        self._narrow_packed = pack(mesh, y, X, D, observed, narrow=True)

    def fresh_state(self) -> State:
        return State.fresh(self._mesh, self.layout.q, self._observed)

    def room_for_offset_scores(self) -> Floats:
        nodes = self._mesh.nodes
        return np.zeros((len(self._mesh.row), 1 + (len(nodes.links) if nodes else 0)))

    def of_rows_and_nodes(self, by_step: Floats) -> Floats:
        """Return `Swept.offset_scores` from those of `Results`."""
        of_rows = by_step[self._mesh.row >= 0, 0]
        if not self._mesh.nodes:
            return of_rows
        return np.append(of_rows, by_step[self._mesh.nodes.of_step >= 0, 1:])

    def own_families(self, families: Families) -> Families:
        if self._portion is None:
            return families
        return self._portion.of_families(families, censored=self._observed.side is not None)

    def for_kernels(self, families: Families, theta: Floats, whole: Layout, state: State | None) -> Strand:
        """`families` and `theta` are the whole model's."""
        if self._portion is None:
            return Strand(self._packed, families, theta, state, places=None)
        own_theta = self._portion.of_theta(theta, self.layout, whole)
        places = self._portion.places(self.layout, whole)
        return Strand(self._packed, self.own_families(families), own_theta, state, places)

    def narrowed(self, strand: Strand) -> Strand:
        """Return the same for the kernels with the fewest lanes."""
        return strand._replace(packed=self._narrow_packed)
