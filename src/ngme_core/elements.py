"""The finite-element form of the processes: K W = innovations, with masses h, observed through A."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve, spsolve_triangular

from ngme_core.checks import floats, offsets
from ngme_core.codes import Floats, Ints, Kind
from ngme_core.lanes import kernels
from ngme_core.mesh import Mesh, build_mesh

PROCESSES = {
    "rw": Kind.RANDOM_WALK,
    "irw": Kind.INTEGRATED_WALK,
    "exponential": Kind.EXPONENTIAL,
    "matern": Kind.GALERKIN_MATERN,
    "causal-matern": Kind.CAUSAL_MATERN,
}


class Elements(NamedTuple):
    """Block-diagonal over subjects; subject i owns the nodes first[i] to first[i + 1]."""

    K: sparse.csr_array
    h: Floats
    A: sparse.csr_array
    first: Ints


def finite_elements(
    process: str, time: ArrayLike, starts: ArrayLike | None = None, *, kappa: float = 1.0, max_step: float = np.inf
) -> Elements:
    """K, h and A of "rw", "irw", "exponential", "matern" or "causal-matern".

    Subject i has the rows starts[i] to starts[i + 1] of `time`, in rising order; by default there is one subject.
    Times within 1e-9 of each other share a node.
    """
    if process not in PROCESSES:
        raise ValueError(f"unknown process {process!r}; choose from {', '.join(PROCESSES)}")
    times = floats(time, "time", (None,))
    first = offsets([0, len(times)] if starts is None else starts, "starts", len(times))
    if np.delete(np.diff(times), first[1:-1] - 1).min(initial=0) < 0:
        raise ValueError("time must be sorted within each subject")
    if not (max_step > 0 and 0 < kappa < np.inf):
        raise ValueError("max_step and kappa must be positive")
    return assemble(build_mesh(PROCESSES[process], times, first, max_step), kappa)


def node_steps(mesh: Mesh) -> Ints:
    """The steps that hold an innovation: node k of `assemble` is the k-th of them."""
    live = mesh.mass(1.0) > 0
    if mesh.kind == Kind.GALERKIN_MATERN:
        live[mesh.first[:-1]] = live[mesh.first[1:] - 1] = False  # the flat start and the last sliver
    return np.flatnonzero(live)


def assemble(mesh: Mesh, kappa: float) -> Elements:
    steps = node_steps(mesh)
    first = np.searchsorted(steps, mesh.first)
    if not len(steps):
        return Elements(sparse.csr_array((0, 0)), np.empty(0), sparse.csr_array((len(mesh.step_of_row), 0)), first)
    place = np.arange(len(steps)) - np.repeat(first[:-1], np.diff(first))  # within the subject
    h = mesh.mass(kappa)[steps]
    if mesh.kind == Kind.GALERKIN_MATERN:
        K, level = _galerkin(mesh.cells[steps, 0], place, h, kappa)
    else:
        moves = kernels.transitions(mesh.kind, mesh.cells[steps], kappa)
        K, level = _first_order(moves, place) if mesh.kind.order == 1 else _second_order(moves, place)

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


def _first_order(moves: Floats, place: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    decay, weight = moves[:, 0], moves[:, 4]
    return _bands(place, 1 / weight, -decay / weight), _bands(place, np.ones(len(place)))


def _second_order(moves: Floats, place: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Weight k is the part of the next state that the next innovation cannot move.

    For the integrated random walk that is W at the next innovation's knot, so the basis functions are the usual
    hats, K takes second differences, and A interpolates.
    """
    T, b = moves[:, :4].reshape(-1, 2, 2), moves[:, 4:]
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


def levels_at_rows(mesh: Mesh, kappa: float, innovations: Floats) -> Floats:
    """A K⁻¹ innovations, with one innovation for each node.

    A causal process runs its recursion, which stays accurate where a short range makes K nearly singular.
    """
    if mesh.kind == Kind.GALERKIN_MATERN:
        K, _, A, _ = assemble(mesh, kappa)
        return A @ spsolve(K.tocsc(), innovations)
    steps, moves = len(mesh.row), kernels.transitions(mesh.kind, mesh.cells, kappa)
    moves[mesh.first[:-1], :4] = 0
    pushed = np.zeros((steps, 2))
    pushed[node_steps(mesh)] = innovations[:, None] * moves[node_steps(mesh), 4:]
    before = np.append(0, np.arange(steps - 1))
    carry = sparse.bsr_array((-moves[:, :4].reshape(-1, 2, 2), before, np.arange(steps + 1)), shape=(2 * steps,) * 2)
    states = spsolve_triangular(carry.tocsr() + sparse.eye_array(2 * steps), pushed.ravel(), unit_diagonal=True)
    return states[2 * mesh.step_of_row]
