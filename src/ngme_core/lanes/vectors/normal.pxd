# What normal.pyx offers to the other modules.

from ngme_core.lanes.vectors.simd cimport Rng, vd

cdef extern from *:
    const double NARROW "0.2"  # in the density's own scale. Below it a series gives an interval's mass to 1e-6.

cdef void fill_normals(Rng* stream, vd* out, Py_ssize_t n) noexcept nogil
cdef vd log_tail(vd bound) noexcept nogil
cdef vd draw_excess(Rng* rng, vd bound) noexcept nogil
cdef vd log_between(vd low, vd width) noexcept nogil
cdef vd draw_between(Rng* rng, vd low, vd width) noexcept nogil
