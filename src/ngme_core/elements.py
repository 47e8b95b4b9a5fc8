"""The finite-element form of the processes: K W = innovations, with masses h, observed through A."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ngme_core.checks import floats, offsets
from ngme_core.codes import KINDS, Floats, Ints
from ngme_core.mesh import Mesh, build_mesh

_WITH_KAPPA_ALONE = [name for name, kind in KINDS.items() if kind.rates <= 1]


class Elements(NamedTuple):
    """Block-diagonal over subjects; subject i owns the nodes first[i] to first[i + 1]."""

    K: sparse.csr_array
    h: Floats
    A: sparse.csr_array
    first: Ints


def finite_elements(
    process: str, time: ArrayLike, starts: ArrayLike | None = None, *, kappa: float = 1.0, max_step: float = np.inf
) -> Elements:
    """A process's sparse matrices: K W is its increments, h their cells' lengths, and A W its value at the times.

    Args:
        process: `"rw"`, `"irw"`, `"exponential"`, `"matern"` or `"causal-matern"`.
        time: In rising order within each subject. Times within 1e-9 of each other share a node.
        starts: Subject i has the rows starts[i] to starts[i + 1]. By default there is one subject.
        kappa: The rate of decay, for the last three.
        max_step: The widest cell.

    Examples:
        >>> ngme_core.finite_elements("rw", [0.0, 0.5, 2.0]).h.tolist()
        [0.5, 1.5]
    """
    if process not in _WITH_KAPPA_ALONE:
        raise ValueError(f"unknown process {process!r}; choose from {', '.join(_WITH_KAPPA_ALONE)}")
    times = floats(time, "time", (None,))
    first = offsets([0, len(times)] if starts is None else starts, "starts", len(times))
    if np.delete(np.diff(times), first[1:-1] - 1).min(initial=0) < 0:
        raise ValueError("time must be sorted within each subject")
    if not (max_step > 0 and 0 < kappa < np.inf):
        raise ValueError("max_step and kappa must be positive")
    return assemble(build_mesh(KINDS[process], times, first, max_step), kappa)


def node_steps(mesh: Mesh) -> Ints:
    """The steps of one process's mesh that hold an innovation: node k of `assemble` is the k-th of them."""
    live = (mesh.cells["mass"] + mesh.cells["reach"])[:, 0] > 0
    if mesh.kinds[0].closed:
        live[mesh.first[:-1]] = live[mesh.first[1:] - 1] = False  # the flat start and the last sliver
    return np.flatnonzero(live)


def assemble(mesh: Mesh, rates: ArrayLike) -> Elements:
    steps = node_steps(mesh)
    first = np.searchsorted(steps, mesh.first)
    if not len(steps):
        return Elements(sparse.csr_array((0, 0)), np.empty(0), sparse.csr_array((len(mesh.step_of_row), 0)), first)
    place = np.arange(len(steps)) - np.repeat(first[:-1], np.diff(first))  # within the subject
    T, b, h = (values[steps] for values in mesh.transitions(rates))
    if mesh.kinds[0].closed:
        K, level = _galerkin(mesh.cells["width"][steps, 0], place, h, np.ravel(rates)[0])
    else:
        K, level = (_first_order if mesh.kinds[0].order == 1 else _second_order)(T, b, place)

    # A row sees the level after its subject's latest innovation. Before the first one the level is zero.
    rows = mesh.step_of_row
    latest = np.searchsorted(steps, rows, side="right") - 1
    started = np.flatnonzero(latest >= first[np.searchsorted(mesh.first, rows, side="right") - 1])
    pick = sparse.csr_array((np.ones(len(started)), (started, latest[started])), shape=(len(rows), len(steps)))
    return Elements(K, h, pick @ level, first)


def _bands(place: Ints, *bands: Floats) -> sparse.csr_array:
    """The matrix with bands[j][k] at (k, k - j), where that is within the subject."""
    rows = [np.flatnonzero(place >= lag) for lag in range(len(bands))]
    values = np.concatenate([band[row] for band, row in zip(bands, rows, strict=True)])
    columns = np.concatenate([row - lag for lag, row in enumerate(rows)])
    return sparse.csr_array((values, (np.concatenate(rows), columns)), shape=(len(place),) * 2)


def _first_order(T: Floats, b: Floats, place: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    decay, weight = T[:, 0, 0], b[:, 0]
    return _bands(place, 1 / weight, -decay / weight), _bands(place, np.ones(len(place)))


def _second_order(T: Floats, b: Floats, place: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Weight k is the part of the next state that the next innovation cannot move.

    For the integrated random walk that is W at the next innovation's knot, so the basis functions are the usual
    hats, K takes second differences, and A interpolates.
    """
    length = np.linalg.norm(b, axis=1, keepdims=True)
    across = np.column_stack([b[:, 1], -b[:, 0]]) / np.where(b[:, 1:] == 1, 1, length)
    ahead = np.roll(np.einsum("ki,kij->kj", across, T), -1, axis=0)
    ahead[np.roll(place, -1) == 0] = 1, 0
    state = np.linalg.inv(np.stack([across, ahead], axis=1))  # from weights k - 1 and k
    along = b / length**2
    now = np.einsum("ki,kij->kj", along, state)
    before = np.einsum("ki,kij,kjl->kl", along, T, np.roll(state, 1, axis=0))
    K = _bands(place, now[:, 1], now[:, 0] - before[:, 1], -before[:, 0])
    return K, _bands(place, state[:, 0, 1], state[:, 0, 0])


def _galerkin(width: Floats, place: Ints, h: Floats, kappa: float) -> tuple[sparse.csr_array, sparse.csr_array]:
    """kappa² C + G with lumped masses C."""
    width = np.where(width < 0, -width / kappa, width)
    stiffness = np.divide(1, width, out=np.zeros_like(h), where=place > 0)
    lower = _bands(place, (kappa**2 * h + stiffness + np.roll(stiffness, -1)) / 2, -stiffness)
    return sparse.csr_array(lower + lower.T), _bands(place, np.ones(len(place)))


def levels_at_rows(mesh: Mesh, rates: ArrayLike, innovations: Floats) -> Floats:
    """A K⁻¹ innovations, with one innovation for each node.

    A causal process runs its recursion, which stays accurate where a short range makes K nearly singular.
    """
    if mesh.kinds[0].closed:
        K, _, A, _ = assemble(mesh, rates)
        return A @ sparse.linalg.spsolve(K.tocsc(), innovations)
    steps, (T, b, _) = len(mesh.row), mesh.transitions(rates)
    T[mesh.first[:-1]] = 0
    pushed = np.zeros((steps, 2))
    pushed[node_steps(mesh)] = innovations[:, None] * b[node_steps(mesh)]
    before = np.append(0, np.arange(steps - 1))
    carry = sparse.bsr_array((-T, before, np.arange(steps + 1)), shape=(2 * steps,) * 2)
    system = sparse.csr_array(carry.tocsr() + sparse.eye_array(2 * steps))
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)  # see cholesky.py
    states = sparse.linalg.spsolve_triangular(system, pushed.ravel(), unit_diagonal=True)
    return states[2 * mesh.step_of_row]
