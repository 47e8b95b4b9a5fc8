# The rows and the mesh of a cohort.

from libc.math cimport isnan
from libc.stdint cimport int64_t

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.inputs.event cimport EventArrays
from ngme_core.lanes.inputs.layout cimport Layout
from ngme_core.lanes.processes.dynamics cimport Dynamics
from ngme_core.lanes.statespace.shapes cimport MOST_PROCESSES, Shape
from ngme_core.lanes.vectors.simd cimport vd


cdef enum:
    SHARED = -1  # in place of a process's owner


cdef struct Cohort:
    Shape shape
    Layout layout
    const Dynamics* dynamics[MOST_PROCESSES]
    int owner[MOST_PROCESSES]  # the noise whose rows alone have the process, with the loading 1; or SHARED
    int p  # fixed effects
    int s  # terms of the noise's scale

    Py_ssize_t subjects
    Py_ssize_t steps
    const int64_t* first  # subject i has the steps first[i] to first[i + 1]
    const int64_t* row  # (steps); -1 for none
    const MeshCell* cells  # (steps, processes)

    const double* y  # (rows); NaN for a row that is not conditioned on
    const double* X  # (rows, p)
    const double* D  # (rows, q)
    const double* S  # (rows, s)
    const double* log_scale  # (rows), the offset; NULL if every g is 1
    const double* side  # (rows): -1 or 1 where the response lies below or above y, else 0; NULL if it never does
    const double* half  # (rows): where it is positive, the response lies within so much of y, and the side is 1
    const double* half_slopes  # (rows, p): its derivatives in beta, for a grade between two cuts. Either may be NULL.
    const int64_t* noise  # (rows): which noise each has; NULL if there is one

    EventArrays event


cdef class Packed:
    cdef Cohort cohort
    cdef object owners  # of the memory that `cohort` points to


cdef const int64_t* checked_subjects(const Cohort* cohort, object subjects) except? NULL
cdef Py_ssize_t most_steps(const Cohort* cohort, const int64_t* subjects, Py_ssize_t n) noexcept nogil
cdef void fill_eta_loadings(
    const Cohort* cohort, const double* theta, const double* alpha, vd* loadings
) noexcept nogil


cdef inline Py_ssize_t steps_of(const Cohort* cohort, Py_ssize_t subject) noexcept nogil:
    return cohort.first[subject + 1] - cohort.first[subject]


cdef inline bint is_closed(const Cohort* cohort) noexcept nogil:
    """Whether its one process is the Galerkin Matérn; see processes/galerkin.pyx."""
    return cohort.shape.processes == 1 and cohort.dynamics[0].closed


cdef inline bint has_response(const Cohort* cohort, Py_ssize_t step) noexcept nogil:
    return cohort.row[step] >= 0 and not isnan(cohort.y[cohort.row[step]])


cdef inline int noise_of(const Cohort* cohort, Py_ssize_t row) noexcept nogil:
    return 0 if cohort.noise == NULL else cohort.noise[row]


cdef inline double process_loading(const Cohort* cohort, const double* theta, int c, int noise) noexcept nogil:
    """The factor on process c in the rows of this noise."""
    if cohort.owner[c] == SHARED:
        return theta[cohort.layout.loadings[c] + noise]
    return 1.0 if cohort.owner[c] == noise else 0.0
