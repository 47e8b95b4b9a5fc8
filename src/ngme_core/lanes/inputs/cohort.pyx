"""Reading a cohort's arrays. Every index is checked here, once, so that the kernels need not."""

import numpy as np

from ngme_core._mesh import CELL

from libc.stdint cimport int64_t

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.inputs.event cimport EventArrays, read_event
from ngme_core.lanes.inputs.layout cimport lay_out
from ngme_core.lanes.processes.definitions cimport dynamics_of
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, Slot, effects_alone, slot_of, with_process
from ngme_core.lanes.vectors.buffers cimport doubles, integers, records
from ngme_core.lanes.vectors.simd cimport clear, vd


cdef int read_mesh(Cohort* cohort, object mesh) except -1:
    cohort.subjects = len(mesh.first) - 1
    cohort.steps = len(mesh.row)
    cohort.first = integers(mesh.first, "first", (cohort.subjects + 1,))
    cohort.row = integers(mesh.row, "row", (cohort.steps,))
    cohort.cells = <const MeshCell*>records(mesh.cells, "cells", (cohort.steps, len(mesh.kinds)), CELL)
    spans_steps = cohort.subjects > 0 and mesh.first[0] == 0 and mesh.first[cohort.subjects] == cohort.steps
    if not spans_steps or np.diff(mesh.first).min() < 1:
        raise ValueError("first must rise from 0 to the number of steps")
    return 0


cdef int read_observed(Cohort* cohort, object observed, Py_ssize_t rows) except -1:
    """From Python's `Observed`."""
    if not 1 <= observed.noises <= MOST_NOISES:
        raise ValueError(f"there must be from 1 to {<int>MOST_NOISES} noises")
    cohort.s = 0
    cohort.S = NULL
    cohort.log_scale = NULL
    cohort.side = NULL
    cohort.half = NULL
    cohort.half_slopes = NULL
    cohort.noise = NULL
    if observed.log_scale is not None:
        cohort.log_scale = doubles(observed.log_scale, "log_scale", (rows,))
        if observed.S is not None:
            cohort.s = observed.S.shape[1]
            cohort.S = doubles(observed.S, "S", (rows, cohort.s))
    if observed.side is not None:
        cohort.side = doubles(observed.side, "side", (rows,))
    if observed.half is not None:
        cohort.half = doubles(observed.half, "half", (rows,))
    if observed.half_slopes is not None:
        cohort.half_slopes = doubles(observed.half_slopes, "half_slopes", (rows, cohort.p))
    if observed.noises > 1:
        cohort.noise = integers(observed.noise, "noise", (rows,))
        if not np.isin(observed.noise, range(observed.noises)).all():
            raise ValueError(f"each row's noise must be from 0 to {observed.noises - 1}")
    return 0


cdef int read_processes(Cohort* cohort, object kinds, int q, object observed) except -1:
    """Fill the dynamics, the owners, the shape and the layout."""
    cdef int noises = observed.noises
    cdef int c
    owners = observed.owners_of(len(kinds))
    possible_owners = [0] if noises == 1 else [None, *range(noises)]
    if len(owners) != len(kinds) or any([owner not in possible_owners for owner in owners]):
        raise ValueError("each process must belong to one of the noises, or be shared by several")
    shared = [owner is None for owner in owners]
    rates = [dynamics_of(kind.code).rate_count for kind in kinds]
    cohort.layout = lay_out(cohort.p, cohort.s, &cohort.event, q, rates, shared, noises)
    cohort.shape = effects_alone(q)
    cohort.shape.noises = noises
    for c in range(len(kinds)):
        cohort.dynamics[c] = dynamics_of(kinds[c].code)
        cohort.owner[c] = SHARED if shared[c] else owners[c]
        cohort.shape = with_process(cohort.shape, cohort.dynamics[c].form)
        if cohort.dynamics[c].closed and (len(kinds) > 1 or cohort.event.causes):
            raise ValueError("only causal processes can be summed, or drive an event")
    return 0


cdef class Packed:
    """A cohort in the form that the kernels take, from Python's `Mesh`, contiguous rows, and their `Observed`."""

    def __cinit__(self, mesh, y, X, D, observed):
        cdef Cohort* cohort = &self.cohort
        cdef Py_ssize_t rows = len(y)
        cdef int q = D.shape[1]
        self.owners = (mesh, y, X, D, observed)
        read_mesh(cohort, mesh)
        if np.max(mesh.row) >= rows or len(X) != rows or len(D) != rows:
            raise ValueError("y, X and D must each have every row that the mesh names")
        cohort.p = X.shape[1]
        cohort.y = doubles(y, "y", (rows,))
        cohort.X = doubles(X, "X", (rows, cohort.p))
        cohort.D = doubles(D, "D", (rows, q))
        read_observed(cohort, observed, rows)
        read_event(&cohort.event, mesh.nodes, cohort.steps, cohort.subjects, cohort.p, q, observed.noises)
        read_processes(cohort, mesh.kinds, q, observed)


cdef const int64_t* checked_subjects(const Cohort* cohort, object subjects) except? NULL:
    """An array of subjects' numbers, all of which the cohort must have."""
    cdef Py_ssize_t n = len(subjects)
    cdef const int64_t* numbers = integers(subjects, "subjects", (n,))
    cdef Py_ssize_t i
    for i in range(n):
        if not 0 <= numbers[i] < cohort.subjects:
            raise ValueError(f"there is no subject {numbers[i]}")
    return numbers


cdef Py_ssize_t most_steps(const Cohort* cohort, const int64_t* subjects, Py_ssize_t n) noexcept nogil:
    """Of the longest of these n subjects."""
    cdef Py_ssize_t most = 0
    cdef Py_ssize_t i
    for i in range(n):
        most = max(most, steps_of(cohort, subjects[i]))
    return most


cdef void fill_eta_loadings(
    const Cohort* cohort, const double* theta, const double* alpha, vd* loadings
) noexcept nogil:
    """The loadings (r) of a cause's eta on the processes' entries of the state, from its alpha for each link.

    A process with no slope has no part in a rate.
    """
    cdef const EventArrays* event = &cohort.event
    cdef Slot slot
    cdef double loading
    cdef int c, link
    clear(loadings, cohort.shape.r)
    for c in range(cohort.shape.processes):
        slot = slot_of(cohort.shape, c)
        for link in range(event.links):
            if event.derivative[link] < slot.order:
                loading = process_loading(cohort, theta, c, event.noise[link])
                loadings[slot.level + event.derivative[link]] += alpha[link] * loading
